"""Applies the taught faults: gives the kernel their rules, and finds the one that an alarm resembles."""

import hashlib
import struct
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from epagent.core.arrays import Floats
from epagent.core.checks.model import BadChecksum, Lessons, Recorded, Rule
from epagent.core.checks.reasons import AlarmReason, CheckFinding
from epagent.core.checks.scoring import Scoring
from epagent.core.checks.traits import PARTS, Trait, by_row, part_edges
from epagent.core.tuning import Tuning


def signature(deviation: Floats, sensors: int) -> Floats:
    """Where a cycle is off and by what order of size, which repeats better than the values of a crash do."""
    sizes = np.arcsinh(np.maximum(np.abs(deviation) - 1, 0) / 3)
    measures = slice(2 * PARTS * sensors, None)
    return np.concatenate([sizes, 2 * np.copysign(sizes[measures], deviation[measures])])


class FaultNamer:
    """Finds the named fault whose signature is nearest to a cycle's."""

    def __init__(
        self, names: Sequence[str], deviations: Sequence[Floats], sensors: int, tuning: Tuning
    ) -> None:
        """Each fault's deviation is in spreads."""
        self._names, self._sensors, self._tuning = names, sensors, tuning
        self._signatures = np.array([signature(deviation, sensors) for deviation in deviations])
        self._sizes = np.linalg.norm(self._signatures, axis=1).clip(min=1e-9)

    def name(self, deviation: Floats) -> str | None:
        apart = self._distances(deviation)
        if apart.min() < self._tuning.name_within:
            return clear_winner(self._names, apart.tolist(), self._tuning)
        return None

    def nearest(self, deviation: Floats) -> str:
        return self._names[int(self._distances(deviation).argmin())]

    def _distances(self, deviation: Floats) -> Floats:
        own = signature(deviation, self._sensors)
        sizes = self._sizes.clip(min=np.linalg.norm(own))
        apart: Floats = np.linalg.norm(self._signatures - own, axis=1) / sizes
        return apart


def clear_winner(names: Sequence[str], distances: Sequence[float], tuning: Tuning) -> str | None:
    """The nearest name, unless another name is nearly as near."""
    nearest, name = min(zip(distances, names, strict=True))
    rivals = [distance for distance, other in zip(distances, names, strict=True) if other != name]
    return name if all(distance > tuning.name_lead * nearest for distance in rivals) else None


def checksum(cycle: Recorded) -> bytes:
    digest = hashlib.sha256(np.ascontiguousarray(cycle.values, "<f8").data)
    digest.update(struct.pack("<d", cycle.duration))
    return digest.digest()[:12]


class Faults:
    """The taught faults in force. `rows` are their rules in the form that the kernel takes."""

    def __init__(self, scoring: Scoring, lessons: Lessons) -> None:
        self._scoring = scoring
        self._rule_of_row: list[Rule] = []
        rows = []
        for rule in lessons.rules:
            for weights in rule.weights[rule.weights.any(axis=1)]:
                rows.append(np.append(weights * scoring.spread, weights @ (scoring.centre - rule.usual)))
                self._rule_of_row.append(rule)
        self.rows = scoring.sensitivity * np.reshape(rows, (-1, len(scoring.centre) + 1))
        self.checksums = {each.checksum: each for each in lessons.checksums}
        named = [each for each in lessons.in_force if each.name and not each.is_good]
        names = [fault.name or "" for fault in named]
        deviations = [fault.deviation / scoring.spread for fault in named]
        self._namer = (
            FaultNamer(names, deviations, len(scoring.model.sensors), scoring.model.tuning) if names else None
        )

    def answered_bad(self, cycle: ArrayLike, duration: float | None) -> BadChecksum | None:
        """Recognises a cycle that was answered as bad, by its exact values."""
        values = np.asarray(cycle, float)
        return self.checksums.get(checksum(Recorded(values, duration or len(values))))

    def explain(self, length: int) -> AlarmReason:
        """Says why a cycle of that length has just alarmed, when only a taught rule failed."""
        tracer, sensors = self._scoring.tracer, self._scoring.model.sensors
        found = CheckFinding("taught", "lesson", lesson=self._rule_of_row[tracer.rule].number)
        shares = self.rows[tracer.rule, :-1] * tracer.values
        by_sensor = by_row(shares, len(sensors))
        sensor = int(by_sensor.sum(axis=0).argmax())
        if shares[-1] > by_sensor[:, sensor].sum():
            return AlarmReason([found])
        row, name = int(by_sensor[:, sensor].argmax()), sensors[sensor]
        part = Trait.at(row * len(sensors) + sensor, len(sensors)).part
        if part is None or by_sensor[row, sensor] < by_sensor[:, sensor].sum() / 4:
            return AlarmReason([found._replace(sensor=name, samples=(0, length - 1))])
        starts, ends = part_edges(length)
        samples = int(starts[part]), int(ends[part]) - 1
        return AlarmReason([found._replace(code="lesson_local", sensor=name, samples=samples)])

    def name(self) -> str | None:
        """Names the fault of the cycle that has just alarmed, if one clearly fits.

        Where only a rule failed, the fault is faint, and its signature can only confirm that rule.
        """
        values = self._scoring.tracer.values
        if self._namer is None:
            return None
        if not self._scoring.scorer.by_rule:
            return self._namer.name(values)
        scores = (self.rows[:, :-1] @ values + self.rows[:, -1]).tolist()
        names = [rule.name or "" for rule in self._rule_of_row]
        name = clear_winner(names, [1 / max(score, 1e-9) for score in scores], self._scoring.model.tuning)
        return name if name == self._namer.nearest(values) else None
