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


class Judgement(NamedTuple):
    result: Result
    reason: str
    score: float | None = None
    deviation: Deviation | None = None
    notice: str = ""
    fault: str | None = None


def judge_curves(detector: Detector, curves: Curves) -> Judgement:
    found = detector.judge(curves.values, curves.duration, curves.filled)
    if not found.alarm:
        return Judgement("ok", "", found.score, notice=found.notice)
    deviation = Deviation(found.check, found.sensor, *(found.samples or (None, None)))
    return Judgement("alarm", found.reason, found.score, deviation, fault=found.fault)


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
