"""Prints the table of docs/benchmarks.md."""

import argparse
import os
import platform
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.speed import core, daemon, files, monitors
from benchmarks.tables import print_table
from epagent.core.native import KERNEL

PARTS = {
    part.__name__: part
    for part in (
        *(core.update, core.judge, core.calibration, files.replay),
        *(daemon.throughput, daemon.latency, daemon.footprint, monitors.monitors, files.scaling),
    )
}

parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
chosen = parser.parse_args().parts or PARTS
if unknown := set(chosen) - PARTS.keys():
    parser.error(f"no part {unknown.pop()!r}")
models = (
    line.split(":")[1] for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line
)
print(
    f"{next(models, platform.machine()).strip()}, {os.cpu_count()} cores, Python "
    f"{platform.python_version()}, {KERNEL} kernel\n"
)
print_table(
    ["What", "epagent", "Reference", "Ratio", "Target", "Met"],
    (
        [*result[:-1], {True: "yes", False: "**no**", None: ""}[result.met]]
        for name in chosen
        for result in PARTS[name]()
    ),
)
