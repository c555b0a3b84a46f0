"""What the fixed limits make of a cycle's verdict."""

from collections.abc import Sequence

from epagent import Detector
from epagent.ingest.cycles.curves import Curves
from epagent.ingest.limits.measuring import Finding
from epagent.monitor.verdicts import Judgement, Symptoms, judge_curves
from epagent.plugin.outputs import CycleVerdict, Deviation

CHECK = "limit"


def broke_a_limit(verdict: CycleVerdict | None) -> bool:
    return verdict is not None and verdict.deviation is not None and verdict.deviation.check == CHECK


def fails_a_limit(verdict: CycleVerdict) -> bool:
    """One is broken or could not be measured, which no lesson changes."""
    return broke_a_limit(verdict) or None in (verdict.measured or {}).values()


def objections(findings: Sequence[Finding]) -> str:
    """Empty if every limit is kept. The worst comes first."""
    worst_first = sorted(findings, key=lambda finding: -finding.score)
    return "; ".join(finding.reason for finding in worst_first if finding.outcome != "kept")


def judge_objected(findings: Sequence[Finding], detector: Detector | None, curves: Curves) -> Judgement:
    """For a cycle with a limit that is broken, or that cannot be measured."""
    reason, worst = objections(findings), max(findings, key=lambda finding: finding.score)
    learned = _without_a_trace(detector, curves) if detector else None
    if worst.outcome == "broken":
        deviation = Deviation(CHECK, worst.sensor, None, None)
        broken = [finding for finding in findings if finding.outcome == "broken"]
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


def _without_a_trace(detector: Detector, curves: Curves) -> Judgement:
    """The cycle stays out of the chart's window and the trends."""
    (steps, profiles), trends = detector.checkpoint(), detector.trends()
    profiles = profiles.copy()
    try:
        return judge_curves(detector, curves)
    finally:
        detector.restore(steps, profiles)
        detector.restore_trends(trends)
