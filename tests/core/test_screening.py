"""Learning from cycles among which some are bad, and the warnings about a baseline."""

import numpy as np
import pytest

from epagent import Detector
from epagent.demo.robot import SENSORS, RobotArm

FZ = SENSORS.index("Fz")
ON_FZ = np.eye(len(SENSORS))[FZ]
FAULTS = {
    "offset": lambda cycles: cycles + 8 * ON_FZ,
    "spike": lambda cycles: cycles + 40 * np.outer(np.eye(15)[4], ON_FZ),
    "dead sensor": lambda cycles: cycles * (1 - ON_FZ),
    "reversed": lambda cycles: cycles[:, ::-1],
}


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


@pytest.mark.parametrize("count", [1, 3, 5, 15])
@pytest.mark.parametrize("fault", FAULTS)
def test_bad_cycles_that_are_alike_move_no_limit(fault, count):
    cycles, bad = grasps(100), [*range(3, 100, 6)][:count]
    clean = Detector.fit(np.delete(cycles, bad, axis=0))
    cycles[bad] = FAULTS[fault](cycles[bad])
    dirty = Detector.fit(cycles)
    assert dirty.report.set_aside == bad and not dirty.report.doubt
    assert len(dirty.report.set_aside_reasons) == count and all(dirty.report.set_aside_reasons)
    later = [*grasps(10, 2), *FAULTS[fault](grasps(10, 3))]
    scores = [dirty.judge(cycle).score for cycle in later]
    assert scores == [clean.judge(cycle).score for cycle in later]
    assert max(scores[:10]) <= 1 < min(scores[10:])


def test_a_rare_kind_alarms_until_it_is_accepted_and_a_crash_beside_it_still_does():
    arm, cycles, change = RobotArm(1), grasps(100), [9, 9, 15, -6, 5, 3]
    cycles[5::12] += change
    cycles[50] = arm.collision()
    detector = Detector.fit(cycles, sensors=SENSORS)
    assert detector.report.set_aside == sorted([50, *range(5, 100, 12)])
    assert all(detector.judge(cycle).alarm for cycle in grasps(5, 2) + change)
    for cycle in cycles[5::12]:
        detector.accept(cycle)
    assert not any(detector.judge(cycle).alarm for cycle in [*grasps(50, 2) + change, *grasps(50, 3)])
    assert detector.judge(arm.collision()).alarm and detector.judge(arm.collision() + change).alarm


@pytest.mark.parametrize(("count", "value"), [(21, 32767), (40, 32767), (30, 3.4e38), (30, 1e100)])
def test_wild_values_in_many_cycles_hide_no_spike(count, value):
    cycles, rng = grasps(100), np.random.default_rng(0)
    bad = sorted(rng.choice(100, count, replace=False).tolist())
    cycles[bad, rng.integers(15, size=count), FZ] = value
    detector = Detector.fit(cycles)
    assert detector.report.set_aside == bad
    assert detector.judge(FAULTS["spike"](grasps(1, 2))[0]).alarm


@pytest.mark.parametrize(("count", "is_in_doubt"), [(10, False), (26, True), (45, True)])
def test_a_baseline_with_many_cycles_that_do_not_fit_is_in_doubt(count, is_in_doubt):
    arm, cycles = RobotArm(1), grasps(100)
    cycles[: 2 * count : 2] = [
        arm.collision() + 40 * np.roll(np.eye(15, 6), at, axis=0) for at in range(count)
    ]
    report = Detector.fit(cycles).report
    assert len(report.set_aside) == count and (str(count) in report.doubt) == is_in_doubt
    assert len(report.warnings) <= 6


@pytest.mark.parametrize(("count", "every"), [(39, 4), (100, 5), (200, 5), (300, 3), (400, 4)])
def test_a_fault_that_comes_round_regularly_is_found(count, every):
    """One cavity of a mould, or one nest of a rotary table, makes every nth part bad."""
    arm, cycles = RobotArm(1), grasps(count)
    cycles[::every] = [arm.collision() for _ in cycles[::every]]
    report = Detector.fit(cycles).report
    assert report.set_aside == [*range(0, count, every)] and bool(report.doubt) == (every <= 4)


@pytest.mark.parametrize("count", [5, 6])
def test_a_cycle_is_set_aside_only_if_five_are_left(count):
    cycles = grasps(count)
    cycles[2] = RobotArm(1).collision()
    assert Detector.fit(cycles).report.set_aside == ([2] if count > 5 else [])


def test_more_good_cycles_widen_no_limit():
    """A limit that followed the worst cycle would grow with their number, where the noise has long tails."""
    rng = np.random.default_rng(0)
    cycles = grasps(1000)
    cycles[:, :, FZ] += rng.standard_t(4, size=(1000, 1))
    heavy = grasps(1, 2)[0] + 20 * ON_FZ
    few = np.mean([Detector.fit(part).judge(heavy).score for part in np.split(cycles, 10)])
    assert Detector.fit(cycles).judge(heavy).score >= 0.95 * few


def test_too_few_cycles():
    assert "13 cycles are few" in warnings(grasps(13))


def test_two_kinds_of_cycle_are_named_and_both_stay_good():
    cycles = grasps(50)
    cycles[np.arange(50) % 7 < 3, :, FZ] += 25
    detector = Detector.fit(cycles[:42])
    assert "two kinds of cycle (24 and 18 of them)" in detector.report.warnings[0]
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
