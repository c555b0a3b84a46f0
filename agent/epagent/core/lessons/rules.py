"""Turns a fault's deviation from the good cycles into a rule that catches similar cycles.

A rule has up to three parts. A matched filter looks for the fault's whole pattern, in the directions in which
good cycles vary least. The stretch of a curve that showed the fault best gets a limit of its own. So does
the measure that showed it best, for faults whose pattern is never the same twice.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from epagent.core.arrays import Floats
from epagent.core.checks.model import Rule
from epagent.core.checks.student import student_quantile
from epagent.core.checks.traits import PARTS, ROWS
from epagent.core.tuning import Tuning

# Each row adds up the parts of one stretch of a curve.
_STRETCHES = np.array(
    [
        np.roll(np.arange(PARTS) < width, start) / width**0.5
        for width in (1, 2, 4, 8)
        for start in range(PARTS - width + 1)
    ]
)


class DerivedRule(NamedTuple):
    """A fault's rule, and how clearly each of its rows tells the fault from good cycles."""

    rule: Rule
    clearances: Floats  # the expected score of a similar fault; up to 1, it is lost among good cycles

    @property
    def clearance(self) -> float:
        return float(self.clearances.max())


def scores_by(rule: Rule, traits: Floats) -> Floats:
    scores: Floats = ((traits - rule.usual) @ rule.weights.T).max(axis=-1)
    return scores


class GoodCycles:
    """The good cycles that faults are told apart from. It does the work that all their rules share."""

    def __init__(self, known: Floats, passed: Floats, finest: Floats, tuning: Tuning) -> None:
        """Both have a row of traits for each cycle. `passed` may include faults that were missed."""
        rows, self._known, self._tuning = np.vstack([known, passed]), len(known), tuning
        self.usual: Floats = np.median(rows, axis=0)
        rows -= self.usual
        self._spread = np.hypot(np.linalg.norm(rows.clip(-1e100, 1e100), axis=0) / len(rows) ** 0.5, finest)
        rows /= self._spread
        self._sensors = len(finest) // ROWS
        by_part = 2 * PARTS * self._sensors
        self._pattern = np.append(np.arange(by_part), -1)  # with the duration
        self._means, self._measures = slice(by_part // 2, by_part), slice(by_part, None)
        self._filter = _MatchedFilter(rows[:, self._pattern], tuning)
        self._by_stretch = _Columns(self._stretches(rows), self._known, tuning)
        self._by_measure = _Columns(rows[:, self._measures], self._known, tuning)

    def rules_for(self, deviations: Floats, cycles: ArrayLike = 1) -> list[DerivedRule]:
        """Makes a rule for each row, which is the mean deviation of that many bad cycles.

        Each limit is at least halfway to the fault.
        """
        faults, weights = deviations / self._spread, np.zeros((len(deviations), 3, len(self.usual)))
        each = np.arange(len(faults))

        directions, scores, expected = self._filter.aim_at(faults[:, self._pattern], cycles)
        limits = np.maximum(_Limits(scores, self._known, self._tuning).for_fault(expected), expected / 2)
        weights[:, 0, self._pattern] = directions / limits[:, None]

        best, weight, by_stretch = self._by_stretch.clearest(self._stretches(faults))
        sensors, stretches = divmod(best, len(_STRETCHES))
        parts = self._means.start + sensors[:, None] + self._sensors * np.arange(PARTS)
        weights[each[:, None], 1, parts] = weight[:, None] * _STRETCHES[stretches]

        best, weight, by_measure = self._by_measure.clearest(faults[:, self._measures])
        weights[each, 2, self._measures.start + best] = weight
        clearances = np.transpose([expected / limits, by_stretch, by_measure])
        return [DerivedRule(Rule(self.usual, weights[at] / self._spread), clearances[at]) for at in each]

    def _stretches(self, rows: Floats) -> Floats:
        sums: Floats = rows[:, self._means].reshape(-1, PARTS, self._sensors).swapaxes(1, 2) @ _STRETCHES.T
        return sums.reshape(len(rows), -1)


class _MatchedFilter:
    """Finds the direction in which a fault stands out most, given how the good cycles vary together."""

    def __init__(self, rows: Floats, tuning: Tuning) -> None:
        count, width = rows.shape
        self._rows, ridge = rows, tuning.rule_shrinkage * count
        if count < width:  # the two forms are equal, and the smaller matrix is quicker
            self._solved = np.linalg.solve(rows @ rows.T + ridge * np.eye(count), rows)
        else:
            self._solved = np.linalg.solve(rows.T @ rows + ridge * np.eye(width), rows.T).T
        self._unexplained = 1 - (self._solved * rows).sum(axis=1)
        # A fault's own noise adds to its own score what a good cycle's noise would add to that one's.
        self._by_noise = float(np.median(ridge * (1 - self._unexplained) / self._unexplained))

    def aim_at(self, faults: Floats, cycles: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """For each fault: the direction, each good cycle's score as if it were new, and a similar fault's."""
        directions = faults - faults @ self._solved.T @ self._rows
        expected = (directions * faults).sum(axis=1) - self._by_noise / np.asarray(cycles)
        return directions, directions @ self._rows.T / self._unexplained, expected


class _Columns:
    """Values of the good cycles, of which a rule watches the one that shows its fault best."""

    def __init__(self, values: Floats, known: int, tuning: Tuning) -> None:
        self._spread, self._candidates = values.std(axis=0).clip(min=1), tuning.rule_candidates
        self._limits = _Limits(np.vstack([values.T, -values.T]), known, tuning)  # above, and then below

    def clearest(self, faults: Floats) -> tuple[np.ndarray, Floats, Floats]:
        """For each fault: the column in which it stands out most, that column's weight, and its clearance."""
        sizes, each = np.abs(faults), np.arange(len(faults))
        above, below = np.hsplit(self._limits.for_fault(np.hstack([sizes, sizes])), 2)
        limits = np.where(faults < 0, below, above)
        columns = np.argsort(-sizes / self._spread, axis=1)[:, : self._candidates]
        best = columns[each, np.take_along_axis(sizes / limits, columns, axis=1).argmax(axis=1)]
        limit = np.maximum(limits[each, best], sizes[each, best] / 2)
        return best, np.sign(faults[each, best]) / limit, sizes[each, best] / limit


class _Limits:
    """For each row of scores, a limit just beyond the good cycles. The known ones' scores come first."""

    def __init__(self, scores: Floats, known: int, tuning: Tuning) -> None:
        spread = _quantile(np.abs(scores), 0.5) / 0.6745
        if known:
            spread = np.maximum(spread, np.sqrt((scores[:, :known] ** 2).mean(axis=1)))
        by_spread = student_quantile(tuning.rule_tail, scores.shape[1] - 1) * spread
        highest_known = scores[:, :known].max(axis=1, initial=0)
        self._beyond_known = np.maximum(tuning.rule_margin * highest_known, np.maximum(by_spread, 1))
        nearly_all = _quantile(scores, tuning.rule_quantile)
        self._beyond_all = np.maximum(tuning.rule_margin * nearly_all, self._beyond_known)

    def for_fault(self, expected: Floats) -> Floats:
        """Passed cycles may have missed faults too, so they cannot push a limit close to a clear fault."""
        known = self._beyond_known
        nearest = np.where(expected > known, np.maximum(known, 2 / 3 * expected), np.inf)
        limits: Floats = np.minimum(self._beyond_all, nearest)
        return limits


def _quantile(rows: Floats, share: float) -> Floats:
    """As `np.quantile` along each row, which takes several times as long."""
    ordered, (index, fraction) = np.sort(rows), divmod(share * (rows.shape[1] - 1), 1)
    low, high = ordered[:, int(index)], ordered[:, min(int(index) + 1, rows.shape[1] - 1)]
    quantiles: Floats = low + fraction * (high - low)
    return quantiles
