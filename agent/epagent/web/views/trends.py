"""/trends: one monitor's results and levels over a shift, a week or a month."""

import sqlite3
import time
from collections import Counter
from typing import Any

from aiohttp import web

from epagent.clock import timestamp
from epagent.monitor.units import units_of
from epagent.store import history
from epagent.web.charts.trends import trend_chart
from epagent.web.filters import Filters, unknown_names
from epagent.web.site import Site, named_monitor
from epagent.web.snapshot import Snapshot

_LISTED_EVENTS = 100


def routes(site: Site) -> list[web.RouteDef]:
    async def show(request: web.Request) -> web.Response:
        now, query = site.snapshot(), request.query
        name = named_monitor(request, now)
        span = next((span for span in history.SPANS if span == query.get("span", "shift")), None)
        if span is None:
            raise web.HTTPBadRequest(text=f"`span` must be one of {', '.join(history.SPANS)}\n")
        values = await site.read(
            lambda connection: gather(connection, now, name, span, query.get("recipe"), query.get("sensor"))
        )
        return await site.page(request, "trends", **values)

    return [web.get("/trends", show)]


def gather(
    connection: sqlite3.Connection,
    now: Snapshot,
    name: str,
    span: history.Span,
    recipe: str | None,
    sensor: str | None,
) -> dict[str, Any]:
    """Returns the template's values. A `recipe` of None is the latest cycle's, and an empty one is all."""
    until, length = time.time(), history.SPANS[span]
    since, recipes = until - length.seconds, history.recipes(connection, name)
    for unknown in unknown_names(connection, now.config, Filters(name, recipe=recipe or None)):
        raise web.HTTPNotFound(text=f"{unknown.problem}\n")
    if recipe is None:
        last = now.status.monitors[name].last
        recipe = last.recipe if last else ""
    points = history.trend(connection, name, recipe or None, span, until)
    events = history.marks(connection, name, recipe or None, since, until)
    # Levels of different recipes would show the order of the jobs, not wear.
    is_mixed = not recipe and len(recipes) > 1
    units = {} if is_mixed else units_of(now.settings_of(name))
    results: Counter[str] = Counter()
    for point in points:
        results.update(point.results)
    return {
        "name": name,
        "span": span,
        "recipe": recipe,
        "recipes": recipes,
        "is_mixed": is_mixed,
        "until": timestamp(),
        "results": results,
        "events": events[::-1][:_LISTED_EVENTS],
        "unlisted": max(len(events) - _LISTED_EVENTS, 0),
        "chart": trend_chart(points, events, units, until, length.step, sensor) if points else None,
    }
