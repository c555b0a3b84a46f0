"""The paper's parametric bootstrap for the control limit."""

from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from epagent.core.arrays import Floats, Indices, unit_rows
from epagent.core.chart import kernel

# The pool is simulated this many columns at a time, so memory does not grow with the profile.
_COLUMNS = 128
_ROWS = 256  # so few are still in the cache when they are multiplied
# Identical baseline profiles would put the limit inside rounding error.
_LOWEST_LIMIT = 1e-9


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
    is safer on real machines and a simulated one under the paper's model, so the larger limit stands.
    """
    rng = np.random.Generator(np.random.SFC64(seed))
    scaled = np.ldexp(history, -np.frexp(np.abs(history).max())[1])
    scaled -= scaled[0, 0]
    noise = max(float(np.sqrt(scaled.var(axis=0, ddof=1).mean())), 1e-100)
    shape = (scaled.mean(axis=0) - scaled.mean()) / noise
    baselines = history, shape + rng.standard_normal(history.shape)

    picks = _renumbered(distinct_picks(rng, trials, size, pool))  # a profile that none picks is never made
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
    """In the same order, with no number left out."""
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
