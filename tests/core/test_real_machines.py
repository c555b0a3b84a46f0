import numpy as np
import pytest

from benchmarks.data import names
from benchmarks.detection import draws, in_order, inspected, lessons, unsorted
from benchmarks.paper import profiles, studies


def test_with_baselines_drawn_at_random(data):
    results = np.array([[draws.trial(name, seed) for seed in range(3)] for name in draws.RECORDINGS])
    false, caught = results.mean(axis=(0, 1))
    assert false <= 2 and caught >= 80


@pytest.mark.parametrize(
    ("operator", "most", "least"),
    [
        pytest.param("Alone", 31, 84, marks=pytest.mark.slow),
        pytest.param("Attended", 4.2, 76, marks=pytest.mark.slow),
        ("Taught", 5, 88),
    ],
)
def test_in_the_order_of_recording(data, operator, most, least):
    false, caught = np.nanmean([in_order.play(name, operator) for name in names()], axis=0)
    assert false <= most and caught >= least


@pytest.mark.parametrize("name", ["battery", "hydraulic", "st_wafer", "unscrew"])
def test_bad_parts_among_the_learning_cycles_blind_no_machine(data, name):
    _, caught, asked = unsorted.with_bad_cycles(name, "5% bad")
    assert caught >= 90 and asked < 25


def test_bad_parts_after_a_change_of_set_up_do_not_outvote_its_good_parts(data):
    (false_before, _), (false, caught) = inspected.before_and_after("robot_lp5")
    assert false_before == 100 and false <= 10 and caught >= 85


@pytest.mark.parametrize("name", ["robot_lp1", "robot_lp4"])
def test_names_are_right_where_they_are_given(data, name):
    named, right = lessons.naming(name, 3, seeds=10)
    assert named >= 45 and right >= 88


@pytest.mark.parametrize(
    "cell", [cell for cell in studies.multi_predictor() if cell.m == 20], ids=lambda cell: cell.name
)
def test_the_papers_changes_are_caught_at_once_without_false_alarms(cell):
    smaller = studies.Cell(cell.name, cell.processes, 20, 10, [2000], ["converged", "Detector"])
    rows = [row for seed in range(8) for row in smaller.trial(seed)]
    assert {(row["false"], row["delay"]) for row in rows} == {(0, 1)} and len(rows) == 64


@pytest.mark.parametrize("change", profiles.CHANGES)
def test_the_papers_changes_have_their_stated_size(change):
    f, h = profiles.three_predictors(np.random.default_rng(0), *change, length=200_000)
    assert np.var(f - h) == pytest.approx(change[2], rel=0.02)


@pytest.mark.parametrize("target", [profiles.Target(2, 3, 0.9, False), profiles.Target(6, 3, 0.75, True)])
def test_quadratic_profiles_meet_their_calibration(target):
    f, h = target.functions(profiles.orthonormal_quadratics(np.random.default_rng(0), 25, 100_000))
    assert (np.var(f), np.var(f - h), np.corrcoef(f, h)[0, 1]) == pytest.approx(
        (target.variance, 3, target.correlation), rel=0.02
    )
