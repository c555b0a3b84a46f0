"""The read-only routes of the JSON API, and its OpenAPI document. Like the pages, they need no password."""

import asyncio
import sqlite3
import time
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from msgspec import UNSET
from msgspec.structs import replace

from epagent.clock import timestamp
from epagent.commands.request import Request
from epagent.ingest.message import excerpt
from epagent.ingest.values import to_label
from epagent.plugin import Status
from epagent.store import history
from epagent.web import charts
from epagent.web.api import forms
from epagent.web.finding import (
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

Json = dict[str, Any]
_REFERENCE = "#/components/schemas/{name}"
_READING = {
    400: "A parameter is unknown or wrong",
    503: "The state cannot be read, or too many requests are waiting",
}
_NO_CURVES = {404: "There is no such cycle, or its curves are not kept"}
# By name: the summary, the parameters, the answer, and the refusals.
_READS: dict[str, tuple[str, type[msgspec.Struct], type[msgspec.Struct], dict[int, str]]] = {
    "verdicts": ("Find verdicts", forms.VerdictsQuery, forms.Verdicts, _READING),
    "curves": ("One cycle's curves", forms.CurvesQuery, forms.CycleCurves, _READING | _NO_CURVES),
    "trends": ("One monitor's trends", forms.TrendsQuery, forms.Trends, _READING),
    "status": ("The agent's health and each monitor's state", forms.NoParameters, Status, _READING),
}
_COMMAND_REPLIES = {
    200: "It was carried out",
    400: "The body is no command",
    401: "The password is missing or wrong",
    403: "Actions are off, another site's page asks, or the command is not allowed over HTTP",
    408: "The body came too slowly",
    409: "It was refused, for the reason in `code`",
    413: "The body is too large",
    429: "Too many wrong passwords; Retry-After says how long to wait",
    500: "An internal error",
    503: "The state cannot be stored, or too many requests are waiting",
    504: "No reply yet; it may still be carried out",
}

Q = TypeVar("Q", bound=msgspec.Struct)


class Missing(Exception):
    """Raised when the cycle or the curves that were asked for are not stored."""


def verdicts(connection: sqlite3.Connection, now: Snapshot, query: forms.VerdictsQuery) -> forms.Verdicts:
    check_filters(now.config, query)
    page = history.page(connection, searches(connection, query), query.limit, query.cursor, now.history_end)
    unknown = [] if page.found else [str(each) for each in unknown_names(connection, now.config, query)]
    return forms.Verdicts(page.verdicts, page.older or UNSET, unknown or UNSET)


def curves(connection: sqlite3.Connection, now: Snapshot, query: forms.CurvesQuery) -> forms.CycleCurves:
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
    """Returns the status. A stalled pipeline cannot report that itself, so it is added here."""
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


def document() -> Json:
    """Returns the OpenAPI document."""
    types = [*(answer for _, _, answer, _ in _READS.values()), forms.Problem, Request, forms.Reply]
    _, schemas = msgspec.json.schema_components(types, ref_template=_REFERENCE)
    paths: Json = {}
    for name, (summary, query, answer, refusals) in _READS.items():
        responses = _responses({200: summary}, answer) | _responses(refusals, forms.Problem)
        operation = {"operationId": name, "summary": summary, "parameters": _parameters(query)}
        paths[f"/api/v1/{name}"] = {"get": operation | {"responses": responses}}
    command = {
        "operationId": "command",
        "summary": "Give a command, as over MQTT",
        "security": [{"password": []}],
        "requestBody": {"required": True, "content": _content(Request)},
        "responses": _responses(_COMMAND_REPLIES, forms.Reply),
    }
    password = {"type": "http", "scheme": "bearer", "description": "The password of [web]"}
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "epagent",
            "version": "1",
            "description": "An empty parameter counts as absent. Later releases may add fields to an answer.",
        },
        "paths": paths | {"/api/v1/command": {"post": command}},
        "components": {"schemas": schemas, "securitySchemes": {"password": password}},
    }


def _parameters(query: type[msgspec.Struct]) -> list[Json]:
    parameters = []
    for field in msgspec.structs.fields(query):
        schema = msgspec.json.schema(field.type)
        schema = schema.get("anyOf", [schema])[0]  # None is said by leaving the parameter out
        parameter = {"name": field.name, "in": "query", "required": field.required}
        if "description" in schema:
            parameter["description"] = schema.pop("description")
        if field.required:
            schema["pattern"] = r"\S"
        elif field.default is not None:
            schema["default"] = field.default
        parameters.append(parameter | {"schema": schema})
    return parameters


def _responses(descriptions: dict[int, str], body: type) -> Json:
    return {
        str(code): {"description": text, "content": _content(body)} for code, text in descriptions.items()
    }


def _content(body: type) -> Json:
    return {"application/json": {"schema": {"$ref": _REFERENCE.format(name=body.__name__)}}}


def routes(site: Site) -> list[web.RouteDef]:
    def from_history(kind: type[Q], answer: Callable[[sqlite3.Connection, Snapshot, Q], object]) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            query, now = read_parameters(request.query.items(), kind), site.snapshot()
            return _json(
                await site.read(lambda connection: msgspec.json.encode(answer(connection, now, query)))
            )

        return handle

    async def show_status(request: web.Request) -> web.Response:
        read_parameters(request.query.items(), forms.NoParameters)
        return _json(msgspec.json.encode(status(site.snapshot())))

    async def schema(_request: web.Request) -> web.Response:
        return _json(await asyncio.to_thread(_schema))

    handlers = {
        "verdicts": from_history(forms.VerdictsQuery, verdicts),
        "curves": from_history(forms.CurvesQuery, curves),
        "trends": from_history(forms.TrendsQuery, trends),
        "status": show_status,
        "openapi.json": schema,
    }
    return [web.get(f"/api/v1/{name}", _with_problems(handler)) for name, handler in handlers.items()]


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
    return _json(msgspec.json.encode(forms.Problem(ok=False, message=message, parameter=parameter)), status)


def _json(body: bytes, status: int = 200) -> web.Response:
    return web.Response(body=body, status=status, content_type="application/json")


@cache
def _schema() -> bytes:
    return msgspec.json.encode(document())
