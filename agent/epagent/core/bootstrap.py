"""The paper's parametric bootstrap for the control limit."""

from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from epagent.core import kernel
from epagent.core.arrays import Floats, Indices, unit_rows

# The pool is simulated this many columns at a time, so memory does not grow with the profile.
_COLUMNS = 128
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

    picks = distinct_picks(rng, trials, size, pool)
    within, cross = _simulate(rng, shape, unit_rows(np.vstack(baselines)), picks, pool)
    sigmas = -NormalDist().inv_cdf(tail)
    limit = _LOWEST_LIMIT
    for baseline, with_baseline in zip(baselines, np.hsplit(cross, 2), strict=True):
        statistics = make_window(baseline).score_windows(within, np.ascontiguousarray(with_baseline), picks)
        limit = max(limit, float(statistics.mean() + sigmas * statistics.std(ddof=1)))
    return limit


def distinct_picks(rng: np.random.Generator, trials: int, size: int, pool: int) -> Indices:
    """For each trial, `size` distinct numbers below `pool`, in random order."""
    picks = np.empty((trials, size), np.intc)
    for column, top in enumerate(range(pool - size, pool)):
        pick = rng.integers(0, top + 1, trials)
        picks[:, column] = np.where((picks[:, :column] == pick[:, None]).any(axis=1), top, pick)
    return np.ascontiguousarray(rng.permuted(picks, axis=1))


def _simulate(
    rng: np.random.Generator, shape: Floats, references: Floats, picks: Indices, pool: int
) -> tuple[Floats, Floats]:
    """Correlations of profiles with unit noise: within each picked window, and with the unit references."""
    trials, size = picks.shape
    used = np.unique(picks)  # a profile that no window picks is never made
    places = np.searchsorted(used, picks).astype(np.intc)
    targets = np.vstack([references, np.ones(len(shape))])
    grams, products = np.zeros((trials, size, size)), np.zeros((len(used), len(targets)))
    buffer = np.empty(len(used) * min(_COLUMNS, len(shape)))
    for start in range(0, len(shape), _COLUMNS):
        columns = slice(start, start + _COLUMNS)
        block = buffer[: len(used) * len(shape[columns])].reshape(len(used), -1)
        rng.standard_normal(out=block)
        block += shape[columns]
        products += block @ targets[:, columns].T
        kernel.add_grams(block, places, grams)

    sums = products[places, -1]
    grams -= sums[:, :, None] * sums[:, None, :] / len(shape)
    lengths = np.empty(len(used))
    lengths[places] = np.sqrt(np.maximum(np.einsum("tii->ti", grams), 1e-300))
    grams /= lengths[places][:, :, None] * lengths[places][:, None, :]
    grams[:, range(size), range(size)] = 1
    cross = np.zeros((pool, len(references)))
    cross[used] = products[:, :-1] / lengths[:, None]
    return grams, cross
