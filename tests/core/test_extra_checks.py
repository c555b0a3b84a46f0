"""A new check is one NumPy class, and this file holds all of it."""

import numpy as np
import pytest
from msgspec.structs import replace

from epagent import Detector
from epagent.core.checks.extra import ExtraCheck
from epagent.core.checks.model import Array
from epagent.core.tuning import CURRENT
from tests.core.press import FORCE, LEAK, SENSORS, Press, changed


class Hum(ExtraCheck):
    """Finds a tone with a period of five samples, which is too faint for the compiled checks."""

    name = "hum"
    limit: Array

    @classmethod
    def fit(cls, cycles):
        return cls(2 * np.max([loudness(cycle.values) for cycle in cycles], axis=0))

    def scores(self, cycle):
        return loudness(cycle.values) / self.limit


def loudness(values):
    return np.abs(np.exp(2j * np.pi * np.arange(len(values)) / 5) @ values)


class Broken(ExtraCheck):
    name = "broken"

    @classmethod
    def fit(cls, cycles):
        return cls()

    def scores(self, cycle):
        return np.full(len(SENSORS), np.nan)


def humming(cycle):
    return changed(cycle, LEAK, lambda v: v + 0.0013 * np.sin(2 * np.pi * np.arange(len(v)) / 5))


def fit(*names):
    return Detector.fit(Press().cycles(30), sensors=SENSORS, _tuning=replace(CURRENT, extra_checks=names))


@pytest.fixture(scope="module")
def plain():
    return fit().to_bytes()


@pytest.fixture(scope="module")
def stored():
    return fit("hum").to_bytes()


def test_it_is_stored_with_the_model_and_catches_what_the_others_miss(each_kernel, plain, stored):
    cycle, detector = humming(Press(9).cycle()), Detector.from_bytes(stored)
    assert not Detector.from_bytes(plain).judge(cycle).alarm
    verdict = detector.judge(cycle)
    assert (verdict.alarm, verdict.check, verdict.code, verdict.sensor) == (True, "hum", "extra", "leak")
    assert "hum" in verdict.reason
    assert not any(detector.judge(good).alarm for good in Press(8).cycles(20))


def test_the_compiled_checks_still_judge_and_explain(plain, stored):
    cycle = changed(humming(Press(9).cycle()), FORCE, lambda v: v + 500)
    assert Detector.from_bytes(stored).judge(cycle) == Detector.from_bytes(plain).judge(cycle)


def test_it_follows_the_sensitivity_and_can_be_switched_off(stored):
    cycle = humming(Press(9).cycle())
    scores = [Detector.from_bytes(stored, sensitivity=each).judge(cycle).score for each in (1, 2)]
    assert scores[1] == pytest.approx(2 * scores[0])
    assert not Detector.from_bytes(stored, checks_off=["hum"]).judge(cycle).alarm


def test_an_accepted_cycle_passes_until_that_is_undone(stored):
    cycle, detector = humming(Press(9).cycle()), Detector.from_bytes(stored)
    assert detector.judge(cycle).alarm
    lesson = detector.accept(cycle)
    detector = Detector.from_bytes(detector.to_bytes())
    assert not detector.judge(cycle).alarm
    detector.undo(lesson.number)
    assert detector.judge(cycle).alarm


def test_its_alarms_do_not_count_as_cycles_that_passed(stored):
    detector, press = Detector.from_bytes(stored), Press(9)
    assert not any(detector.judge(cycle).alarm for cycle in press.cycles(7))
    trends = detector.trends()
    assert detector.judge(changed(humming(press.cycle()), FORCE, lambda v: v + 8)).check == "hum"
    assert detector.trends() == trends
    assert detector.reject(changed(press.cycle(), FORCE, lambda v: v + 500)).recent == 7


def test_a_check_that_is_missing_or_gives_no_score_passes_nothing(stored):
    with pytest.raises(ValueError, match="'gum'"):
        Detector.from_bytes(stored.replace(b"\xa3hum", b"\xa3gum"))
    with pytest.raises(ValueError, match="'broken'"):
        fit("broken").judge(Press(9).cycle())
