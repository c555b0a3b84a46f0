"""/history.csv and /curves.csv: stored cycles for a spreadsheet. find.py has /find.csv."""

import difflib
import itertools
import math
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial

from aiohttp import web
from msgspec import Struct

from epagent.store import history
from epagent.web.api import payloads
from epagent.web.api import routes as api
from epagent.web.filters import BadParameter, Filters, Text, read_parameters, unknown_names
from epagent.web.site import Site
from epagent.web.spreadsheet import columns_as_csv, download_headers, take_excel_option, verdict_lines
from epagent.wording import counted


class _HistoryQuery(Struct, frozen=True):
    """The parameters of /history.csv."""

    name: Text | None = None


def routes(site: Site) -> list[web.RouteDef]:
    return [web.get("/history.csv", partial(_history, site)), web.get("/curves.csv", partial(_curves, site))]


async def _history(site: Site, request: web.Request) -> web.StreamResponse:
    """Sends all stored verdicts, or those of one monitor."""
    config = site.snapshot().config
    try:
        pairs, byte_order_mark = take_excel_option(request.query.items())
        name = read_parameters(_meant_for_us(pairs), _HistoryQuery).name
        unknown = await site.read(lambda connection: list(unknown_names(connection, config, Filters(name))))
        if unknown:  # an empty file would pass for a monitor that has judged nothing
            raise unknown[0]
    except BadParameter as error:
        raise web.HTTPBadRequest(text=f"{error}\n") from None
    response = web.StreamResponse(headers=download_headers("history"))
    with closing(await site.off_loop(site.connect)) as connection:
        verdicts = payloads.with_answers(connection, history.oldest_first(connection, history.Search(name)))
        lines = itertools.chain([byte_order_mark], verdict_lines(verdicts, config.limit_names(name)))
        await response.prepare(request)
        while text := await site.off_loop(lambda: "".join(itertools.islice(lines, 500))):
            await response.write(text.encode())
    return response


def _meant_for_us(pairs: Iterable[tuple[str, str]]) -> Iterator[tuple[str, str]]:
    """Leaves out parameters that look like no filter, as programs add those to get past a cache."""
    for key, text in pairs:
        meant = difflib.get_close_matches(key.lower(), ["name", *Filters.__struct_fields__], 1, 0.75)
        if meant in (["name"], ["monitor"]):
            yield "name" if key == "monitor" else key, text
        elif meant and text.strip():
            raise BadParameter(key, f"/history.csv takes only `name`; /find.csv can filter by `{meant[0]}`")


async def _curves(site: Site, request: web.Request) -> web.Response:
    """Sends one cycle's curves."""
    now = site.snapshot()

    def write(connection: sqlite3.Connection) -> web.Response:
        given, byte_order_mark = take_excel_option(request.query.items())
        pairs = [("monitor" if key == "name" else key, text) for key, text in given]
        cycle = api.curves(connection, now, read_parameters(pairs, payloads.CurvesQuery))
        headings, columns = zip(*_columns(connection, cycle), strict=True)
        return web.Response(
            body=(byte_order_mark + columns_as_csv(headings, columns)).encode(),
            headers=download_headers(f"{cycle.verdict.monitor}-{cycle.verdict.cycle}"),
        )

    try:
        return await site.read(write)
    except BadParameter as error:
        raise web.HTTPBadRequest(text=f"{error}\n") from None
    except api.Missing as error:
        raise web.HTTPNotFound(text=f"{error}\n") from None


def _columns(
    connection: sqlite3.Connection, cycle: payloads.CycleCurves
) -> Iterator[tuple[str, Sequence[float]]]:
    """Yields headings and values. Columns for filled-in values come last, so that the others never move."""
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
    for series, places in zip(cycle.sensors, filled.T, strict=True):
        if places.any():
            yield f"{series.name} filled in", places.astype(int).tolist()
