"""/curve.json: every value of one sensor's curve, for a thinned chart that is zoomed or read out.

With `first` and `last` it gives that stretch, thinned.
"""

import sqlite3

from aiohttp import web

from epagent.store import history
from epagent.web import charts
from epagent.web.charts.lines import MOST_POINTS, as_json, line_of
from epagent.web.site import Site, named_monitor


def routes(site: Site) -> list[web.RouteDef]:
    async def stretch(request: web.Request) -> web.Response:
        now, query = site.look(), request.query
        name = named_monitor(request, now)
        sensors = now.settings_of(name).sensors
        if query.get("sensor") not in sensors:
            raise web.HTTPNotFound(text="there is no such sensor\n")
        sensor, is_whole = sensors.index(query["sensor"]), not {"first", "last"} & set(query)
        try:
            first, last = (0, 0) if is_whole else (int(query.get("first", "")), int(query.get("last", "")))
        except ValueError:
            raise web.HTTPBadRequest(text="`first` and `last` must be the numbers of samples\n") from None

        def gather(connection: sqlite3.Connection) -> str:
            entry = history.find(connection, name, query.get("cycle", ""))
            curves = charts.curves_of(connection, now.config, entry) if entry else "There is no such cycle."
            if isinstance(curves, str):
                raise web.HTTPNotFound(text=f"{curves}\n")
            if not 0 <= first <= last < len(curves.values):
                raise web.HTTPBadRequest(text=f"the samples run from 0 to {len(curves.values) - 1}\n")
            if is_whole:
                return as_json(line_of(curves, sensor))
            return as_json(line_of(curves, sensor, MOST_POINTS, slice(first, last + 1)))

        return web.json_response(text=await site.read(gather))

    return [web.get("/curve.json", stretch)]
