"""The EP chart's moving window in NumPy: the twin of native/window.c, with the same random draws."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from epagent.core.arrays import Floats, Indices, as_profile, unit_rows

_GOLDEN = 0x9E3779B97F4A7C15
_MASK = 2**64 - 1
_TIED = 1e-9
_PRINTED_STEPS = 200  # the loop as printed in the paper has no bound, and need not end


def _scramble(z: int) -> int:
    z &= _MASK
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & _MASK
    z = (z ^ z >> 27) * 0x94D049BB133111EB & _MASK
    return z ^ z >> 31


def random_stream(seed: int, step: int) -> Iterator[int]:
    """The 32-bit SplitMix64 numbers of one step."""
    state = _scramble(seed + step * _GOLDEN)
    while True:
        state += _GOLDEN
        yield _scramble(state) >> 32


def draw(count: int, pool: int, stream: Iterator[int]) -> list[int]:
    """Distinct numbers below `pool`, by Floyd's method."""
    drawn: list[int] = []
    for top in range(pool - count, pool):
        pick = next(stream) * (top + 1) >> 32
        drawn.append(top if pick in drawn else pick)
    return drawn


def _normal(stream: Iterator[int]) -> float:
    radius, turn = (next(stream) + 0.5) / 2**32, next(stream) / 2**32
    return math.sqrt(-2 * math.log(radius)) * math.cos(math.tau * turn)


def _largest_distance(vectors: Floats) -> float:
    lengths = np.linalg.norm(vectors, axis=1)
    if lengths.min() < 1e-12:
        return math.sqrt(2)
    aligned = vectors / np.copysign(lengths, vectors.sum(axis=1))[:, None]
    return float(np.linalg.norm(aligned - vectors.shape[1] ** -0.5, axis=1).max())


def _leading_vectors(matrices: Floats) -> Floats:
    """Where the leading eigenvalue is repeated, its eigenvector nearest to the uniform one."""
    values, vectors = np.linalg.eigh(matrices)
    weights = vectors.sum(axis=1) * (values >= values[:, -1:] * (1 - _TIED))
    leading: Floats = np.einsum("kij,kj->ki", vectors, weights)
    return leading


def _printed_vector(matrix: Floats, start: Floats, tolerance: float) -> Floats:
    """The power iteration as printed in the paper, which stops early."""
    vector, uniform_value = start, abs(matrix.sum()) / len(matrix)
    for _ in range(_PRINTED_STEPS):
        if not vector.any():
            break
        vector = vector / np.linalg.norm(vector)
        moved = matrix @ vector
        if abs(vector @ moved) > uniform_value or vector.sum() ** 2 / len(matrix) >= 1 - tolerance:
            break
        vector = moved
    return vector


class Window:
    """The last `size` profiles, and their correlations with each other and with the baseline."""

    def __init__(self, baseline: Floats, size: int, ks: Sequence[int], tolerance: float, seed: int) -> None:
        """The letters are the paper's: m baseline profiles of length n, a window of w, and the counts K."""
        self._m, self._n = baseline.shape
        self._w, self._ks, self._tolerance, self._seed = size, ks, tolerance, seed
        self._profiles = np.vstack([unit_rows(baseline), np.zeros((size, self._n))])
        self._corr = self._profiles @ self._profiles.T
        np.fill_diagonal(self._corr, 1)
        self._live = 0
        self.steps = 0
        self.limit = math.inf

    def update(self, profile: ArrayLike) -> float:
        self._push(unit_rows(as_profile(profile, self._n)[None])[0])
        statistic = self._statistic()
        if statistic > self.limit:
            self.restart()
        return statistic

    def update_many(self, profiles: Floats) -> Floats:
        return np.array([self.update(profile) for profile in profiles])

    def score_windows(self, within: Floats, cross: Floats, picks: Indices) -> Floats:
        """Returns the statistic of each simulated window, and resets this one."""
        m, statistics = self._m, np.empty(len(picks))
        self._live = self._w
        for trial, picked in enumerate(picks):
            self.steps = (trial + 1) * self._w
            self._corr[m:, m:] = within[trial]
            self._corr[m:, :m] = cross[picked]
            self._corr[:m, m:] = cross[picked].T
            statistics[trial] = self._statistic()
        self.steps = self._live = 0
        return statistics

    def restart(self) -> None:
        self._live = 0

    def recent(self) -> Floats:
        """The unit profiles taken in since the last restart, oldest first."""
        return self._profiles[self._live_rows()]

    def resume(self, steps: int, recent: Floats) -> None:
        """Goes back to the moment at which `steps` and `recent()` were read."""
        self.steps, self._live = steps - len(recent), 0
        for unit in recent:
            self._push(unit)

    def _live_rows(self) -> list[int]:
        return [self._m + step % self._w for step in range(self.steps - self._live, self.steps)]

    def _push(self, unit: Floats) -> None:
        row = self._m + self.steps % self._w
        self._profiles[row] = unit
        self._corr[row] = self._corr[:, row] = (self._profiles * unit).sum(axis=1)
        self._corr[row, row] = 1
        self.steps += 1
        self._live = min(self._live + 1, self._w)

    def _statistic(self) -> float:
        old = self._w - self._live
        order = [*range(self._m - old, self._m), *self._live_rows()]
        stream = random_stream(self._seed, self.steps)
        choices, starts = [], []
        for k in self._ks:
            choices.append(draw(k, self._m - max(0, old - k), stream) + order[k:])
            if self._tolerance:
                starts.append(np.array([_normal(stream) for _ in order]))
        rows = np.array(choices)
        matrices = self._corr[rows[:, :, None], rows[:, None, :]]
        if not self._tolerance:
            return _largest_distance(_leading_vectors(matrices))
        pairs = zip(matrices, starts, strict=True)
        return _largest_distance(np.array([_printed_vector(*pair, self._tolerance) for pair in pairs]))


def add_grams(pool: Floats, picks: Indices, grams: Floats) -> None:
    """Adds to each `grams[t]` the dot products among the rows `picks[t]` of the pool."""
    for gram, picked in zip(grams, picks, strict=True):
        rows = pool[picked]
        gram += rows @ rows.T
