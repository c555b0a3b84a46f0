"""Plain versions of the usual methods. An accepted cycle joins the baseline, and no fault can be taught."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from benchmarks.detection.in_order import Method, cells, play_all
from benchmarks.tables import print_table
from epagent import Detector
from epagent.core.arrays import Floats


class Outcome(NamedTuple):
    """A peer's verdict on one cycle."""

    alarm: bool


class Peer(ABC):
    """Takes each cycle as one row of up to 128 samples for each sensor, standardised."""

    def __init__(self, baseline: Sequence[Floats]) -> None:
        self._samples = min(128, int(np.median([len(cycle) for cycle in baseline])))
        self._rows = np.array([self._row(cycle) for cycle in baseline])
        self._refit()

    def judge(self, cycle: Floats) -> Outcome:
        return Outcome(self._alarms((self._row(cycle) - self._mean) / self._spread))

    def accept(self, cycle: Floats) -> None:
        self._rows = np.vstack([self._rows, self._row(cycle)])
        self._refit()

    def _row(self, cycle: Floats) -> Floats:
        """The mean reading in each equal part of the cycle. A short cycle is interpolated."""
        length, samples = len(cycle), self._samples
        if length == samples:
            return cycle.T.ravel()
        if length < samples:
            middles, places = (np.arange(samples) + 0.5) * (length / samples) - 0.5, np.arange(float(length))
            return np.concatenate([np.interp(middles, places, sensor) for sensor in cycle.T])
        edges, places = np.arange(samples + 1) * (length / samples), np.arange(length + 1.0)
        totals = np.zeros((cycle.shape[1], length + 1))
        cycle.T.cumsum(axis=1, out=totals[:, 1:])
        at_edges = np.array([np.interp(edges, places, sensor) for sensor in totals])
        return ((at_edges[:, 1:] - at_edges[:, :-1]) * (samples / length)).ravel()

    def _refit(self) -> None:
        self._mean, self._spread = _mean_and_spread(self._rows)
        self._fit((self._rows - self._mean) / self._spread)

    @abstractmethod
    def _fit(self, known: Floats) -> None: ...

    @abstractmethod
    def _alarms(self, row: Floats) -> bool: ...


class Neighbour(Peer):
    """Alarms further from the nearest baseline cycle than any baseline cycle is."""

    def _fit(self, known: Floats) -> None:
        self._known, self._limit = known, np.sort(cdist(known, known), axis=1)[:, 1].max()

    def _alarms(self, row: Floats) -> bool:
        return bool(cdist(row[None], self._known).min() > self._limit)


class Pca(Peer):
    """T2 on the components with 80% of the variance, and Q on the rest, for 1 false alarm in 1,000."""

    def _fit(self, known: Floats) -> None:
        variances, axes = _components(known)
        count, kept = len(known), int((np.cumsum(variances) < 0.8 * variances.sum()).sum()) + 1
        self._variances, self._axes, left_out = variances[:kept], axes[:kept], []
        for fold in np.array_split(np.arange(count), 10):
            rest = np.delete(self._rows, fold, axis=0)
            mean, spread = _mean_and_spread(rest)
            rows, own_axes = (self._rows[fold] - mean) / spread, _components((rest - mean) / spread)[1][:kept]
            left_out += list((rows**2).sum(axis=1) - ((rows @ own_axes.T) ** 2).sum(axis=1))
        scale = np.var(left_out) / (2 * np.mean(left_out))
        self._q_limit = scale * stats.chi2.isf(5e-4, np.mean(left_out) / scale)
        self._t2_limit = (
            stats.f.isf(5e-4, kept, count - kept) * kept * (count**2 - 1) / (count * (count - kept))
        )

    def _alarms(self, row: Floats) -> bool:
        squares = (self._axes @ row) ** 2
        return bool(
            (squares / self._variances).sum() > self._t2_limit or row @ row - squares.sum() > self._q_limit
        )


def _mean_and_spread(rows: Floats) -> tuple[Floats, Floats]:
    spread = rows.std(axis=0, ddof=1)
    spread[spread < 1e-9] = 1
    return rows.mean(axis=0), spread


def _components(rows: Floats) -> tuple[Floats, Floats]:
    """Variances and unit axes, largest first, by way of the small matrix."""
    squares, mixes = np.linalg.eigh(rows @ rows.T)
    squares, axes = squares[:0:-1].clip(min=1e-12), mixes.T[:0:-1] @ rows
    return squares / (len(rows) - 1), axes / np.sqrt(squares)[:, None]


PEERS: dict[str, Method] = {
    'The EP chart alone (`method = "paper"`)': partial(Detector.fit, method="paper"),
    "PCA, T2 and Q": Pca,
    "Nearest neighbour": Neighbour,
}


def report() -> None:
    operators = ["Alone", "Attended"]
    rows = ([name, *cells(np.nanmean(play_all(operators, peer), axis=0))] for name, peer in PEERS.items())
    print_table(["Method", *operators], rows)
