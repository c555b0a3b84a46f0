"""Fills the templates. All text is escaped, and no page loads anything from elsewhere."""

import base64
import hashlib
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2

from epagent.core.arrays import Floats
from epagent.core.detector import NAME_LENGTH
from epagent.plugin.outputs import CycleVerdict
from epagent.web import charts
from epagent.wording import counted, with_fault


class CycleView(NamedTuple):
    verdict: CycleVerdict
    charts: list[charts.SensorChart]

    @classmethod
    def of(
        cls, verdict: CycleVerdict, sensors: Sequence[str], values: Floats | None, baseline: Sequence[Floats]
    ) -> "CycleView":
        return cls(
            verdict, [] if values is None else charts.sensor_charts(sensors, values, baseline, verdict)
        )


@cache
def _asset(name: str) -> str:
    return (files("epagent.web") / "static" / name).read_text("utf-8")


@cache
def content_policy() -> str:
    """Allows the page's own style and script, and nothing else."""
    style, script = (
        base64.b64encode(hashlib.sha256(_asset(n).encode()).digest()).decode()
        for n in ("style.css", "live.js")
    )
    return (
        f"default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; connect-src "
        "'self'; img-src data:"
    )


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
        asset=_asset,
        content_policy=content_policy,
        control_chart=charts.control_chart,
        chart_scripts=charts.SCRIPTS,
        counted=counted,
        longest_fault_name=NAME_LENGTH,
        score_chart=charts.score_chart,
        with_fault=with_fault,
    )
    environment.filters["clock"] = lambda time: f"{time[:10]} {time[11:19]} UTC"
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(f"{template}.html").render(**values)
