"""Gives a station's part one verdict from each monitor, at once and whatever is wrong with it."""

import time

from epagent.ingest.cycles.ids import read_id
from epagent.ingest.paths import look_up
from epagent.ingest.settings import Field
from epagent.ingest.values import to_label
from epagent.monitor.pipeline import Pipeline
from epagent.monitor.refusals import Refusals
from epagent.plugin.outputs import CycleVerdict
from epagent.plugin.station.contract import Part, PartResult
from epagent.wording import counted

_WORST_FIRST = ("alarm", "invalid", "learning", "ok")


def judge_part(pipeline: Pipeline, refusals: Refusals, source: str, part: Part) -> PartResult:
    """Judges the part, and returns the worst of its verdicts and the highest of its scores."""
    if part.skipped:
        detail = f"the counter skipped {counted(part.skipped, 'part')} before {part.kept.trigger}"
        refusals.add(f"sources.{source}", "lost", f"{source}: {detail}", part.skipped)
    problem = part.problem or (
        "its deadline passed before it was judged" if time.monotonic() > part.due else ""
    )
    configured, verdicts = pipeline.config.monitors_of(source), list[CycleVerdict]()

    def label(field: Field | None) -> str:
        return "" if field is None else to_label(look_up(part.values, field)) or ""

    monitors = [
        pipeline.monitor(group, label(settings.machine))
        if label(settings.machine) or not settings.machine
        else None
        for group, settings in configured.items()
    ]
    counts = {monitor: monitor.record.cycles for monitor in monitors if monitor}
    refusals.latest = ""
    if not problem:
        pipeline.receive_record(source, part.values)
    elif len(counts) < len(monitors):
        detail = f"a part came from an unknown machine: {problem}"
        refusals.add(f"sources.{source}", "missing_field", f"{source}: {detail}")
    for monitor, count in counts.items():
        pipeline.touch(monitor)
        monitor.judge_waiting()
        if monitor.record.cycles == count:
            settings = monitor.settings
            why = problem or refusals.latest or "it has no readings for this monitor"
            monitor.judge_unusable(_id_of(part, settings.id_field), label(settings.recipe), why)
        assert monitor.record.last
        verdicts.append(monitor.record.last)
    results = [verdict.result for verdict in verdicts]
    if len(counts) < len(monitors):
        results.append("invalid")
    scores = [verdict.score for verdict in verdicts if verdict.score is not None]
    return PartResult(min(results, key=_WORST_FIRST.index), max(scores, default=None))


def _id_of(part: Part, field: Field | None) -> str:
    """The part's id, or empty to have one made up. A labelled part's values may hold the next part's id."""
    if field is None:
        return part.label
    return "" if part.label else read_id(look_up(part.values, field)) or ""
