"""The scripts that draw the charts, in the order in which they must run."""

from epagent.web.assets import CHART_LIBRARY

SCRIPTS = (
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
