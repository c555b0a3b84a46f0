"""Fills the templates, and finds the scripts and styles that they load. All text is escaped."""

from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import Any

import jinja2

from epagent.core.detector import NAME_LENGTH
from epagent.web import charts
from epagent.web.tile_state import other_reasons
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
