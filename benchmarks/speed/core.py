"""Times the EP chart, the detector and calibration."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from statistics import NormalDist

import numpy as np
from river.anomaly import HalfSpaceTrees
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest

from benchmarks.paper.profiles import around, three_predictors
from benchmarks.speed.timing import Result, best_times, seconds, speedup
from epagent import Detector, EPChart
from epagent.core.arrays import Floats, unit_rows
from epagent.core.chart.ep_chart import distinct_picks, replacement_counts
from epagent.demo.robot import RobotArm


def arm_cycles(count: int, sensors: int, samples: int, seed: int = 0) -> Floats:
    """From as many simulated arms as it takes to have that many sensors."""
    arms = [RobotArm(1000 * seed + at, samples) for at in range(math.ceil(sensors / 6))]
    return np.array([np.hstack([arm.grasp() for arm in arms])[:, :sensors] for _ in range(count)])


def chart_cases() -> Iterator[tuple[Floats, int, Floats]]:
    """A baseline, a window size and good profiles."""
    robot = arm_cycles(1013, 6, 15).transpose(0, 2, 1).reshape(1013, -1)
    yield robot[:13], 6, robot[13:]
    rng = np.random.default_rng(0)
    good = around(rng, *three_predictors(rng, "linear", "sinusoid", 3)).good
    yield good(20), 10, good(1000)


def each(step: Callable[..., object], inputs: list) -> Callable[[], object]:
    return lambda: [step(one) for one in inputs]


def plain_numpy_chart(history: Floats, size: int) -> Callable[[Floats], float]:
    rng, window, ks = np.random.default_rng(0), list(history[-size:]), replacement_counts(size)

    def update(profile: Floats) -> float:
        window[:] = [*window[1:], profile]
        largest = 0.0
        for k in ks:
            rows = np.vstack([history[rng.permutation(len(history))[:k]], window[k:]])
            vector = np.linalg.eigh(np.corrcoef(rows))[1][:, -1]
            largest = max(largest, np.linalg.norm(vector * np.sign(vector.sum()) - size**-0.5))
        return largest

    return update


def update() -> Iterator[Result]:
    for history, size, profiles in chart_cases():
        ours, plain = EPChart.fit(history, size).update, plain_numpy_chart(history, size)
        times = best_times(each(ours, list(profiles[:50]) * 100), each(plain, list(profiles[:50])), rounds=15)
        what = f"`EPChart.update`, n, m, w = {history.shape[1]}, {len(history)}, {size}"
        yield speedup(what, times[0] / 5000, times[1] / 50)


def vectorised_limit(history: Floats, size: int, trials: int = 1000, pool: int = 5000) -> float:
    """Both bootstraps, as `EPChart.fit` does them, with every trial in one array."""
    rng, (count, length) = np.random.default_rng(0), history.shape
    noise = np.sqrt(history.var(axis=0, ddof=1).mean())
    simulated = unit_rows(history.mean(axis=0) + noise * rng.standard_normal((pool + count, length)))
    picks, limits = distinct_picks(rng, trials, size, pool), []
    windows = simulated[picks]
    within = windows @ windows.transpose(0, 2, 1)
    for baseline in (unit_rows(history), simulated[pool:]):
        cross, gram, largest = (simulated @ baseline.T)[picks], baseline @ baseline.T, np.zeros(trials)
        for k in replacement_counts(size):
            drawn, corr = np.argsort(rng.random((trials, count)), axis=1)[:, :k], within.copy()
            corr[:, :, :k] = np.take_along_axis(cross, drawn[:, None, :], axis=2)
            corr[:, :k, :] = corr[:, :, :k].transpose(0, 2, 1).copy()
            corr[:, :k, :k] = gram[drawn[:, :, None], drawn[:, None, :]]
            vectors = np.linalg.eigh(corr)[1][:, :, -1]
            vectors *= np.sign(vectors.sum(axis=1, keepdims=True))
            largest = np.maximum(largest, np.linalg.norm(vectors - size**-0.5, axis=1))
        limits.append(largest.mean() - NormalDist().inv_cdf(1e-14) * largest.std(ddof=1))
    return max(limits)


def calibration() -> Iterator[Result]:
    for history, size, _ in chart_cases():
        ours, theirs = partial(EPChart.fit, history, size), partial(vectorised_limit, history, size)
        assert abs(ours().limit / theirs() - 1) < 0.2, "the reference does another job"
        yield speedup(f"Calibration, n = {history.shape[1]}", *best_times(ours, theirs, rounds=25))


def peers(rows: Floats) -> dict[str, Callable[[Floats], object]]:
    """Each takes one cycle as an array, as `judge` does, and only scores it."""
    forest, pca = IsolationForest(random_state=0).fit(rows), PCA(5).fit(rows)
    limits = dict(enumerate(zip(rows.min(axis=0), rows.max(axis=0), strict=True)))
    trees = HalfSpaceTrees(limits=limits, window_size=len(rows) // 2, seed=0)
    for row in rows:
        trees.learn_one(dict(enumerate(row.tolist())))

    def by_pca(cycle: Floats) -> tuple[float, float]:
        row = cycle.reshape(1, -1)
        scores = pca.transform(row)
        return (scores**2 / pca.explained_variance_).sum(), ((row - pca.inverse_transform(scores)) ** 2).sum()

    return {
        "Isolation Forest": lambda cycle: forest.score_samples(cycle.reshape(1, -1)),
        "PCA": by_pca,
        "HalfSpaceTrees": lambda cycle: trees.score_one(dict(enumerate(cycle.ravel().tolist()))),
    }


def judge() -> Iterator[Result]:
    for sensors, samples, count in ((6, 15, 13), (6, 15, 100), (20, 100, 20), (20, 100, 100)):
        baseline, cycles = arm_cycles(count, sensors, samples), list(arm_cycles(20, sensors, samples, seed=1))
        others = peers(baseline.reshape(count, -1))
        theirs = best_times(*(each(peer, cycles) for peer in others.values()), rounds=3)
        _, name = min(zip(theirs, others, strict=True))
        # The slow peers stay out of the race, so that it can have enough rounds to find a quiet one.
        detector = Detector.fit(baseline)
        ours, fastest = best_times(each(detector.judge, cycles * 10), each(others[name], cycles), rounds=500)
        what = f"`Detector.judge`, {sensors} x {samples}, {count} baseline cycles"
        yield speedup(what, ours / 200, fastest / 20, f" ({name})")
        if count == 100:
            listed = [f"{peer} {seconds(time / 20)}" for peer, time in zip(others, theirs, strict=True)]
            yield Result("The peers at that size", "", ", ".join(listed))
