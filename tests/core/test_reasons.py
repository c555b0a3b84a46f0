"""Reasons have codes and sizes, and their words use the units and the axis that they are given."""

import pytest

from epagent import Detector
from epagent.core.checks.reasons import AlarmReason, CheckFinding
from epagent.core.checks.units import Axis, Units
from tests.core.press import FAULTS, FORCE, SENSORS, Press, changed

TIME = Axis("time", "time", "s", 0, 0.79, 80)
UNITS = Units({"force": "N", "travel": "mm", "leak": "l/s", "pressure": "bar"}, TIME)


@pytest.fixture(scope="module")
def stored():
    return Detector.fit(Press().cycles(40), sensors=SENSORS).to_bytes()


@pytest.mark.parametrize(
    ("fault", "code", "size", "words"),
    [
        ("offset", "level", 60, " N above"),
        ("gain", "swing", 0.05, "% more"),
        ("spike", "local", 9, "time 0.33 s"),
        ("dip", "local", -0.41, "time 0.56-0.59 s"),
        ("stuck", "stuck", 0.02, "0.02 l/s"),
        ("noise", "noisy", 4, "times"),
    ],
)
def test_a_fault_has_its_code_and_size(stored, fault, code, size, words):
    verdict = Detector.from_bytes(stored).judge(FAULTS[fault][0](Press(9).cycle()), _units=lambda: UNITS)
    assert (verdict.code, verdict.size) == (code, pytest.approx(size, rel=0.2))
    assert words in verdict.reason


@pytest.mark.parametrize(
    ("finding", "words"),
    [
        (CheckFinding("timing", "timing", "force", (20, 30), -13), "0.13 s early"),
        (CheckFinding("duration", "duration", size=25, normal=20), "25 mm of travel"),
        (CheckFinding("taught", "lesson_local", "force", (20, 30), lesson=2), "near time 0.25 s"),
    ],
)
def test_shifts_and_lengths_are_in_the_unit_of_the_axis(finding, words):
    assert words in AlarmReason([finding]).in_words(UNITS._replace(duration="mm of travel"), "of travel")


@pytest.mark.parametrize(
    ("first", "last", "place"),
    [
        (25, 5, "22.5-24.0"),
        (-4, 16, "-3.0 to -1.5"),
        (1000, 1000.04, "1000.002-1000.005"),
        (0, 4000, "200-500"),
        (-1.01, 18.99, "0.0 to 1.5"),
        (7, 7, "7"),
    ],
)
def test_a_place_rises_and_has_the_decimals_that_tell_samples_apart(first, last, place):
    assert Axis("", "x", "", first, last, 41).place(2, 5) == f"x {place}"


def test_notices_and_the_learning_report_use_the_units_too(stored):
    detector, press = Detector.from_bytes(stored), Press(9)
    for cycle in press.cycles(60):
        detector.judge(changed(cycle, FORCE, lambda v: v + 10), _units=lambda: UNITS)
    assert " N " in detector.notices[0]
    cycles = [*press.cycles(20), changed(press.cycle(), FORCE, lambda v: v + 3000, slice(10, 20))]
    report = Detector.fit(cycles, sensors=SENSORS, _units=[UNITS] * len(cycles)).report
    assert report.set_aside == [20] and "time 0.10-0.19 s" in report.warnings[0]
