"""The scripts and styles: those in static/, and the chart library from its own package."""

from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable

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
    """By their names under /static/."""
    own = files("epagent.web") / "static"
    library = files("chartkick") / "django" / "static" / "chartkick" / CHART_LIBRARY
    return {file.name: file for file in own.iterdir() if file.is_file()} | {CHART_LIBRARY: library}
