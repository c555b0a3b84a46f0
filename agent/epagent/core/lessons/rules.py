"""Turns a fault's deviation from the good cycles into a rule that catches similar cycles.

A rule has up to three parts. A matched filter looks for the fault's whole pattern, in the directions in which
good cycles vary least. The stretch of a curve that showed the fault best gets a limit of its own. So does
the measure that showed it best, for faults whose pattern is never the same twice.
"""

from typing import NamedTuple

import numpy as np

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
    clearances: list[float]  # the expected score of a similar fault; up to 1, it is lost among good cycles

    @property
    def clearance(self) -> float:
        return max(self.clearances)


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

    def rule_for(self, deviation: Floats, cycles: int = 1) -> DerivedRule:
        """Makes the rule for the mean deviation of that many cycles. Each limit is at least halfway to it."""
        fault, weights = deviation / self._spread, np.zeros((3, len(deviation)))

        direction, scores, expected = self._filter.aim_at(fault[self._pattern], cycles)
        limit = float(_limits(scores[:, None], np.array([expected]), self._known, self._tuning)[0])
        limit = max(limit, expected / 2)
        weights[0, self._pattern] = direction / limit

        best, weight, by_stretch = self._by_stretch.clearest(self._stretches(fault[None])[0])
        sensor, stretch = divmod(best, len(_STRETCHES))
        weights[1, self._means][sensor :: self._sensors] = weight * _STRETCHES[stretch]

        best, weight, by_measure = self._by_measure.clearest(fault[self._measures])
        weights[2, self._measures][best] = weight
        return DerivedRule(
            Rule(self.usual, weights / self._spread), [expected / limit, by_stretch, by_measure]
        )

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

    def aim_at(self, fault: Floats, cycles: int) -> tuple[Floats, Floats, float]:
        """Returns the direction, each good cycle's score as if it were new, and a similar fault's score."""
        direction = fault - self._rows.T @ (self._solved @ fault)
        expected = float(direction @ fault) - self._by_noise / cycles
        return direction, self._rows @ direction / self._unexplained, expected


class _Columns:
    """Values of the good cycles, of which a rule watches the one that shows its fault best."""

    def __init__(self, values: Floats, known: int, tuning: Tuning) -> None:
        self._values, self._known, self._tuning = values, known, tuning
        self._spread = values.std(axis=0).clip(min=1)

    def clearest(self, fault: Floats) -> tuple[int, float, float]:
        """Returns the column in which the fault stands out most, its weight, and its clearance."""
        sides, sizes = np.sign(fault), np.abs(fault)
        columns = np.argsort(-sizes / self._spread, kind="stable")[: self._tuning.rule_candidates]
        limits = _limits(self._values[:, columns] * sides[columns], sizes[columns], self._known, self._tuning)
        best = int((sizes[columns] / limits).argmax())
        column = int(columns[best])
        limit = max(float(limits[best]), float(sizes[column]) / 2)
        return column, float(sides[column]) / limit, float(sizes[column]) / limit


def _limits(scores: Floats, expected: Floats, known: int, tuning: Tuning) -> Floats:
    """Sets each column's limit just beyond the good cycles.

    Passed cycles may hold faults that were missed too, so they cannot push a limit close to a clear fault.
    """
    spread = np.median(np.abs(scores), axis=0) / 0.6745
    if known:
        spread = np.maximum(spread, np.sqrt((scores[:known] ** 2).mean(axis=0)))
    by_spread = student_quantile(tuning.rule_tail, len(scores) - 1) * spread
    beyond_known = np.maximum(
        tuning.rule_margin * scores[:known].max(axis=0, initial=0), by_spread.clip(min=1)
    )
    beyond_all = np.maximum(
        tuning.rule_margin * np.quantile(scores, tuning.rule_quantile, axis=0), beyond_known
    )
    nearest = np.where(expected > beyond_known, np.maximum(beyond_known, 2 / 3 * expected), np.inf)
    limits: Floats = np.minimum(beyond_all, nearest)
    return limits
