"""Prints the tables of docs/benchmarks.md."""

import argparse
import os
import platform
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.speed import (
    core,
    daemon,
    files,
    inspection,
    learning,
    monitors,
    pages,
    recordings,
    restore,
    station,
)
from benchmarks.tables import print_table
from epagent.core.native import KERNEL

PARTS = {
    "update": core.update,
    "judge": core.judge,
    "calibration": core.calibration,
    "lessons": learning.lessons,
    "fit-memory": learning.fit_memory,
    "replay": files.replay,
    "throughput": daemon.throughput,
    "latency": daemon.latency,
    "station": station.answers,
    "footprint": daemon.footprint,
    "monitors": monitors.monitors,
    "pages": pages.large_history,
    "viewers": pages.viewers,
    "restore": restore.live_restore,
    "inspection": inspection.bulk_results,
    "scaling": files.scaling,
}
NAMES = [*PARTS, "recordings"]  # the last has a table of its own


def processor() -> str:
    for line in Path("/proc/cpuinfo").read_text().splitlines():
        if "model name" in line:
            return line.split(":")[1].strip()
    return platform.machine()


parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(NAMES)} (default: all)")
chosen = parser.parse_args().parts or NAMES
if unknown := set(chosen) - set(NAMES):
    parser.error(f"no part {unknown.pop()!r}")
print(f"{processor()}, {os.cpu_count()} cores, Python {platform.python_version()}, {KERNEL} kernel\n")
if parts := [PARTS[name] for name in chosen if name in PARTS]:
    print_table(["What", "epagent", "Reference", "Ratio"], (result for part in parts for result in part()))
    print()
if "recordings" in chosen:
    recordings.report()
