"""The chart of the latest cycles' scores."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from epagent.plugin.outputs import CycleVerdict
from epagent.store.records import VerdictId
from epagent.web.charts.lines import as_json
from epagent.wording import counted, with_fault

_RESULTS = {"ok": "ok", "alarm": "alarmed", "learning": "learning", "invalid": "not judged"}


class ScoreChart(NamedTuple):
    """The chart of scores as JSON for the script, and a summary of it in words."""

    drawing: str
    summary: str


def score_chart(
    verdicts: Sequence[CycleVerdict], chosen: str = "", *, replayed: Mapping[str, int] | None = None
) -> ScoreChart:
    """Charts one monitor's verdicts, which come oldest first.

    For a report they may be a selection, and `replayed` counts all of its cycles by result.
    """
    if not verdicts:
        return ScoreChart("", "No cycles yet.")
    results: Counter[str] = Counter(replayed or (verdict.result for verdict in verdicts))
    kinds = ", ".join(f"{results[result]} {word}" for result, word in _RESULTS.items() if results[result])
    summary = f"{counted(results.total(), 'cycle')}: {kinds}."
    if scored := [verdict for verdict in verdicts if verdict.score is not None]:
        worst = max(scored, key=lambda verdict: verdict.score or 0)
        summary += f" The highest score is {worst.score:.2f}, at cycle {worst.cycle}; the limit is 1."
    # The cycles' numbers are their places on the axis, which keeps a zoom on the same cycles as more come.
    numbers = [VerdictId.parse(verdict.id).number for verdict in verdicts]
    if not replayed:  # the numbers in a restored history need not follow each other
        numbers = list(range(numbers[-1] - len(numbers) + 1, numbers[-1] + 1))
    drawing = {
        "kind": "scores",
        "monitor": None if replayed else verdicts[-1].monitor,
        "chosen": chosen,
        "numbers": numbers,
        "cycles": [
            (v.id, v.cycle, v.time, v.result, v.score and round(v.score, 3), _words(v), bool(v.notice))
            for v in verdicts
        ],
    }
    return ScoreChart(as_json(drawing), summary)


def _words(verdict: CycleVerdict) -> str:
    if verdict.notice:
        return f"Notice: {verdict.notice}"
    return with_fault(verdict.reason, verdict.fault) if verdict.result in ("alarm", "invalid") else ""
