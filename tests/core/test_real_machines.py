import numpy as np
import pytest

from benchmarks.detection import trial
from benchmarks.paper import profiles, studies


def scores(data, seeds, **options):
    names = sorted(path.stem for path in data.glob("*.npz"))
    return np.array(
        [np.mean([trial(name, "epagent", seed, **options) for seed in seeds], axis=0) for name in names]
    )


def test_with_baselines_drawn_at_random(data):
    results = scores(data, range(5))
    false, caught, area, caught_strictly = results.mean(axis=0)
    assert false <= 0.5 and caught >= 70 and area >= 0.975 and caught_strictly >= 78
    assert results[:, 0].max() <= 2


def test_with_the_first_cycles_as_the_baseline(data):
    false, caught, *_ = scores(data, [0], in_order=True).mean(axis=0)
    assert false <= 5 and caught >= 70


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
