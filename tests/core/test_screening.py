import numpy as np
import pytest

from epagent import Detector
from epagent.demo.robot import SENSORS, RobotArm

FZ = SENSORS.index("Fz")


def grasps(count, seed=0):
    arm = RobotArm(seed)
    return np.array([arm.grasp() for _ in range(count)])


def warnings(cycles):
    return " ".join(Detector.fit(cycles, sensors=SENSORS).report.warnings)


@pytest.mark.parametrize("seed", range(10))
def test_a_sound_baseline_gets_no_warning(seed):
    assert warnings(grasps(40, seed)) == ""


@pytest.mark.parametrize(("count", "bad"), [(13, [4]), (13, [0, 12]), (40, [7, 30])])
def test_bad_cycles_are_set_aside_named_and_caught_later(count, bad):
    arm, cycles = RobotArm(1), grasps(count)
    cycles[bad] = [arm.collision() for _ in bad]
    detector = Detector.fit(cycles, sensors=SENSORS, names=[f"A{at}" for at in range(count)])
    assert detector.report.set_aside == bad
    assert detector.report.warnings[0].startswith(
        f"Cycle A{bad[0]} was set aside, as it is unlike the others: Fz is"
    )
    assert detector.judge(arm.collision()).alarm and not detector.judge(arm.grasp()).alarm


@pytest.mark.parametrize(
    "change", [[0, 0, 15, 0, 0, 0], [9, 9, 15, -6, 5, 3]], ids=["one sensor", "all sensors"]
)
def test_a_rare_kind_that_recurs_is_learned_and_a_lone_crash_beside_it_is_not(change):
    arm, cycles = RobotArm(1), grasps(100)
    cycles[5::12] += change
    cycles[50] = arm.collision()
    detector = Detector.fit(cycles, sensors=SENSORS)
    assert detector.report.set_aside == [50] and detector.lessons == []
    assert not any(detector.judge(cycle).alarm for cycle in [*grasps(50, 2) + change, *grasps(50, 3)])
    assert detector.judge(arm.collision()).alarm and detector.judge(arm.collision() + change).alarm


def test_too_few_cycles():
    assert "13 cycles are few" in warnings(grasps(13))


def test_two_kinds_of_cycle_are_named_and_both_stay_good():
    cycles = grasps(50)
    cycles[::3, :, FZ] += 25
    detector = Detector.fit(cycles[:42])
    assert "two kinds of cycle (28 and 14 of them)" in detector.report.warnings[0]
    assert not any(detector.judge(cycle).alarm for cycle in cycles[42:])


def test_drift():
    cycles = grasps(40)
    cycles[:, :, FZ] += np.linspace(0, 4, 40)[:, None]
    assert warnings(cycles).startswith("There was drift in Fz during learning")
    assert "two kinds" not in warnings(cycles)


def test_a_constant_sensor():
    cycles = grasps(40)
    cycles[:, :, FZ] = 4.0
    assert warnings(cycles).startswith("Fz was constant at 4 in every cycle")


def test_with_a_shape_too_weak_for_ep_the_other_checks_still_judge():
    noise = np.random.default_rng(0).normal(size=(41, 15, 6))
    assert "shape check" in warnings(noise[:40])
    assert Detector.fit(noise[:40]).judge(noise[40] + 4).alarm


def test_the_summary_promises_no_lower_rate_than_the_baseline_supports():
    summary = Detector.fit(grasps(40)).report.summary
    assert "1 false alarm in 40" in summary


def test_an_accepted_cycle_makes_room_for_its_like_and_not_for_others():
    heavy, light = grasps(30, 1), grasps(1, 2)[0]
    heavy[:, :, FZ] += 15
    light[:, FZ] -= 15
    assert Detector.fit(grasps(40)).judge(heavy[1]).alarm
    detector = Detector.fit([*grasps(40), heavy[0]], accepted=[40])
    assert not any(detector.judge(cycle).alarm for cycle in [*heavy, *grasps(30, 3), *heavy])
    assert detector.judge(light).alarm and detector.judge(RobotArm(4).collision()).alarm


def test_progress_runs_up_to_one():
    shares = []
    Detector.fit(grasps(20), progress=shares.append)
    assert len(shares) > 1 and shares == sorted(shares) and shares[-1] == 1
