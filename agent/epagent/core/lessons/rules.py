"""Turns one bad cycle into a rule that catches similar cycles.

A rule has up to three parts. A matched filter looks for the fault's whole pattern, in the directions in which
good cycles vary least. The stretch of a curve that showed the fault best gets a limit of its own. So does
the measure that showed it best, for faults whose pattern is never the same twice.
"""

from typing import NamedTuple

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.model import Rule
from epagent.core.checks.student import student_quantile
from epagent.core.checks.traits import PARTS
from epagent.core.tuning import Tuning

# Each row adds up the parts of one stretch of a curve.
_STRETCHES = np.array(
    [
        np.roll(np.arange(PARTS) < width, start) / width**0.5
        for width in (1, 2, 4, 8)
        for start in range(PARTS - width + 1)
    ]
)


class GoodCycles(NamedTuple):
    """The traits of the good cycles that a fault is told apart from, with a row for each cycle."""

    known: Floats  # the baseline's, and those that were accepted
    passed: Floats  # recent ones, among which there may be faults that were missed too
    finest: Floats  # the least spread of each trait
    sensors: int

    @property
    def all(self) -> Floats:
        return np.vstack([self.known, self.passed])


class DerivedRule(NamedTuple):
    """A fault's rule, and how clearly it tells the fault from good cycles."""

    rule: Rule
    clearance: float  # the expected score of a similar fault; up to 1, it is lost among good cycles


def scores_by(rule: Rule, traits: Floats) -> Floats:
    scores: Floats = ((traits - rule.usual) @ rule.weights.T).max(axis=-1)
    return scores


def rule_for_cycle(traits: Floats, goods: GoodCycles, tuning: Tuning) -> DerivedRule:
    """Makes the rule for a bad cycle. Passed cycles count as good, unless most have the fault too."""
    derived = rule_for(traits - np.median(goods.all, axis=0), goods, tuning)
    if derived.clearance <= 1 and len(goods.passed) and len(goods.known) > 1:
        only_known = goods._replace(passed=goods.passed[:0])
        by_known = rule_for(traits - np.median(goods.known, axis=0), only_known, tuning)
        if by_known.clearance > 1 and np.median(scores_by(by_known.rule, goods.passed)) > 1:
            return by_known
    return derived


def rule_for(deviation: Floats, goods: GoodCycles, tuning: Tuning) -> DerivedRule:
    """Makes the rule for a fault's deviation. Each of its limits is at least halfway to the fault."""
    rows = goods.all
    usual = np.median(rows, axis=0)
    rows -= usual
    spread = np.hypot(np.linalg.norm(rows.clip(-1e100, 1e100), axis=0) / len(rows) ** 0.5, goods.finest)
    rows, fault, known = rows / spread, deviation / spread, len(goods.known)
    weights, by_part = np.zeros((3, len(usual))), 2 * PARTS * goods.sensors

    pattern = np.append(np.arange(by_part), -1)  # with the duration
    direction, scores, expected = _matched_filter(rows[:, pattern], fault[pattern], tuning)
    limit = max(float(_limits(scores[:, None], np.array([expected]), known, tuning)[0]), expected / 2)
    weights[0, pattern], clearances = direction / limit, [expected / limit]

    means, measures = slice(by_part // 2, by_part), slice(by_part, None)
    stretches = (
        np.vstack([fault, rows])[:, means].reshape(-1, PARTS, goods.sensors).swapaxes(1, 2)
    ) @ _STRETCHES.T
    best, weight, clearance = _clearest(stretches.reshape(len(stretches), -1), known, tuning)
    sensor, stretch = divmod(best, len(_STRETCHES))
    weights[1, means][sensor :: goods.sensors] = weight * _STRETCHES[stretch]
    clearances.append(clearance)

    best, weight, clearance = _clearest(np.vstack([fault, rows])[:, measures], known, tuning)
    weights[2, by_part + best] = weight
    clearances.append(clearance)
    return DerivedRule(Rule(usual, weights / spread), max(clearances))


def _clearest(values: Floats, known: int, tuning: Tuning) -> tuple[int, float, float]:
    """The column in which the first row stands out most from the others, its weight, and its clearance."""
    sides, sizes = np.sign(values[0]), np.abs(values[0])
    columns = np.argsort(-sizes / values[1:].std(axis=0).clip(min=1), kind="stable")[: tuning.rule_candidates]
    limits = _limits(values[1:, columns] * sides[columns], sizes[columns], known, tuning)
    best = int((sizes[columns] / limits).argmax())
    column = int(columns[best])
    limit = max(float(limits[best]), float(sizes[column]) / 2)
    return column, float(sides[column]) / limit, float(sizes[column]) / limit


def _matched_filter(rows: Floats, fault: Floats, tuning: Tuning) -> tuple[Floats, Floats, float]:
    """Returns the direction, each good cycle's score as if it were new, and a similar fault's score."""
    ridge = tuning.rule_shrinkage * len(rows)
    inverse = np.linalg.inv(rows @ rows.T + ridge * np.eye(len(rows)))
    direction = fault - rows.T @ (inverse @ (rows @ fault))
    unexplained = ridge * np.diag(inverse)
    # The fault's own noise adds to its own score what a good cycle's noise would add to that one's.
    by_noise = float(np.median(ridge * (1 - unexplained) / unexplained))
    return direction, rows @ direction / unexplained, float(direction @ fault) - by_noise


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
