"""Lets cycles pass that are like an unusual good cycle, and no others.

A sensor that fails a check is checked once more with the example's curve as the normal one. The room around
an example follows the baseline's, until two examples of one kind show that this kind scatters more.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.model import Limits, Measure, Recorded, by_sensor
from epagent.core.checks.numpy_kernel import Example, measures_against
from epagent.core.checks.scales import scales_of
from epagent.core.checks.scoring import MeasuredCycle, Scoring

_ON_CURVES = slice(Measure.CURVE, Measure.BUMP + 1)


@dataclass
class _Member:
    """An unusual good cycle, and what is needed to set the limits around it."""

    cycle: Recorded
    measured: MeasuredCycle
    from_baseline: Floats  # by sensor, the distance to the nearest baseline cycle
    fails_shape: bool
    slack: Floats  # by measure, the room for its own deviation
    scatter: Floats  # and for what its kind has shown
    example: Example | None = None  # None while it has to be made again


class Examples:
    """A detector's unusual good cycles: the accepted ones, and an old baseline's rare kinds."""

    def __init__(self, scoring: Scoring) -> None:
        self._scoring, self._reference, self._tuning = scoring, scoring.reference, scoring.model.tuning
        self._members: list[_Member] = []
        self._limits = limits = _limits_on_differences(scoring.limits, self._tuning.example_room)
        self._reach = limits.above.copy()  # the largest difference that passes
        by_sensor(self._reach)[_ON_CURVES] += by_sensor(limits.centre)[_ON_CURVES]
        self._unit = self._reference.weight[0] / by_sensor(self._reach)[Measure.CURVE, :, None].clip(
            max=1e300
        )

    @property
    def traits(self) -> list[Floats]:
        return [member.measured.traits for member in self._members]

    @property
    def cycles(self) -> list[Recorded]:
        return [member.cycle for member in self._members]

    def add(self, cycle: Recorded) -> None:
        self._join(self._member(cycle))

    def start_over(self, cycles: Sequence[Recorded]) -> None:
        """Replaces the examples, as if only these cycles had been added."""
        known, self._members = {id(member.cycle): member for member in self._members}, []
        for cycle in cycles:
            self._join(known.get(id(cycle)) or self._member(cycle))

    def _member(self, cycle: Recorded) -> _Member:
        measured = self._scoring.measure(cycle)
        own = self._difference(measured, self._reference.expected, self._scoring.limits.centre)
        apart = self.distances(measured.curves[0], self._scoring.model.curves)
        from_baseline = apart[overall(apart).argmin()]
        # With nothing else amiss, it can have alarmed only by its shape.
        fails_shape = self._scoring.fails_shape(measured.curves[0]) or measured.checks <= 1
        slack = self._tuning.example_own_share * own
        return _Member(cycle, measured, from_baseline, fails_shape, slack, np.zeros(len(own)))

    def _join(self, new: _Member) -> None:
        new.scatter, new.example = np.zeros(len(new.slack)), None
        for other, apart in self._nearest(new):
            scatter = self._scatter(new, other, apart)
            for member in (new, other):
                member.scatter, member.example = np.maximum(member.scatter, scatter), None
        self._members.append(new)

    def for_the_kernel(self) -> list[Example]:
        for member in self._members:
            member.example = member.example or self._example(member)
        return [member.example for member in self._members if member.example]

    def distances(self, curves: Floats, others: Floats) -> Floats:
        """By sensor, from one cycle's mean curves to those of each of the others."""
        gaps = others - curves
        distances: Floats = np.einsum("kst,st->ks", np.abs(gaps, out=gaps), self._unit).clip(max=1e100)
        return distances

    def _nearest(self, new: _Member) -> list[tuple[_Member, Floats]]:
        if not self._members:
            return []
        others = np.array([member.measured.curves[0] for member in self._members])
        apart = self.distances(new.measured.curves[0], others)
        nearest = np.argsort(overall(apart), kind="stable")[: self._tuning.example_neighbours]
        return [(self._members[at], apart[at]) for at in nearest]

    def _difference(self, measured: MeasuredCycle, curves: Floats, measures: Floats) -> Floats:
        """By measure, the size of a cycle's difference from other curves and measures."""
        sizes = measures_against(measured.curves, measured.measures - measures, curves, self._reference)
        out = by_sensor(np.abs(sizes, out=sizes))
        # One pair may agree in offset or gain by chance, where the next differs as much as the curves do.
        out[[Measure.OFFSET, Measure.GAIN]] = out[[Measure.OFFSET, Measure.GAIN]].clip(min=out[Measure.CURVE])
        return sizes

    def _scatter(self, one: _Member, other: _Member, apart: Floats) -> Floats:
        """By measure, the room that two examples ask for beyond the baseline's."""
        ratios = self._unexplained(one.measured, other.measured) / self._reach
        on_curves = by_sensor(ratios)[_ON_CURVES]
        beyond = np.zeros(len(ratios))
        if overall(apart) < min(overall(one.from_baseline), overall(other.from_baseline)):  # of one kind
            on_curves[:] = np.maximum(on_curves, np.median(on_curves))  # a noisier kind is so in all respects
            beyond = self._tuning.example_scatter_margin * (ratios - 1)
        else:
            erratic = apart < self._tuning.example_unrelated * np.minimum(
                one.from_baseline, other.from_baseline
            )
            by_sensor(beyond)[_ON_CURVES, erratic] = (
                self._tuning.example_unrelated_margin * on_curves[:, erratic] - 1
            )
        scatter: Floats = np.where(beyond > 0, self._reach, 0) * beyond.clip(min=0)
        return scatter

    def _unexplained(self, one: MeasuredCycle, other: MeasuredCycle) -> Floats:
        """How two cycles differ, apart from having more or less of one deviation, which is only drift."""
        normal, weight = self._reference.expected[0], self._reference.weight[0]
        shared = (one.curves[0] + other.curves[0] - 2 * normal) * weight
        gap = (one.curves[0] - other.curves[0]) * weight
        along = (gap * shared).sum(axis=1) / (shared**2).sum(axis=1).clip(min=1e-9)
        return self._difference(one, other.curves + along[:, None] * shared / weight, other.measures)

    def _example(self, member: _Member) -> Example:
        room, centre = np.maximum(member.slack, member.scatter), member.measured.measures.copy()
        by_sensor(centre)[_ON_CURVES] = by_sensor(self._limits.centre)[_ON_CURVES]
        limits = Limits(centre, self._limits.above + room, self._limits.below + room)
        # The difference of two cycles has twice the variance of one.
        shrink = 1 / math.sqrt(2) / (1 + by_sensor(room / self._reach)[Measure.CURVE])
        scales = scales_of(limits, self._scoring.sensitivity, self._scoring.off)
        return Example(member.measured.curves, scales, shrink if member.fails_shape else None)


def overall(distances: Floats) -> Floats:
    """Combines the distances of all sensors into one."""
    length: Floats = np.linalg.norm(distances, axis=-1)
    return length


def _limits_on_differences(limits: Limits, share: float) -> Limits:
    """Converts the baseline's limits for `measures_against`, and keeps this share of their width."""
    centre, above = limits.centre.copy(), limits.above.copy()
    typical, rooms = by_sensor(centre), by_sensor(above)
    typical[Measure.CURVE] = np.exp(typical[Measure.CURVE])
    rooms[Measure.CURVE] = typical[Measure.CURVE] * np.expm1(rooms[Measure.CURVE])
    typical[[Measure.OFFSET, Measure.GAIN]] = 0
    return Limits(centre, share * above, share * limits.below)
