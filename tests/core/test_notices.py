import re

import numpy as np
import pytest

from epagent import Detector
from epagent.demo.robot import SENSORS as ARM
from epagent.demo.robot import RobotArm
from tests.core.press import FORCE, LEAK, SENSORS, TRAVEL, Press, changed

# A change that grows with `share` and alarms near 1, and the words for it.
DRIFTS = {
    "level": (
        lambda c, share: changed(c, TRAVEL, lambda v: v + 0.4 * share),
        r"travel has risen by 0\.\d+ over",
    ),
    "wear": (
        lambda c, share: changed(c, TRAVEL, lambda v: v - 2 * share, slice(40, 45)),
        r"travel has fallen by 0\.\d+ about 53% into the cycle",
    ),
    "gain": (
        lambda c, share: changed(c, FORCE, lambda v: v + (v - 2470) * 0.013 * share),
        "the swing of force has risen",
    ),
    "noise": (
        lambda c, share: changed(c, LEAK, lambda v: 0.02 + (v - 0.02) * (1 + share)),
        r"the noise of leak has risen by \d+%",
    ),
}


def notices(verdicts):
    return [(at, verdict.notice) for at, verdict in enumerate(verdicts) if verdict.notice]


@pytest.mark.parametrize(
    ("count", "seed"), [(13, 0), (13, 1), (13, 2), (40, 3), (100, 4), (100, 5), (500, 6)]
)
def test_a_steady_machine_gives_none_in_10000_cycles(count, seed):
    arm = RobotArm(seed)
    detector = Detector.fit([arm.grasp() for _ in range(count)])
    assert notices(detector.judge(arm.grasp()) for _ in range(10_000)) == []


@pytest.mark.parametrize("drift", DRIFTS)
def test_slow_change_is_told_once_and_long_before_it_alarms(drift):
    change, words = DRIFTS[drift]
    press = Press()
    detector = Detector.fit(press.cycles(100), sensors=SENSORS)
    verdicts = [detector.judge(change(press.cycle(), at / 1000)) for at in range(2500)]
    ((told, text),) = notices(verdicts)
    assert re.match(words, text) and not verdicts[told].alarm and detector.notices == [text]
    assert told < next(at for at, verdict in enumerate(verdicts) if verdict.alarm) / 2
    assert all(verdict.alarm for verdict in verdicts[-50:])


def test_a_faint_fault_that_lasts_adds_up_and_is_told_again_only_after_it_has_gone(each_kernel):
    def run(count, heavier):
        return [detector.judge(arm.grasp() + heavier * (np.array(ARM) == "Fz")) for _ in range(count)]

    arm = RobotArm()
    detector = Detector.fit([arm.grasp() for _ in range(100)], sensors=ARM)
    for _ in range(2):
        verdicts = run(300, 0.7)
        ((told, text),) = notices(verdicts)
        size, cycles = map(
            float, re.fullmatch(r"Fz has risen by (\S+) over the last (\d+) cycles", text).groups()
        )
        assert size == pytest.approx(0.7, rel=0.3) and cycles == pytest.approx(told + 1, abs=3)
        assert not any(verdict.alarm for verdict in verdicts)
        assert notices(run(400, 0)) == [] and detector.notices == []


def test_a_few_odd_cycles_are_no_slow_change():
    arm = RobotArm()
    detector = Detector.fit([arm.grasp() for _ in range(100)])
    cycles = [arm.collision() if at % 10 == 0 else arm.grasp() + (at % 50 < 4) * 0.3 for at in range(2000)]
    assert notices(map(detector.judge, cycles)) == []


def test_stored_trends_give_the_notices_of_an_unbroken_run(each_kernel):
    arm = RobotArm()
    stored = Detector.fit([arm.grasp() for _ in range(40)]).to_bytes()
    cycles = [arm.grasp() + np.array([0.7, 0, 0, 0, 0, 0]) for _ in range(60)]
    expected, detector = list(map(Detector.from_bytes(stored).judge, cycles)), Detector.from_bytes(stored)
    assert len(notices(expected)) == 1
    for cycle, verdict in zip(cycles, expected, strict=True):
        window, trends = detector.checkpoint(), detector.trends()
        detector = Detector.from_bytes(stored)
        detector.restore(*window), detector.restore_trends(trends)
        assert detector.judge(cycle) == verdict
    detector.reset()
    assert detector.notices == [] and list(map(detector.judge, cycles)) == expected
