"""Tests a baseline and its taught faults on cycles that they were made without."""

from collections.abc import Callable
from typing import NamedTuple

from epagent import Detector
from epagent.config.settings import MonitorSettings
from epagent.core.checks.screening import MIN_CYCLES
from epagent.monitor.baseline import would_alarm
from epagent.monitor.lessons import calibrate, with_lessons
from epagent.store.records import Baseline, Material, Recording

ONE_BY_ONE = 20  # a test leaves out up to this many cycles singly
FOLDS = 10  # and more of them in this many groups


class LeftOutResult(NamedTuple):
    """How many cycles got the right verdict from a baseline that was made without them.

    `folds` equals `cycles` if they were left out one by one. It is 0 if there are too few to leave any out.
    """

    right: int
    cycles: int
    folds: int


def leave_out_in_turn(
    settings: MonitorSettings, material: Material, baseline: Baseline, progress: Callable[[float], object]
) -> tuple[LeftOutResult, LeftOutResult]:
    """Tests the good cycles, and then the answered ones, which must be bad. `baseline` is the full fit."""
    good, bad = list(material.cycles), list(material.answered)
    good_folds, bad_folds = _folds(len(good)) if len(good) > MIN_CYCLES else 0, _folds(len(bad))
    passed = caught = 0
    for fold in range(good_folds):
        left_out, others = good[fold::good_folds], [c for at, c in enumerate(good) if at % good_folds != fold]
        detector = calibrate(settings, material._replace(cycles=others), baseline.origin).detector
        passed += len(left_out) - _alarms(detector, left_out)
        progress((fold + 1) / (good_folds + bad_folds))
    for fold in range(bad_folds):
        taught = [each for at, each in enumerate(bad) if at % bad_folds != fold]
        detector = with_lessons(settings, baseline, material._replace(answered=taught)).detector
        caught += _alarms(detector, [cycle for _, cycle in bad[fold::bad_folds]])
        progress((good_folds + fold + 1) / (good_folds + bad_folds))
    return LeftOutResult(passed, len(good), good_folds), LeftOutResult(caught, len(bad), bad_folds)


def _alarms(detector: Detector, cycles: list[Recording]) -> int:
    count = 0
    for cycle in cycles:
        detector.reset()
        count += would_alarm(detector, cycle)
    return count


def _folds(count: int) -> int:
    return count if count <= ONE_BY_ONE else FOLDS
