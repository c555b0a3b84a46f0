"""Sorts cycles into groups that differ from the baseline in the same way.

Each sensor's roughness, each sensor's level and the duration are compared on their own, so that a large
deviation that two cycles share hides no other that only one has. In each of these aspects, two cycles are
alike if they are no further apart than two good cycles may be, or than half of the smaller deviation.
Every two cycles of a group are alike, so a slow drift cannot chain unlike ones together.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.model import DURATION, Recorded
from epagent.core.checks.scoring import Scoring
from epagent.core.checks.traits import PARTS, ROWS, by_row, in_spreads

NEAR_MISS = 0.8  # a cycle that passed with a score above this
_SHARE = 0.5  # of the smaller deviation


class Likeness:
    """`good` are the baseline's cycles, for a model that has not kept their traits."""

    def __init__(self, scoring: Scoring, good: Sequence[Recorded] = ()) -> None:
        self._scoring, traits = scoring, scoring.model.traits
        if traits is None:
            traits = np.array([scoring.measure(cycle).traits for cycle in good])
        self._centre = traits.mean(axis=0)
        self._weight = 1 / np.maximum(traits.std(axis=0), scoring.spread)
        usual = in_spreads(traits, self._centre, self._weight)
        # By aspect, squared. The difference of two cycles has twice the variance of one.
        self.room = np.array([2 * max((each**2).sum(axis=1).max(), 1) for each in _aspects(usual)])

    def deviation(self, cycle: Recorded) -> Floats:
        """Its size does not depend on the cycle's length."""
        return in_spreads(self._scoring.measure(cycle).traits, self._centre, self._weight)


def group(deviations: Sequence[Floats], room: Floats) -> list[list[int]]:
    """Positions in `deviations`. A cycle joins the group that it fits best, and moves no earlier cycle."""
    if not len(deviations):
        return []
    apart = _apart(np.array(deviations, float), room)
    groups: list[list[int]] = []
    furthest = np.full_like(apart, np.inf)  # from each group's members to each cycle
    for at, own in enumerate(apart):
        best = int(furthest[:, at].argmin())
        if furthest[best, at] <= 1:
            groups[best].append(at)
            np.maximum(furthest[best], own, out=furthest[best])
        else:
            furthest[len(groups)] = own
            groups.append([at])
    return groups


def _apart(deviations: Floats, room: Floats) -> Floats:
    """For every pair, by the aspect in which they differ most. Up to 1 is alike."""
    apart = np.zeros((len(deviations), len(deviations)))
    for aspect, least in zip(_aspects(deviations), room, strict=True):
        sizes = (aspect**2).sum(axis=1)
        allowed = np.maximum(_SHARE**2 * sizes, least)
        gaps = sizes[:, None] + sizes - 2 * aspect @ aspect.T
        np.maximum(apart, gaps / allowed, out=apart)
    both_ways: Floats = np.maximum(apart, apart.T)
    return both_ways


def _aspects(deviations: Floats) -> Iterator[Floats]:
    rows = by_row(deviations, (deviations.shape[1] - 1) // ROWS)
    for sensor in np.moveaxis(rows, -1, 0):
        yield np.ascontiguousarray(sensor[:, :PARTS])
        yield np.ascontiguousarray(sensor[:, PARTS:])
    yield deviations[:, DURATION:]
