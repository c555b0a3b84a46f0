"""The routes under /api/v1. Reading needs no password. Every change is a POST to /api/v1/command."""

import asyncio
import sqlite3
import time
from collections.abc import Callable
from functools import cache, partial
from typing import TypeVar

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from msgspec import UNSET
from msgspec.structs import replace

from epagent.clock import timestamp
from epagent.commands.replies import Refused, refusal
from epagent.commands.request import check_transport, parse_request
from epagent.ingest.message import excerpt
from epagent.ingest.values import to_label
from epagent.monitor.units import axis_of, units_of
from epagent.plugin import Status
from epagent.store import history
from epagent.web import charts
from epagent.web.api import openapi, payloads
from epagent.web.auth import read_body
from epagent.web.filters import (
    BadParameter,
    Filters,
    check_filters,
    check_monitor,
    read_parameters,
    searches,
    unknown_names,
)
from epagent.web.site import Site
from epagent.web.snapshot import Snapshot
from epagent.wording import nearest

MAX_COMMAND_BYTES = 8 * 2**20  # enough for the most results that `answer` takes
_REPLY_SECONDS = 120.0
# By a refusal's code. All other refusals get 409.
_HTTP_STATUS = {
    "unreadable": 400,
    "not_allowed": 403,
    "internal_error": 500,
    "unavailable": 503,
    "queued": 504,
}

Q = TypeVar("Q", bound=msgspec.Struct)


class Missing(Exception):
    """Raised when the cycle or the curves that were asked for are not stored."""


class _Outcome(msgspec.Struct):
    """The part of a reply that decides the HTTP status."""

    ok: bool
    code: str = ""


def verdicts(
    connection: sqlite3.Connection, now: Snapshot, query: payloads.VerdictsQuery
) -> payloads.Verdicts:
    check_filters(now.config, query)
    page = history.page(connection, searches(connection, query), query.limit, query.cursor, now.history_end)
    unknown = [] if page.found else [str(each) for each in unknown_names(connection, now.config, query)]
    found = list(payloads.with_answers(connection, page.verdicts))
    return payloads.Verdicts(found, page.older or UNSET, unknown or UNSET)


def curves(
    connection: sqlite3.Connection, now: Snapshot, query: payloads.CurvesQuery
) -> payloads.CycleCurves:
    check_monitor(now.config, query.monitor)
    wanted = searches(connection, Filters(query.monitor, query.cycle))
    found = next(history.matching(connection, wanted, now.history_end), None)
    entry = history.entry_at(connection, found.position) if found else None
    if entry is None:
        raise Missing(f"the history of {query.monitor} has no cycle {excerpt(query.cycle)}")
    recorded = charts.curves_of(connection, now.config, entry)
    if isinstance(recorded, str):
        raise Missing(recorded)
    settings = now.settings_of(query.monitor)
    axis, units = axis_of(settings, recorded), units_of(settings)
    sensors = [
        payloads.Series(name, units[name], values)
        for name, values in zip(settings.sensors, recorded.values.T.tolist(), strict=True)
    ]
    if recorded.filled is not None:
        for series, filled in zip(sensors, recorded.filled.T, strict=True):
            series.filled = filled.nonzero()[0].tolist() or UNSET
    (verdict,) = payloads.with_answers(connection, [entry.verdict])
    return payloads.CycleCurves(verdict, payloads.Series(axis.name, axis.unit, axis.values.tolist()), sensors)


def status(now: Snapshot) -> Status:
    """Returns the status. A stalled pipeline cannot report that itself, so it is added here."""
    return replace(now.status, health=replace(now.status.health, fault=now.trouble))


def trends(connection: sqlite3.Connection, now: Snapshot, query: payloads.TrendsQuery) -> payloads.Trends:
    if query.monitor not in now.status.monitors:
        choice = nearest(query.monitor, now.status.monitors)
        raise BadParameter("monitor", f"there is no monitor {excerpt(query.monitor)}; {choice}")
    recipe = query.recipe and (to_label(query.recipe) or query.recipe)
    points = [
        payloads.TrendPoint(
            timestamp(point.start),
            point.results,
            payloads.Spread(*point.score) if point.score else None,
            {sensor: payloads.Spread(*spread) for sensor, spread in point.levels.items()},
            {sensor: payloads.Spread(*spread) for sensor, spread in point.peaks.items()},
        )
        for point in history.trend(connection, query.monitor, recipe, query.span, time.time())
    ]
    return payloads.Trends(history.SPANS[query.span].step, points)


def routes(site: Site) -> list[web.RouteDef]:
    def from_history(kind: type[Q], answer: Callable[[sqlite3.Connection, Snapshot, Q], object]) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            query, now = read_parameters(request.query.items(), kind), site.snapshot()
            return _json(
                await site.read(lambda connection: msgspec.json.encode(answer(connection, now, query)))
            )

        return handle

    async def show_status(request: web.Request) -> web.Response:
        read_parameters(request.query.items(), payloads.NoParameters)
        return _json(msgspec.json.encode(status(site.snapshot())))

    async def schema(_request: web.Request) -> web.Response:
        return _json(await asyncio.to_thread(_schema))

    handlers = {
        "verdicts": from_history(payloads.VerdictsQuery, verdicts),
        "curves": from_history(payloads.CurvesQuery, curves),
        "trends": from_history(payloads.TrendsQuery, trends),
        "status": show_status,
        "openapi.json": schema,
    }
    reading = [web.get(f"/api/v1/{name}", _with_problems(handler)) for name, handler in handlers.items()]
    return [*reading, web.post("/api/v1/command", partial(_command, site))]


async def _command(site: Site, request: web.Request) -> web.Response:
    actor = site.gate.actor(request)
    try:
        asked = parse_request(await read_body(request, MAX_COMMAND_BYTES))
        check_transport(asked, "http")
        asked.by = actor.name or asked.by
        async with asyncio.timeout(_REPLY_SECONDS):
            reply = await site.command(msgspec.json.encode(asked), actor.origin)
    except Refused as error:
        reply = msgspec.json.encode(refusal(error))
    except TimeoutError:
        late = Refused("queued", "no reply yet; the command may still be carried out, so see /actions")
        reply = msgspec.json.encode(refusal(late))
    outcome = msgspec.json.decode(reply, type=_Outcome)
    return _json(reply, 200 if outcome.ok else _HTTP_STATUS.get(outcome.code, 409))


def _with_problems(handler: Handler) -> Handler:
    async def handle(request: web.Request) -> web.StreamResponse:
        try:
            return await handler(request)
        except BadParameter as error:
            return _problem(400, str(error), error.name)
        except Missing as error:
            return _problem(404, str(error))
        except sqlite3.Error as error:
            return _problem(503, f"the state cannot be read: {error}")

    return handle


def _problem(status: int, message: str, parameter: str = "") -> web.Response:
    return _json(
        msgspec.json.encode(payloads.Problem(ok=False, message=message, parameter=parameter)), status
    )


def _json(body: bytes, status: int = 200) -> web.Response:
    return web.Response(body=body, status=status, content_type="application/json")


@cache
def _schema() -> bytes:
    return msgspec.json.encode(openapi.document())
