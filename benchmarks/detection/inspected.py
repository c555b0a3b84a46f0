"""What an inspection's results teach, with no operator."""

import numpy as np

from benchmarks import data
from benchmarks.detection.in_order import cells
from benchmarks.tables import print_table
from epagent import Detector
from epagent.core.arrays import Floats
from epagent.core.checks.model import AnsweredCycle, Recorded
from epagent.core.detector import teaching_of

_MOST = 800  # inspected cycles, and as many others that are scored
_FEWEST_BAD, _FEWEST_GOOD = 40, 24  # beyond the baseline


def before_and_after(name: str) -> Floats:
    """False alarms and catches in % on one random half of the later cycles, as the other half is answered."""
    recording = data.load(name)
    learned = np.flatnonzero(recording.good)[: recording.baseline]
    later = np.random.default_rng(0).permutation(np.setdiff1d(np.arange(len(recording.good)), learned))
    inspected, scored = np.array_split(later[: 2 * _MOST], 2)
    detector = Detector.fit(recording.pick(learned))

    def figures() -> list[float]:
        copy, is_good = Detector.from_bytes(detector.to_bytes()), recording.good[scored]
        alarms = [copy.judge(cycle).alarm for cycle in recording.pick(scored)]
        return [100 * float(np.mean(alarms, where=kind)) for kind in (is_good, ~is_good)]

    before, results = figures(), []
    for at, cycle in zip(inspected, recording.pick(inspected), strict=True):
        is_good, alarmed = bool(recording.good[at]), detector.judge(cycle).alarm
        recorded = Recorded(cycle, len(cycle))
        results.append(AnsweredCycle(1 if is_good else 2, recorded, is_good, id=str(at), alarmed=alarmed))
    teaching_of(detector).answer(results, list)
    return np.array([before, figures()])


def report() -> None:
    rows = {
        name: before_and_after(name)
        for name in data.names()
        if (~(good := data.load(name).good)).sum() >= _FEWEST_BAD
        and good.sum() >= data.load(name).baseline + _FEWEST_GOOD
    }
    rows["Mean"] = np.mean(list(rows.values()), axis=0)
    print_table(["Recording", "Before", "After"], ([name, *cells(row)] for name, row in rows.items()))
