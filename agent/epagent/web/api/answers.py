"""What each read-only route of the JSON API answers."""

import sqlite3
import time

from msgspec import UNSET
from msgspec.structs import replace

from epagent.clock import timestamp
from epagent.ingest.message import excerpt
from epagent.ingest.values import to_label
from epagent.plugin import Status
from epagent.store import history
from epagent.web import charts
from epagent.web.api import forms
from epagent.web.finding import Filters, Finder
from epagent.web.parameters import BadParameter, check_filters, check_monitor
from epagent.web.snapshot import Snapshot
from epagent.web.unknown_names import unknown_names
from epagent.wording import nearest


class Missing(Exception):
    """What was asked for is not stored."""


def verdicts(connection: sqlite3.Connection, now: Snapshot, query: forms.VerdictsQuery) -> forms.Verdicts:
    check_filters(now.config, query)
    page = Finder(connection, query, now.history_end).page(connection, query.limit, query.cursor)
    unknown = [] if page.found else [str(each) for each in unknown_names(connection, now.config, query)]
    return forms.Verdicts(page.verdicts, page.older or UNSET, unknown or UNSET)


def curves(connection: sqlite3.Connection, now: Snapshot, query: forms.CurvesQuery) -> forms.CycleCurves:
    check_monitor(now.config, query.monitor)
    found = Finder(connection, Filters(query.monitor, query.cycle), now.history_end).page(connection, 1).found
    entry = history.entry_at(connection, found[0].position) if found else None
    if entry is None:
        raise Missing(f"the history of {query.monitor} has no cycle {excerpt(query.cycle)}")
    recorded = charts.curves_of(connection, now.config, entry)
    if isinstance(recorded, str):
        raise Missing(recorded)
    settings = now.settings_of(query.monitor)
    axis, units = charts.axis_of(settings, recorded), charts.units_of(settings)
    sensors = [
        forms.Series(name, units[name], values)
        for name, values in zip(settings.sensors, recorded.values.T.tolist(), strict=True)
    ]
    if recorded.filled is not None:
        for series, marks in zip(sensors, recorded.filled.T, strict=True):
            series.filled = marks.nonzero()[0].tolist() or UNSET
    return forms.CycleCurves(entry.verdict, forms.Series(axis.name, axis.unit, axis.values.tolist()), sensors)


def status(now: Snapshot) -> Status:
    """A stalled pipeline cannot put its own fault into the status."""
    return replace(now.status, health=replace(now.status.health, fault=now.trouble))


def trends(connection: sqlite3.Connection, now: Snapshot, query: forms.TrendsQuery) -> forms.Trends:
    if query.monitor not in now.status.monitors:
        choice = nearest(query.monitor, now.status.monitors)
        raise BadParameter("monitor", f"there is no monitor {excerpt(query.monitor)}; {choice}")
    recipe = query.recipe and (to_label(query.recipe) or query.recipe)
    points = [
        forms.TrendPoint(
            timestamp(point.start),
            point.results,
            forms.Spread(*point.score) if point.score else None,
            {sensor: forms.Spread(*spread) for sensor, spread in point.levels.items()},
            {sensor: forms.Spread(*spread) for sensor, spread in point.peaks.items()},
        )
        for point in history.trend(connection, query.monitor, recipe, query.span, time.time())
    ]
    return forms.Trends(history.SPANS[query.span].step, points)
