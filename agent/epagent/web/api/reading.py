"""The read-only routes of the JSON API. Like the pages, they need no password."""

import asyncio
import sqlite3
from collections.abc import Callable
from functools import cache
from typing import TypeVar

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from epagent.web.api import answers, forms, openapi
from epagent.web.parameters import BadParameter, read_parameters
from epagent.web.site import Site
from epagent.web.snapshot import Snapshot

Q = TypeVar("Q", bound=msgspec.Struct)


def routes(site: Site) -> list[web.RouteDef]:
    def from_history(kind: type[Q], answer: Callable[[sqlite3.Connection, Snapshot, Q], object]) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            query, now = read_parameters(request.query.items(), kind), site.look()
            return _json(
                await site.read(lambda connection: msgspec.json.encode(answer(connection, now, query)))
            )

        return handle

    async def status(request: web.Request) -> web.Response:
        read_parameters(request.query.items(), forms.NoParameters)
        return _json(msgspec.json.encode(answers.status(site.look())))

    async def schema(_request: web.Request) -> web.Response:
        return _json(await asyncio.to_thread(_schema))

    handlers = {
        "verdicts": from_history(forms.VerdictsQuery, answers.verdicts),
        "curves": from_history(forms.CurvesQuery, answers.curves),
        "trends": from_history(forms.TrendsQuery, answers.trends),
        "status": status,
        "openapi.json": schema,
    }
    return [web.get(f"/api/v1/{name}", _with_problems(handler)) for name, handler in handlers.items()]


def _with_problems(handler: Handler) -> Handler:
    async def handle(request: web.Request) -> web.StreamResponse:
        try:
            return await handler(request)
        except BadParameter as error:
            return _problem(400, str(error), error.name)
        except answers.Missing as error:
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
    return msgspec.json.encode(openapi.document())
