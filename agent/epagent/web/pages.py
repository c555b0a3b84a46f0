"""Fills the templates. All text is escaped, and no page loads anything from elsewhere."""

from functools import cache
from typing import Any

import jinja2

from epagent.core.detector import NAME_LENGTH
from epagent.web import charts
from epagent.web.assets import CHART_SCRIPTS
from epagent.web.standing import other_reasons
from epagent.wording import counted, with_fault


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
