"""One cycle's curves as CSV."""

import sqlite3

from aiohttp import web

from epagent.web.api import answers, forms
from epagent.web.parameters import BadParameter, read_parameters
from epagent.web.site import Site
from epagent.web.spreadsheet import columns_as_csv, download_headers


def routes(site: Site) -> list[web.RouteDef]:
    async def download(request: web.Request) -> web.Response:
        now = site.look()
        pairs = [("monitor" if key == "name" else key, text) for key, text in request.query.items()]

        def write(connection: sqlite3.Connection) -> web.Response:
            cycle = answers.curves(connection, now, read_parameters(pairs, forms.CurvesQuery))
            columns = [cycle.axis, *cycle.sensors]
            headings = [f"{each.name} ({each.unit})" if each.unit else each.name for each in columns]
            return web.Response(
                body=columns_as_csv(headings, [each.values for each in columns]).encode(),
                headers=download_headers(f"{cycle.verdict.monitor}-{cycle.verdict.cycle}"),
            )

        try:
            return await site.read(write)
        except BadParameter as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        except answers.Missing as error:
            raise web.HTTPNotFound(text=f"{error}\n") from None

    return [web.get("/curves.csv", download)]
