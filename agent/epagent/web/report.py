"""Writes a replay's report as one HTML file, which contains its styles and scripts and loads nothing."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from epagent.plugin.outputs import CycleVerdict
from epagent.web.charts import CurveChart
from epagent.web.templating import CHART_SCRIPTS, assets, render


class Chapter(NamedTuple):
    """One monitor's part of the report: a chart of its scores, and the curves of some cycles."""

    monitor: str
    verdicts: Sequence[CycleVerdict]  # for the chart of scores
    results: Mapping[str, int]  # of all its cycles
    cycles: Sequence[tuple[CycleVerdict, CurveChart]]
    note: str


def report(agent: str, summary: Sequence[str], chapters: Sequence[Chapter]) -> str:
    style, script = _joined(("style.css", "charts.css")), _joined(CHART_SCRIPTS)
    policy = f"default-src 'none'; style-src {_hash(style)}; script-src {_hash(script)}; img-src data:"
    return render(
        "report", agent=agent, summary=summary, chapters=chapters, style=style, script=script, policy=policy
    )


def _joined(names: Sequence[str]) -> str:
    return "\n".join(assets()[name].read_text("utf-8") for name in names)


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
