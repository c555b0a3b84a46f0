"""The taught faults that are in force: their rules for the kernel, and the words for an alarm."""

from collections.abc import Sequence

import numpy as np

from epagent.core.checks.model import Rule, Taught
from epagent.core.checks.reasons import Finding
from epagent.core.checks.scoring import Scoring
from epagent.core.checks.traits import Trait, by_row, part_edges
from epagent.core.lessons.names import Namer, clear_winner


class Faults:
    def __init__(self, scoring: Scoring, taught: Sequence[Taught]) -> None:
        self._scoring = scoring
        self.taught = [lesson for lesson in taught if not lesson.is_good]
        latest = {number: rule for lesson in taught for number, rule in lesson.rules.items()}
        self.rules: dict[int, Rule] = {fault.number: latest[fault.number] for fault in self.taught}
        self._fault_of_row: list[Taught] = []
        rows = []
        for fault in self.taught:
            rule = self.rules[fault.number]
            for weights in rule.weights[rule.weights.any(axis=1)]:
                rows.append(np.append(weights * scoring.spread, weights @ (scoring.centre - rule.usual)))
                self._fault_of_row.append(fault)
        self.rows = scoring.sensitivity * np.reshape(rows, (-1, len(scoring.centre) + 1))
        names = [fault.name for fault in self.taught if fault.name]
        deviations = [fault.deviation / scoring.spread for fault in self.taught if fault.name]
        self._namer = Namer(names, deviations, len(scoring.model.sensors)) if names else None

    def finding(self, length: int) -> Finding:
        """For a cycle of that length, which nothing but a rule has just found fault with."""
        tracer, sensors = self._scoring.tracer, self._scoring.model.sensors
        text = f"it is like the bad cycle of lesson {self._fault_of_row[tracer.rule].number}"
        shares = self.rows[tracer.rule, :-1] * tracer.values
        by_sensor = by_row(shares, len(sensors))
        sensor = int(by_sensor.sum(axis=0).argmax())
        if shares[-1] > by_sensor[:, sensor].sum():
            return Finding("taught", f"{text}, most of all in its length")
        row, name = int(by_sensor[:, sensor].argmax()), sensors[sensor]
        part = Trait.at(row * len(sensors) + sensor, len(sensors)).part
        if part is None or by_sensor[row, sensor] < by_sensor[:, sensor].sum() / 4:
            return Finding("taught", f"{text}, most of all in {name}", name, (0, length - 1))
        starts, ends = part_edges(length)
        first, last = int(starts[part]), int(ends[part]) - 1
        return Finding(
            "taught", f"{text}, most of all in {name} near sample {(first + last) // 2}", name, (first, last)
        )

    def name(self) -> str | None:
        """For the cycle that has just alarmed. A faint fault's signature can only confirm its rule."""
        values = self._scoring.tracer.values
        if self._namer is None:
            return None
        if not self._scoring.scorer.by_rule:
            return self._namer.name(values)
        scores = (self.rows[:, :-1] @ values + self.rows[:, -1]).tolist()
        names = [fault.name or "" for fault in self._fault_of_row]
        name = clear_winner(names, [1 / max(score, 1e-9) for score in scores])
        return name if name == self._namer.nearest(values) else None
