"""Gives a cycle its verdict, and counts it."""

from typing import NamedTuple

from msgspec import UNSET

from epagent import Detector
from epagent.clock import timestamp
from epagent.ingest.cycles.assembly import Cycle
from epagent.ingest.cycles.curves import Curves
from epagent.plugin.outputs import CycleVerdict, Deviation, Result
from epagent.store.records import MonitorRecord, VerdictId
from epagent.wording import counted


class Symptoms(NamedTuple):
    """What is wrong with a bad cycle, as labels by which the alarm tells one fault from another."""

    main: tuple[str, ...] = ()  # the limits that it broke, its worst sensor, and the fault that it resembles
    lesser: tuple[str, ...] = ()  # other sensors that are off
    severity: float = 0.0  # its highest score, by the limits or by the baseline

    @staticmethod
    def of_sensor(name: str | None) -> str:
        return "duration" if name is None else f"sensor {name}"

    @staticmethod
    def of_limit(name: str) -> str:
        return f"limit {name}"

    @staticmethod
    def of_fault(name: str) -> str:
        return f"fault {name}"


class Judgement(NamedTuple):
    result: Result
    reason: str
    score: float | None = None
    deviation: Deviation | None = None
    notice: str = ""
    fault: str | None = None
    symptoms: Symptoms = Symptoms()


def judge_curves(detector: Detector, curves: Curves) -> Judgement:
    found = detector.judge(curves.values, curves.duration, curves.filled)
    if not found.alarm:
        return Judgement("ok", "", found.score, notice=found.notice)
    deviation = Deviation(found.check, found.sensor, *(found.samples or (None, None)))
    main = Symptoms.of_sensor(found.sensor), *([Symptoms.of_fault(found.fault)] if found.fault else [])
    symptoms = Symptoms(main, tuple(map(Symptoms.of_sensor, found.also_off)), found.score)
    return Judgement("alarm", found.reason, found.score, deviation, fault=found.fault, symptoms=symptoms)


def conclude(monitor: str, record: MonitorRecord, cycle: Cycle, judgement: Judgement) -> CycleVerdict:
    result, reason, curves = judgement.result, judgement.reason, cycle.curves
    record.cycles += 1
    record.results[result] += 1
    record.recipe = cycle.recipe
    record.unjudged = f"cycle {cycle.id} could not be judged: {reason}" if result == "invalid" else ""
    filled = 0 if curves is None or curves.filled is None else int(curves.filled.sum())
    if filled:
        note = f"{counted(filled, 'missing value')} filled in"
        reason = f"{reason}; {note}" if reason else note
    findings = cycle.findings and cycle.findings_for(cycle.recipe)
    record.last = CycleVerdict(
        str(VerdictId.of(monitor, record.cycles, cycle.id, curves)),
        monitor,
        cycle.id,
        timestamp(),
        result,
        judgement.score,
        reason,
        cycle.recipe,
        filled,
        judgement.deviation,
        judgement.notice,
        judgement.fault,
        {finding.name: finding.value for finding in findings} if findings else UNSET,
    )
    return record.last
