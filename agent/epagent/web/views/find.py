"""/find and /find.csv: the stored cycles that pass some filters."""

import re
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, get_args

from aiohttp import web

from epagent.clock import timestamp
from epagent.plugin.outputs import Result
from epagent.store import history
from epagent.store.history import answers
from epagent.web import charts
from epagent.web.api.payloads import with_answers
from epagent.web.filters import (
    BadParameter,
    Cursor,
    Filters,
    check_filters,
    fault_names,
    read_parameters,
    searches,
    unknown_names,
)
from epagent.web.site import Site
from epagent.web.snapshot import Snapshot
from epagent.web.spreadsheet import download_headers, take_excel_option, verdict_lines

_LISTED = 50
_WITHOUT_ZONE = re.compile(r"[\d-]+T[\d:.]+")


class _FindQuery(Filters, frozen=True):
    """The filters, and the page of results to show."""

    cursor: Cursor | None = None


def routes(site: Site) -> list[web.RouteDef]:
    async def page(request: web.Request) -> web.StreamResponse:
        now = site.snapshot()
        try:
            query, problem = _query(request.query.items(), now), ""
        except BadParameter as error:
            query = None
            problem = f"Nothing was searched. {error.problem[0].upper()}{error.problem[1:]} ({error.name})."
        values = await site.read(lambda connection: _gather(connection, now, query))
        given = {key: text.strip() for key, text in request.query.items() if text.strip() and key != "cursor"}
        if "monitor" in given:  # as in the API
            given["name"] = given.pop("monitor")
        response = await site.page(
            request, "find", given=given, times=_times(request), problem=problem, **values
        )
        response.set_status(400 if problem else 200)
        return response

    async def listing(request: web.Request) -> web.StreamResponse:
        now = site.snapshot()
        try:
            pairs, byte_order_mark = take_excel_option(request.query.items())
            query = _query(pairs, now)
        except BadParameter as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        wanted = await site.read(lambda connection: searches(connection, query))
        limits, before = now.config.limit_names(query.monitor), None

        def next_lines(connection: sqlite3.Connection) -> tuple[bytes, int | None]:
            found = history.page(connection, wanted, _LISTED, before, now.history_end)
            heading, *lines = verdict_lines(with_answers(connection, found.verdicts), limits)
            start = byte_order_mark + heading if before is None else ""
            return "".join([start, *lines]).encode(), found.older

        response = web.StreamResponse(headers=download_headers("cycles"))
        while True:
            data, before = await site.read(next_lines)
            await response.prepare(request)
            await response.write(data)
            if before is None:
                return response

    return [web.get("/find", page), web.get("/find.csv", listing)]


def _query(pairs: Iterable[tuple[str, str]], now: Snapshot) -> _FindQuery:
    query = read_parameters(_as_in_api(pairs), _FindQuery)
    check_filters(now.config, query)
    return query


def _as_in_api(pairs: Iterable[tuple[str, str]]) -> Iterator[tuple[str, str]]:
    for key, text in pairs:
        if key in ("since", "until") and _WITHOUT_ZONE.fullmatch(text):  # without script, the form says UTC
            yield key, f"{text}Z"
        else:
            yield "monitor" if key == "name" else key, text


def _gather(connection: sqlite3.Connection, now: Snapshot, query: _FindQuery | None) -> dict[str, Any]:
    monitor = query.monitor if query else None
    found, elsewhere = history.Page([], None), False
    if query:
        found = history.page(connection, searches(connection, query), _LISTED, query.cursor, now.history_end)
        if query.cycle and not found.found:
            unfiltered = searches(connection, Filters(cycle=query.cycle))
            elsewhere = any(history.matching(connection, unfiltered, now.history_end))
    return {
        "query": query or _FindQuery(),
        "name": monitor if monitor in now.status.monitors else None,
        "monitors": sorted({*now.config.monitors, *now.status.monitors}),
        "results": get_args(Result),
        "recipes": history.recipes(connection, monitor),
        "faults": fault_names(connection, monitor),
        "answers": answers.of_verdicts(connection, (verdict.id for verdict in found.verdicts)),
        "verdicts": found.verdicts,
        "older": found.older,
        "elsewhere": elsewhere,
        "unknown": list(unknown_names(connection, now.config, query)) if query and not found.found else [],
        "oldest": None if found.found else history.oldest(connection),
        "most_overlaid": charts.MOST_OVERLAID,
    }


def _times(request: web.Request) -> dict[str, str]:
    """Returns the times in UTC. Each is read alone, so that the form keeps it if another field is wrong."""
    times = {}
    for key, text in _as_in_api(request.query.items()):
        if key in ("since", "until"):
            with suppress(BadParameter):
                if moment := getattr(read_parameters([(key, text)], Filters), key):
                    times[key] = timestamp(moment.timestamp())
    return times
