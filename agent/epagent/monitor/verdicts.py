"""Gives a cycle its verdict, by the baseline and the fixed limits, and counts it."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from msgspec import UNSET

from epagent import Detector
from epagent.clock import timestamp
from epagent.ingest.cycles.curves import Curves, Cycle
from epagent.ingest.limits import LimitFinding
from epagent.ingest.settings import Layout
from epagent.monitor.units import cycle_units
from epagent.plugin.outputs import CycleVerdict, Deviation, Result
from epagent.store.records import MonitorRecord, VerdictId
from epagent.wording import counted

_LIMIT_CHECK = "limit"


class Symptoms(NamedTuple):
    """What is wrong with a bad cycle, as labels by which the alarm tells one fault from another."""

    main: tuple[str, ...] = ()  # the limits that it broke, its worst sensor, and the fault that it resembles
    lesser: tuple[str, ...] = ()  # other sensors that are off
    severity: float = 0.0  # its highest score, by the limits or by the baseline

    @property
    def labels(self) -> list[str]:
        return sorted({*self.main, *self.lesser})

    @classmethod
    def of_verdict(cls, verdict: CycleVerdict) -> "Symptoms":
        """What a stored verdict shows. If it does not say which limits broke, all of them count."""
        deviation = verdict.deviation or Deviation("", None, None, None)
        main = [cls.of_sensor(deviation.sensor)]
        if verdict.fault:
            main.append(cls.of_fault(verdict.fault))
        if broke_a_limit(verdict):
            main += map(cls.of_limit, deviation.limits or verdict.measured or ())
        return cls(tuple(main), tuple(map(cls.of_sensor, deviation.also_off)), verdict.score or 1.0)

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
    """What judging a cycle found, before `conclude` makes a verdict of it."""

    result: Result
    reason: str
    score: float | None = None
    deviation: Deviation | None = None
    notice: str = ""
    fault: str | None = None
    symptoms: Symptoms = Symptoms()


def judge_curves(detector: Detector, curves: Curves, layout: Layout) -> Judgement:
    """Judges a cycle by its baseline. The reason is worded in the units and along the axis of `layout`."""
    found = detector.judge(
        curves.values, curves.duration, curves.filled, partial(cycle_units, layout, curves)
    )
    if not found.alarm:
        return Judgement("ok", "", found.score, notice=found.notice)
    first, last = found.samples or (None, None)
    size = None if found.size is None else float(f"{found.size:.6g}")
    deviation = Deviation(found.check, found.sensor, first, last, found.code, size, found.also_off)
    main = Symptoms.of_sensor(found.sensor), *([Symptoms.of_fault(found.fault)] if found.fault else [])
    symptoms = Symptoms(main, tuple(map(Symptoms.of_sensor, found.also_off)), found.score)
    return Judgement("alarm", found.reason, found.score, deviation, fault=found.fault, symptoms=symptoms)


def conclude(monitor: str, record: MonitorRecord, cycle: Cycle, judgement: Judgement) -> CycleVerdict:
    """Makes the cycle's verdict, and counts it in the monitor's record."""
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


def broke_a_limit(verdict: CycleVerdict) -> bool:
    return verdict.deviation is not None and verdict.deviation.check == _LIMIT_CHECK


def fails_a_limit(verdict: CycleVerdict) -> bool:
    """Whether a fixed limit is broken or could not be measured. No lesson changes that."""
    return broke_a_limit(verdict) or None in (verdict.measured or {}).values()


def objections(findings: Sequence[LimitFinding]) -> str:
    """Says which fixed limits the cycle does not keep, the worst first. It is empty if all are kept."""
    worst_first = sorted(findings, key=lambda finding: -finding.score)
    return "; ".join(finding.reason for finding in worst_first if finding.outcome != "kept")


def judge_objected(
    findings: Sequence[LimitFinding], detector: Detector | None, curves: Curves, layout: Layout
) -> Judgement:
    """Judges a cycle with a fixed limit that is broken, or that cannot be measured."""
    reason, worst = objections(findings), max(findings, key=lambda finding: finding.score)
    learned = _without_a_trace(detector, curves, layout) if detector else None
    if worst.outcome == "broken":
        broken = [finding for finding in findings if finding.outcome == "broken"]
        deviation = Deviation(
            _LIMIT_CHECK, worst.sensor, None, None, limits=tuple(each.name for each in broken)
        )
        by_baseline = learned.symptoms if learned else Symptoms()
        symptoms = Symptoms(
            (*(Symptoms.of_limit(finding.name) for finding in broken), *by_baseline.main),
            (*(Symptoms.of_sensor(finding.sensor) for finding in broken), *by_baseline.lesser),
            max(worst.score, by_baseline.severity),
        )
        fault = learned.fault if learned else None
        return Judgement("alarm", reason, worst.score, deviation, fault=fault, symptoms=symptoms)
    if learned and learned.result == "alarm":
        return learned._replace(reason=f"{learned.reason}; {reason}")
    return Judgement("invalid", reason)


def _without_a_trace(detector: Detector, curves: Curves, layout: Layout) -> Judgement:
    """Judges a cycle by the baseline, but keeps it out of the EP chart's window and the trends."""
    (steps, profiles), trends = detector.checkpoint(), detector.trends()
    profiles = profiles.copy()
    try:
        return judge_curves(detector, curves, layout)
    finally:
        detector.restore(steps, profiles)
        detector.restore_trends(trends)
