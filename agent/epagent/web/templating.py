"""Fills the templates of the pages and of a replay's report. All text is escaped."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import Any, NamedTuple

import jinja2

from epagent.core.detector import NAME_LENGTH
from epagent.plugin.outputs import CycleVerdict
from epagent.web import charts
from epagent.web.snapshot import other_reasons
from epagent.wording import counted, with_fault

CHART_LIBRARY = "Chart.bundle.js"
# In the order in which they must run.
CHART_SCRIPTS = (
    CHART_LIBRARY,
    "chart-common.js",
    "chart-zoom.js",
    "chart-pen.js",
    "chart-plot.js",
    "chart-limits.js",
    "chart-scores.js",
    "chart-curves.js",
    "chart-trends.js",
    "chart-mount.js",
)


@cache
def assets() -> dict[str, Traversable]:
    """Returns the scripts and styles, by their names under /static/."""
    own = files("epagent.web") / "static"
    library = files("chartkick") / "django" / "static" / "chartkick" / CHART_LIBRARY
    return {file.name: file for file in own.iterdir() if file.is_file()} | {CHART_LIBRARY: library}


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("epagent.web"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        chart_scripts=CHART_SCRIPTS,
        counted=counted,
        longest_fault_name=NAME_LENGTH,
        other_reasons=other_reasons,
        score_chart=charts.score_chart,
        with_fault=with_fault,
    )
    environment.filters["clock"] = lambda time: f"{time[:10]} {time[11:19]} UTC"
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(f"{template}.html").render(**values)


class Chapter(NamedTuple):
    """One monitor's part of the report: a chart of its scores, and the curves of some cycles."""

    monitor: str
    verdicts: Sequence[CycleVerdict]  # for the chart of scores
    results: Mapping[str, int]  # of all its cycles
    cycles: Sequence[tuple[CycleVerdict, charts.CurveChart]]
    note: str


def report(agent: str, summary: Sequence[str], chapters: Sequence[Chapter], title: str = "Replay") -> str:
    """Returns a replay's report as one HTML file, which contains its styles and scripts and loads nothing."""
    style, script = _joined(("style.css", "charts.css")), _joined(CHART_SCRIPTS)
    policy = f"default-src 'none'; style-src {_hash(style)}; script-src {_hash(script)}; img-src data:"
    return render(
        "report",
        title=f"{title} for {agent}",
        summary=summary,
        chapters=chapters,
        style=style,
        script=script,
        policy=policy,
    )


def _joined(names: Sequence[str]) -> str:
    return "\n".join(assets()[name].read_text("utf-8") for name in names)


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
