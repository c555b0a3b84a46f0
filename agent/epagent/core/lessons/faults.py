"""Applies the taught faults: gives the kernel their rules, and finds the one that an alarm resembles."""

import hashlib
import struct

import numpy as np
from numpy.typing import ArrayLike

from epagent.core.arrays import Floats
from epagent.core.checks.model import BadChecksum, Lessons, Recorded, Rule
from epagent.core.checks.reasons import AlarmReason, CheckFinding
from epagent.core.checks.scoring import Scoring
from epagent.core.checks.traits import Trait, by_row, part_edges
from epagent.core.lessons.naming import FaultNamer, clear_winner


def checksum(cycle: Recorded) -> bytes:
    digest = hashlib.sha256(np.ascontiguousarray(cycle.values, "<f8").data)
    digest.update(struct.pack("<d", cycle.duration))
    return digest.digest()[:12]


def glance(values: Floats) -> float:
    """A number that is made of three of a cycle's readings."""
    last = values.size - 1
    return float(values.item(last // 3) + 1.7 * values.item(last // 2) + 2.9 * values.item(last - last // 3))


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
        self.checksums = {each.checksum: each for each in lessons.checksums if not each.is_replaced}
        self._glances = {each.glance for each in self.checksums.values()}
        named: dict[str, list[Floats]] = {}
        for each in lessons.in_force:
            if each.name and not each.is_good:
                named.setdefault(each.name, []).append(each.deviation / scoring.spread)
        self._namer = FaultNamer(named, scoring.model.tuning) if named else None

    def answered_bad(self, cycle: ArrayLike, duration: float | None) -> BadChecksum | None:
        """Recognises a cycle that was answered as bad, by its exact values."""
        values = np.asarray(cycle, float)
        if glance(values) not in self._glances:
            return None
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
        name = clear_winner(
            names, [1 / max(score, 1e-9) for score in scores], self._scoring.model.tuning.name_lead
        )
        return name if name == self._namer.nearest(values) else None
