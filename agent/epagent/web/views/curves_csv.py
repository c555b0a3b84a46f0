"""One cycle's curves as CSV."""

import math
import sqlite3
from collections.abc import Iterator, Sequence

from aiohttp import web

from epagent.store import history
from epagent.web.api import forms, reading
from epagent.web.finding import BadParameter, read_parameters
from epagent.web.site import Site
from epagent.web.spreadsheet import columns_as_csv, download_headers, take_excel_option
from epagent.wording import counted


def routes(site: Site) -> list[web.RouteDef]:
    async def download(request: web.Request) -> web.Response:
        now = site.look()

        def write(connection: sqlite3.Connection) -> web.Response:
            given, byte_order_mark = take_excel_option(request.query.items())
            pairs = [("monitor" if key == "name" else key, text) for key, text in given]
            cycle = reading.curves(connection, now, read_parameters(pairs, forms.CurvesQuery))
            headings, columns = zip(*_columns(connection, cycle), strict=True)
            return web.Response(
                body=(byte_order_mark + columns_as_csv(headings, columns)).encode(),
                headers=download_headers(f"{cycle.verdict.monitor}-{cycle.verdict.cycle}"),
            )

        try:
            return await site.read(write)
        except BadParameter as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        except reading.Missing as error:
            raise web.HTTPNotFound(text=f"{error}\n") from None

    return [web.get("/curves.csv", download)]


def _columns(
    connection: sqlite3.Connection, cycle: forms.CycleCurves
) -> Iterator[tuple[str, Sequence[float]]]:
    """The marks of filled-in values come last and are numbers, so that programs read the file as before."""
    for series in (cycle.axis, *cycle.sensors):
        yield f"{series.name} ({series.unit})" if series.unit else series.name, series.values
    if not cycle.verdict.filled:
        return
    entry = history.find(connection, cycle.verdict.monitor, cycle.verdict.id)
    filled = entry.recording.curves.filled if entry and entry.recording else None
    if filled is None:
        heading = f"{counted(cycle.verdict.filled, 'value')} filled in (places not stored)"
        yield heading, [math.nan] * len(cycle.axis.values)
        return
    for series, marks in zip(cycle.sensors, filled.T, strict=True):
        if marks.any():
            yield f"{series.name} filled in", marks.astype(int).tolist()
