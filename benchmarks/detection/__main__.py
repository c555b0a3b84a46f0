"""Scores the detector on labelled cycles from real machines: the tables of docs/method.md."""

import argparse
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.detection import constants, draws, groups, in_order, inspected, lessons, peers, unsorted

STUDIES = {
    "in-order": in_order.report,
    "peers": peers.report,
    "unsorted": unsorted.report,
    "sizes": unsorted.report_sizes,
    "inspected": inspected.report,
    "draws": draws.report,
    "names": lessons.report_names,
    "notices": lessons.report_notices,
    "groups": groups.report,
    "constants": constants.report,
}

parser = argparse.ArgumentParser("python -m benchmarks.detection", description=__doc__)
parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)} (default: in-order)")
chosen = parser.parse_args().studies or ["in-order"]
if unknown := set(chosen) - STUDIES.keys():
    parser.error(f"no study {unknown.pop()!r}")
for name in chosen:
    STUDIES[name]()
    print()
