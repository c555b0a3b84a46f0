"""What the charts show. templates/charts.html puts it in a page, and static/chart-*.js draw it."""

from epagent.web.charts.band import Band
from epagent.web.charts.curves import MOST_OVERLAID, CurveChart, cycle, overlay
from epagent.web.charts.scores import score_chart
from epagent.web.charts.stored import curves_of, stored_band, stored_cycle, stored_overlay

__all__ = [
    "MOST_OVERLAID",
    "Band",
    "CurveChart",
    "curves_of",
    "cycle",
    "overlay",
    "score_chart",
    "stored_band",
    "stored_cycle",
    "stored_overlay",
]
