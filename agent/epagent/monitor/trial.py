"""Tries a baseline and its taught faults on cycles that they have not seen."""

from collections.abc import Callable
from typing import NamedTuple

from epagent.config.settings import MonitorSettings
from epagent.core.checks.screening import MIN_CYCLES
from epagent.monitor.baseline import alarms, calibrate, with_lessons
from epagent.monitor.learned import Learned
from epagent.store.records import Baseline, Material, Recording

ONE_BY_ONE, FOLDS = 20, 10  # more cycles than the first are left out in so many groups


class Tried(NamedTuple):
    """`folds` equals `cycles` where they were left out one by one. It is 0 if none can be spared."""

    right: int
    cycles: int
    folds: int


def leave_out_in_turn(
    settings: MonitorSettings, material: Material, baseline: Baseline, progress: Callable[[float], object]
) -> tuple[Tried, Tried]:
    """For the good cycles, and for the bad ones, which are all the lessons. `baseline` is fitted to it."""
    good, bad = list(material.cycles), list(material.lessons)
    good_folds, bad_folds = _folds(len(good)) if len(good) > MIN_CYCLES else 0, _folds(len(bad))
    passed = caught = 0

    def count_alarms(learned: Learned, cycles: list[Recording]) -> int:
        detector, count = learned.detector(settings), 0
        for cycle in cycles:
            detector.reset()
            count += alarms(detector, cycle)
        return count

    for fold in range(good_folds):
        left_out, others = good[fold::good_folds], [c for at, c in enumerate(good) if at % good_folds != fold]
        learned = calibrate(settings, material._replace(cycles=others), baseline.origin)
        passed += len(left_out) - count_alarms(learned, left_out)
        progress((fold + 1) / (good_folds + bad_folds))
    for fold in range(bad_folds):
        taught = [marked for at, marked in enumerate(bad) if at % bad_folds != fold]
        learned = with_lessons(settings, baseline, material._replace(lessons=taught))
        caught += count_alarms(learned, [marked.cycle for marked in bad[fold::bad_folds]])
        progress((good_folds + fold + 1) / (good_folds + bad_folds))
    return Tried(passed, len(good), good_folds), Tried(caught, len(bad), bad_folds)


def _folds(count: int) -> int:
    return count if count <= ONE_BY_ONE else FOLDS
