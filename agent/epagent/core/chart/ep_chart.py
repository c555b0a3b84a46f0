"""The Eigenvector Perturbation control chart, and the paper's parametric bootstrap for its limit."""

from collections.abc import Callable, Iterable
from numbers import Integral
from statistics import NormalDist
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from epagent.core.arrays import Floats, Indices, as_profiles, unit_rows
from epagent.core.chart import kernel

# The pool is simulated this many columns at a time, so memory does not grow with the profile.
_COLUMNS = 128
_ROWS = 256  # this many simulated profiles are still in the cache when they are multiplied
# Identical baseline profiles would put the limit inside rounding error.
_LOWEST_LIMIT = 1e-9

MIN_WINDOW = 3  # with two profiles the leading eigenvector is uniform whatever they hold
MAX_WINDOW = 200
MAX_BASELINE = 5000


def bootstrap_limit(
    history: Floats,
    make_window: Callable[[Floats], kernel.Window],
    size: int,
    *,
    tail: float,
    trials: int,
    pool: int,
    seed: int,
) -> float:
    """A normal quantile of the statistics of windows drawn from a pool of simulated profiles.

    The paper does not say which baseline replaces a simulated window's oldest profiles. The real one
    is safer on real machines and a simulated one under the paper's model, so the larger limit is used.
    """
    rng = np.random.Generator(np.random.SFC64(seed))
    scaled = np.ldexp(history, -np.frexp(np.abs(history).max())[1])
    scaled -= scaled[0, 0]
    noise = max(float(np.sqrt(scaled.var(axis=0, ddof=1).mean())), 1e-100)
    shape = (scaled.mean(axis=0) - scaled.mean()) / noise
    baselines = history, shape + rng.standard_normal(history.shape)

    picks = _renumbered(distinct_picks(rng, trials, size, pool))  # only picked profiles are simulated
    within, cross = _simulate(rng, shape, np.array([unit_rows(each) for each in baselines]), picks)
    sigmas = -NormalDist().inv_cdf(tail)
    limit = _LOWEST_LIMIT
    for baseline, with_baseline in zip(baselines, cross, strict=True):
        statistics = make_window(baseline).score_windows(within, with_baseline, picks)
        limit = max(limit, float(statistics.mean() + sigmas * statistics.std(ddof=1)))
    return limit


def distinct_picks(rng: np.random.Generator, trials: int, size: int, pool: int) -> Indices:
    """For each trial, `size` distinct numbers below `pool`, in random order."""
    picks = np.empty((trials, size), np.intc)
    for column, top in enumerate(range(pool - size, pool)):
        pick = rng.integers(0, top + 1, trials)
        picks[:, column] = np.where((picks[:, :column] == pick[:, None]).any(axis=1), top, pick)
    return np.ascontiguousarray(rng.permuted(picks, axis=1))


def _renumbered(picks: Indices) -> Indices:
    """Renumbers the picks in the same order, so that no number is unused."""
    ranks: Indices = np.cumsum(np.bincount(picks.ravel()) > 0, dtype=np.intc)
    return ranks[picks] - 1


def _simulate(
    rng: np.random.Generator, shape: Floats, baselines: Floats, picks: Indices
) -> tuple[Floats, Floats]:
    """Correlations of profiles with unit noise: within each picked window, and with each unit baseline."""
    (trials, size), count = picks.shape, int(picks.max()) + 1
    grams, sums = np.zeros((trials, size, size)), np.zeros(count)
    cross = np.zeros((len(baselines), count, baselines.shape[1]))
    buffer = np.empty(count * min(_COLUMNS, len(shape)))
    for start in range(0, len(shape), _COLUMNS):
        part, targets = shape[start : start + _COLUMNS], baselines[:, :, start : start + _COLUMNS]
        block, ones = buffer[: count * len(part)].reshape(count, -1), np.ones(len(part))
        targets = targets.transpose(0, 2, 1).copy()
        for first in range(0, count, _ROWS):
            rows = slice(first, first + _ROWS)
            profiles = rng.standard_normal(out=block[rows])
            profiles += part
            cross[:, rows] += profiles @ targets
            sums[rows] += profiles @ ones
        kernel.add_grams(block, picks, grams)

    sums = sums[picks] / np.sqrt(len(shape))
    for row in range(size):
        grams[:, row] -= sums[:, row, None] * sums
    shrink = np.empty(count)
    shrink[picks] = picked = 1 / np.sqrt(np.maximum(np.einsum("tii->ti", grams), 1e-300))
    grams *= picked[:, :, None]
    grams *= picked[:, None, :]
    grams[:, range(size), range(size)] = 1
    cross *= shrink[:, None]
    return grams, cross


def default_window(profiles: int) -> int:
    return max(MIN_WINDOW, min(10, profiles // 2))


def replacement_counts(window: int, levels: int = 5) -> tuple[int, ...]:
    """The paper's K for a window of w and L levels."""
    step = max(1, window // levels)
    inner = range(step, min(window, (levels - 1) * step), step)
    return tuple(sorted({1, *inner, window - 1}))


def whole_number(name: str, value: object, lowest: int, highest: int) -> int:
    if not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        raise ValueError(f"{name} must be a whole number from {lowest} to {highest}, not {value!r}")
    return int(value)


class EPChart:
    """Watches whether profiles keep the shape of a few good ones.

    From Iguchi, Barrientos, Chicken and Sinha, "Profile Monitoring via Eigenvector Perturbation".

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> shape = 5 * np.sin(np.linspace(0, 6, 100))
    >>> chart = EPChart.fit(shape + rng.normal(size=(20, 100)), window=10, seed=0)
    >>> chart.update(shape + rng.normal(size=100)) > chart.limit
    False
    >>> chart.update(np.roll(shape, 20) + rng.normal(size=100)) > chart.limit
    True
    """

    def __init__(self, _window: kernel.Window, _length: int) -> None:
        """Use `fit`."""
        self._window = _window
        self._length = _length

    @classmethod
    def fit(
        cls,
        history: ArrayLike,
        window: int | None = None,
        seed: int = 0,
        *,
        levels: int = 5,
        replacements: Iterable[int] | None = None,
        tail: float = 1e-14,
        trials: int = 1000,
        pool: int = 5000,
        early_stop: float | None = None,
    ) -> Self:
        """Learns from good profiles, one in each row of `history`.

        Args:
            window: the paper's w. By default half the history, from 3 to 10.
            seed: the same seed, history and profiles give the same statistics.
            levels: L, how many replacement counts to try.
            replacements: K, the counts themselves, in place of `levels`.
            tail: c, the upper tail probability at the limit.
            trials: N, the number of bootstrapped statistics.
            pool: N0, the number of simulated profiles that they are drawn from.
            early_stop: a tolerance (the paper has 1e-3) selects the detector as printed. It is less
                sensitive than the converged eigenvector.
        """
        profiles = as_profiles(history, "the history")
        count, length = profiles.shape
        if not MIN_WINDOW <= count <= MAX_BASELINE or length < 3:
            raise ValueError(
                f"the history has {count} profiles of {length} values; it needs {MIN_WINDOW} to "
                f"{MAX_BASELINE} profiles of at least 3 values"
            )
        if (profiles == profiles[:, :1]).all():
            raise ValueError("every profile in the history is constant, so there is no shape to watch")
        size = default_window(count) if window is None else window
        size = whole_number("window", size, MIN_WINDOW, min(count, MAX_WINDOW))
        seed = whole_number("seed", seed, 0, 2**64 - 1)
        if replacements is None:
            replacements = replacement_counts(size, whole_number("levels", levels, 2, MAX_WINDOW))
        ks = sorted({whole_number("each of replacements", k, 1, size - 1) for k in replacements})
        if not ks:
            raise ValueError("replacements is empty")
        if not 0 < tail < 0.5:
            raise ValueError(f"tail must be above 0 and below 0.5, not {tail!r}")
        if early_stop is not None and not 0 < early_stop < 1:
            raise ValueError(f"early_stop must be above 0 and below 1, not {early_stop!r}")
        trials = whole_number("trials", trials, 2, 10**6)
        pool = whole_number("pool", pool, size, 10**6)

        def make_window(baseline: Floats) -> kernel.Window:
            return kernel.Window(baseline, size, ks, early_stop or 0.0, seed)

        chart = cls(make_window(profiles), length)
        chart.limit = bootstrap_limit(
            profiles, make_window, size, tail=tail, trials=trials, pool=pool, seed=seed
        )
        return chart

    @property
    def limit(self) -> float:
        """A statistic above this is an alarm. It can be set."""
        return self._window.limit

    @limit.setter
    def limit(self, limit: float) -> None:
        self._window.limit = limit

    def update(self, profile: ArrayLike) -> float:
        """Takes in one profile and returns the statistic.

        After a statistic above the limit, the window restarts from the baseline. On the compiled kernel
        a contiguous float64 array is judged without allocating. A profile of the wrong length, or with
        NaN or infinity, raises ValueError and changes nothing.
        """
        return self._window.update(profile)

    def update_many(self, profiles: ArrayLike) -> Floats:
        """`update` for each row, without the GIL. If one row is invalid, none is taken in."""
        rows = as_profiles(profiles, "the batch")
        if rows.shape[1] != self._length:
            raise ValueError(
                f"the batch has rows of length {rows.shape[1]}; the chart expects {self._length}"
            )
        return self._window.update_many(rows)

    def reset(self) -> None:
        """Returns to the state just after `fit`."""
        self._window.resume(0, np.empty((0, self._length)))
