"""Reports slow change in words, once, and long before it alarms.

Each watched trait has a cumulative sum (Crosier's CUSUM) over the cycles that pass. A change beyond the
trait's allowance adds up; anything less drains away.
"""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.limits import wander
from epagent.core.checks.model import DURATION, Limits, Measure, Model, Reference, by_sensor
from epagent.core.checks.numpy_kernel import Sums, stretch
from epagent.core.checks.student import student_quantile
from epagent.core.checks.traits import PARTS, Trait, by_row
from epagent.core.checks.units import Units, amount
from epagent.core.tuning import Tuning

_WATCHED_MEASURES = (Measure.OFFSET, Measure.GAIN, Measure.ROUGHNESS)
_NEVER = 1e30


def allowances(
    traits: Floats, spread: Floats, reference: Reference, limits: Limits, tuning: Tuning
) -> Floats:
    """How far each watched trait may move without a notice, in spreads. The steps are not watched.

    `traits` has a row for each baseline cycle, in the order of recording.
    """
    (sensors, _), count = reference.gain_direction.shape, len(traits)
    rooms = np.full(len(spread), np.inf)
    rows, above = by_row(rooms, sensors), by_sensor(limits.above)
    rows[PARTS : 2 * PARTS] = (stretch(1 / reference.weight[0].T, PARTS)[0].T) * above[Measure.BUMP]
    for measure in _WATCHED_MEASURES:
        rows[2 * PARTS + measure - Measure.OFFSET] = above[measure]
    rooms[DURATION] = limits.above[DURATION]
    chance = tuning.notice_chance / np.isfinite(rooms).sum()
    unsure = student_quantile(chance, count - 1) / math.sqrt(count) + tuning.notice_least_change
    allowance: Floats = np.maximum(
        unsure * wander(traits, tuning), tuning.notice_trivial_share * rooms / spread
    )
    return allowance[PARTS * sensors :].clip(max=_NEVER)


class _StoredSums(msgspec.Struct, array_like=True):
    """The stored form of a DriftWatch."""

    totals: bytes
    ages: bytes
    reported: dict[int, str]


class DriftWatch:
    """Holds the cumulative sums that the kernel adds to, and turns them into notices.

    A sensor that has had a notice gets no other until the trait that caused it is back to normal.
    """

    def __init__(self, model: Model, spread: Floats) -> None:
        assert model.allowance is not None
        self._model, self._allowance = model, model.allowance.astype(np.float32)
        self._first = len(spread) - len(self._allowance)
        self._spread = spread[self._first :]
        count = len(model.sensors)
        self._sensor_of = np.append(np.arange(len(self._allowance) - 1) % count, count)
        self._reported: dict[int, str] = {}  # by watched trait, its notice
        totals, ages, allowance, lowest, highest = np.zeros((5, len(self._allowance)), np.float32)
        self._notice_at, cap = model.tuning.notice_at, self._allowance + model.tuning.notice_step
        self.sums = Sums(totals, ages, allowance, cap, lowest, highest, 2 * self._notice_at)
        self._set_bounds()

    @property
    def lasting(self) -> list[str]:
        """The notices whose change still lasts."""
        return list(dict.fromkeys(self._reported.values()))

    def notice(self, units: Units) -> str:
        """Returns the notice for a sum that crossed a bound. It is empty if a trait is back to normal."""
        totals, text = self.sums.totals, ""
        for at in [at for at in self._reported if totals[at] == 0]:
            del self._reported[at]
            same = self._sensor_of == self._sensor_of[at]
            totals[same] = self.sums.ages[same] = 0
        sizes = np.where(np.isfinite(self.sums.highest), np.abs(totals), 0)
        if sizes.max() > self._notice_at:
            # Other sensors that are well on their way show the same change.
            leads: dict[int, int] = {}
            for at in np.argsort(-sizes, kind="stable")[
                : np.count_nonzero(sizes > self._notice_at / 3)
            ].tolist():
                leads.setdefault(int(self._sensor_of[at]), at)
            text = self._describe(list(leads.values()), units)
            for at in leads.values():
                self._reported[at], totals[at] = text, math.copysign(self.sums.most, totals[at])
        self._set_bounds()
        return text

    def save(self) -> bytes:
        totals, ages = (array.astype("<f4").tobytes() for array in self.sums[:2])
        return msgspec.msgpack.encode(_StoredSums(totals, ages, self._reported))

    def restore(self, data: bytes) -> None:
        """Continues from what `save` returned. Empty data resets the sums."""
        self.sums.totals[:] = self.sums.ages[:] = 0
        self._reported = {}
        if data:
            stored = msgspec.msgpack.decode(data, type=_StoredSums)
            self.sums.totals[:] = np.frombuffer(stored.totals, "<f4")
            self.sums.ages[:] = np.frombuffer(stored.ages, "<f4")
            self._reported = stored.reported
        self._set_bounds()

    def _set_bounds(self) -> None:
        sums, reported = self.sums, list(self._reported)
        sums.allowance[:], sums.lowest[:], sums.highest[:] = self._allowance, 0, self._notice_at
        for at in reported:
            sums.allowance[at] /= 2  # so that a change that hovers at its allowance is reported only once
            sums.lowest[at] = np.finfo(np.float32).tiny
            sums.highest[self._sensor_of == self._sensor_of[at]] = np.inf

    def _describe(self, leads: Sequence[int], units: Units) -> str:
        at, names = leads[0], [*self._model.sensors, "the cycle's length"]
        total, age = float(self.sums.totals[at]), int(self.sums.ages[at])
        size = math.copysign(abs(total) / age + float(self._allowance[at]), total) * self._spread[at]
        trait = Trait.at(self._first + at, len(self._model.sensors))
        text = f"{self._change(trait, size, units)} over the last {age} cycles"
        if others := [names[self._sensor_of[other]] for other in leads[1:]]:
            text += f"; also changing: {', '.join(others)}"
        return text

    def _change(self, trait: Trait, size: float, units: Units) -> str:
        reference, way = self._model.reference, "risen" if size > 0 else "fallen"
        assert reference
        if trait.sensor is None:
            return f"the cycle's length has {way} by {amount(100 * abs(math.expm1(size)))}%"
        name, weight = self._model.sensors[trait.sensor], reference.weight[0, trait.sensor]
        if trait.part is not None:
            where = units.near((trait.part + 0.5) / PARTS)
            return f"{name} has {way} by {units.with_unit(amount(abs(size)), name)} {where}"
        if trait.measure == Measure.OFFSET:
            return f"{name} has {way} by {units.with_unit(amount(abs(size) / weight.mean()), name)}"
        if trait.measure == Measure.ROUGHNESS:
            return f"the noise of {name} has {way} by {amount(100 * abs(math.expm1(size)))}%"
        curve = reference.expected[0, trait.sensor]
        full = ((curve - curve.mean()) * weight * reference.gain_direction[trait.sensor]).mean()
        return f"the swing of {name} has {way} by {amount(100 * abs(size) / full)}%"
