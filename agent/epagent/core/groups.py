"""Sorts cycles into groups that differ from the baseline in the same way.

Each sensor's roughness, each sensor's level and the duration are compared on their own, so that a large
deviation that two cycles share hides no other that only one has. In each of these aspects, two cycles are
alike if they are no further apart than two good cycles may be, or than half of the smaller deviation.
Every two cycles of a group are alike, so a slow drift cannot chain unlike ones together.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.model import DURATION, Measure, Recorded
from epagent.core.checks.scoring import Scoring
from epagent.core.checks.traits import PARTS, ROWS, Trait, by_row, finest_spreads, in_spreads
from epagent.core.checks.units import Units

_WORDS = {  # for less than usual, and for more
    Measure.OFFSET: ("is low", "is high"),
    Measure.GAIN: ("swings less than usual", "swings more than usual"),
    Measure.SPIKE: ("is smoother than usual", "has a spike"),
    Measure.BUMP: ("is smoother than usual", "has a bump"),
    Measure.ROUGHNESS: ("moves less than usual", "moves more than usual"),
    Measure.FLAT: ("stays at one value less than usual", "stays at one value for a long time"),
    Measure.TIMING: ("varies less in timing than usual", "is early or late"),
}


class Likeness:
    """Measures how cycles deviate from one baseline, and how far two may differ and still be alike.

    `good` are the baseline's cycles. They are needed only for a model that has not kept their traits.
    """

    def __init__(self, scoring: Scoring, good: Iterable[Recorded] = ()) -> None:
        self._scoring, traits = scoring, scoring.model.traits
        if traits is None:
            traits = np.array([scoring.measure(cycle).traits for cycle in good])
        finest = finest_spreads(scoring.model, scoring.limits).clip(max=1e100)
        self._centre, self._weight = traits.mean(axis=0), 1 / np.hypot(traits.std(axis=0, ddof=1), finest)
        usual = _each_against_the_rest(traits, finest)
        # The difference of two cycles has twice the variance of one.
        least = [2 * max((each**2).sum(axis=1).max(), 1) for each in _aspects(usual)]
        # A row for each aspect: the squared distance and the share of a deviation that count as alike.
        self.room = np.array([(each, scoring.model.tuning.group_share) for each in least])

    def deviation(self, cycle: Recorded) -> Floats:
        """The cycle's traits, in spreads from the baseline's. Every cycle has the same number of them."""
        return in_spreads(self._scoring.measure(cycle).traits, self._centre, self._weight)


def group(deviations: Sequence[Floats], room: Floats) -> list[list[int]]:
    """Returns the groups, as positions in `deviations`.

    Each cycle joins the group that it fits best, and moves no earlier cycle.
    """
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


def _each_against_the_rest(traits: Floats, finest: Floats) -> Floats:
    """Each good cycle's deviation from the others. Left in, it would look more typical than it is."""
    count, centred = len(traits), traits - traits.mean(axis=0)
    gaps = centred * count / (count - 1)
    variance = ((centred**2).sum(axis=0) - gaps * centred).clip(min=0) / (count - 2)
    deviations: Floats = gaps / np.sqrt(variance + finest**2)
    return deviations


def _apart(deviations: Floats, room: Floats) -> Floats:
    """The distance of every pair, in the aspect in which they differ most. Up to 1 is alike."""
    apart = np.zeros((len(deviations), len(deviations)))
    for aspect, (least, share) in zip(_aspects(deviations), room, strict=True):
        sizes = (aspect**2).sum(axis=1)
        allowed = np.maximum(share**2 * sizes, least)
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


def spanning(deviations: Sequence[Floats], count: int) -> list[int]:
    """Picks the most typical cycle, and then each time the one least like those picked, to show odd ones."""
    rows = np.array(deviations, float)
    chosen = [int(((rows - np.median(rows, axis=0)) ** 2).sum(axis=1).argmin())]
    nearest = np.full(len(rows), np.inf)
    while len(chosen) < min(count, len(rows)):
        np.minimum(nearest, ((rows - rows[chosen[-1]]) ** 2).sum(axis=1), out=nearest)
        nearest[chosen[-1]] = -1
        chosen.append(int(nearest.argmax()))
    return chosen


def describe(deviations: Sequence[Floats], sensors: Sequence[str], units: Units) -> tuple[str, str | None]:
    """Returns the largest deviation that the cycles share, in words, and its sensor."""
    shared = np.median(deviations, axis=0)
    at = int(np.abs(shared).argmax())
    trait, is_more = Trait.at(at, len(sensors)), bool(shared[at] > 0)
    if trait.sensor is None:
        return f"the cycle is {'long' if is_more else 'short'}", None
    if trait.part is None:
        assert trait.measure
        words = _WORDS[trait.measure][is_more]
    else:
        words = _WORDS[Measure.ROUGHNESS if trait.is_step else Measure.OFFSET][is_more]
        words += f" {units.near((trait.part + 0.5) / PARTS)}"
    return f"{sensors[trait.sensor]} {words}", sensors[trait.sensor]
