"""The charts under study. Each is fitted to a baseline, and then says which profiles alarm."""

import functools
import math
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from epagent import Detector, EPChart
from epagent.core.arrays import Floats

Flags = NDArray[np.bool_]
RUN_LENGTH = 370  # in control, for the competitors; one of the paper's choices


class Method(Protocol):
    """What a study needs of a chart."""

    def __init__(self, baseline: Floats, window: int, seed: int) -> None: ...

    def alarms(self, profiles: Floats) -> Flags:
        """Starts afresh after each alarm."""

    def reset(self) -> None: ...


class Converged:
    """The EP chart with the converged eigenvector."""

    early_stop: float | None = None

    def __init__(self, baseline: Floats, window: int, seed: int) -> None:
        self._chart = EPChart.fit(baseline, window, seed, early_stop=self.early_stop)
        self.reset = self._chart.reset

    def alarms(self, profiles: Floats) -> Flags:
        return self._chart.update_many(profiles) > self._chart.limit


class Printed(Converged):
    """The EP chart as the paper prints it, which stops its power iteration early."""

    early_stop = 1e-3


class Default:
    """The product's detector as it comes. It chooses its own window."""

    sensors = 1

    def __init__(self, baseline: Floats, window: int, seed: int) -> None:
        self._detector = Detector.fit(self._cycles(baseline), seed)
        self.reset = self._detector.reset

    def _cycles(self, profiles: Floats) -> Floats:
        return np.ascontiguousarray(profiles.reshape(len(profiles), self.sensors, -1).transpose(0, 2, 1))

    def alarms(self, profiles: Floats) -> Flags:
        return np.array(
            [verdict.alarm for verdict in map(self._detector.judge, self._cycles(profiles))], bool
        )


class DefaultOnRobot(Default):
    """The product's detector on the robot's six sensors."""

    sensors = 6


class Pca:
    """Hotelling's T2 on the components that hold a share of the variance, and Q on the rest.

    Q's limit is a scaled chi-square fitted to left-out baseline profiles.
    """

    def __init__(
        self, baseline: Floats, window: int, seed: int, share: float = 0.5, run_length: int = RUN_LENGTH
    ) -> None:
        from scipy import stats  # here, as the tests run the other methods without it

        count, self._mean = len(baseline), baseline.mean(axis=0)
        _, singular, axes = np.linalg.svd(baseline - self._mean, full_matrices=False)
        kept = int(np.searchsorted(np.cumsum(singular**2), (singular**2).sum() * share)) + 1
        self._axes, self._variances = axes[:kept], singular[:kept] ** 2 / (count - 1)
        left_out = []
        for at, profile in enumerate(baseline):
            rest = np.delete(baseline, at, 0)
            centred, own = rest - rest.mean(axis=0), profile - rest.mean(axis=0)
            values, vectors = np.linalg.eigh(centred @ centred.T)
            left_out.append(
                own @ own - ((vectors[:, -kept:].T @ (centred @ own)) ** 2 / values[-kept:]).sum()
            )
        mean, variance, tail = np.mean(left_out), np.var(left_out, ddof=1), 0.5 / run_length
        self._q_limit = variance / (2 * mean) * stats.chi2.isf(tail, 2 * mean**2 / variance)
        self._t2_limit = (
            kept * (count**2 - 1) / (count * (count - kept)) * stats.f.isf(tail, kept, count - kept)
        )

    def scores(self, profiles: Floats) -> Floats:
        centred = profiles - self._mean
        squares = (centred @ self._axes.T) ** 2
        q = (centred**2).sum(axis=1) - squares.sum(axis=1)
        return np.maximum((squares / self._variances).sum(axis=1) / self._t2_limit, q / self._q_limit)

    def alarms(self, profiles: Floats) -> Flags:
        return self.scores(profiles) > 1

    def reset(self) -> None:
        pass


def haar(profiles: Floats) -> Floats:
    """The orthonormal transform of rows whose length is a power of two."""
    levels, smooth = [], profiles
    while smooth.shape[1] > 1:
        levels.append((smooth[:, ::2] - smooth[:, 1::2]) / math.sqrt(2))
        smooth = (smooth[:, ::2] + smooth[:, 1::2]) / math.sqrt(2)
    return np.hstack([smooth, *levels[::-1]])


class Wavelet:
    """A change-point likelihood ratio on the energy of wavelet coefficients, with its limit by simulation.

    The size of the change is estimated from the coefficients above the universal threshold.
    """

    def __init__(self, baseline: Floats, window: int, seed: int, limit: float | None = None) -> None:
        count, length = baseline.shape
        self._mean = baseline.mean(axis=0)
        self._spread = math.sqrt(baseline.var(axis=0, ddof=1).mean() * (1 + 1 / count))
        self._limit = _wavelet_limit(count, length) if limit is None else limit
        self.reset()

    def reset(self) -> None:
        self._sums = np.zeros((2, 1))  # running totals of excess energy, and of thresholded energy

    def statistics(self, profiles: Floats) -> Floats:
        squares, length = haar((profiles - self._mean) / self._spread) ** 2, profiles.shape[1]
        steps = np.array([squares.mean(axis=1) - 1, (squares * (squares > 2 * math.log(length))).sum(axis=1)])
        statistics = np.empty(len(profiles))
        for at, step in enumerate(steps.T):
            self._sums = excess, energy = np.column_stack([self._sums, self._sums[:, -1] + step])
            before = np.arange(len(excess) - 1)
            size = (energy[-1] - energy[:-1]) / (len(before) - before) - energy[:-1] / np.maximum(before, 1)
            statistics[at] = (np.maximum(size, 0) * (excess[-1] - excess[:-1])).max() / 2
            if statistics[at] > self._limit:
                self.reset()
        return statistics

    def alarms(self, profiles: Floats) -> Flags:
        return self.statistics(profiles) > self._limit


@functools.cache
def _wavelet_limit(count: int, length: int) -> float:
    """Run lengths are near exponential, so 1 / e of all runs outlast their mean."""
    rng = np.random.default_rng(0)
    charts = (Wavelet(rng.standard_normal((count, length)), 0, 0, math.inf) for _ in range(150))
    peaks = [chart.statistics(rng.standard_normal((RUN_LENGTH, length))).max() for chart in charts]
    return float(np.quantile(peaks, 1 / math.e))


METHODS: dict[str, type[Method]] = {
    "converged": Converged,
    "printed": Printed,
    "Detector": Default,
    "PCA": Pca,
    "wavelet": Wavelet,
}
