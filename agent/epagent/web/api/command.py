"""POST /api/v1/command, through which the page and programs make every change."""

import asyncio

import msgspec
from aiohttp import web

from epagent.commands.replies import Refused, refusal
from epagent.commands.request import check_transport, parse_request
from epagent.web.auth import read_body
from epagent.web.site import Site

MAX_COMMAND_BYTES = 256 * 1024
_REPLY_SECONDS = 120.0
# By a refusal's code. All other refusals get 409.
_HTTP_STATUS = {
    "unreadable": 400,
    "not_allowed": 403,
    "internal_error": 500,
    "unavailable": 503,
    "queued": 504,
}


class _Outcome(msgspec.Struct):
    """The part of a reply that decides the HTTP status."""

    ok: bool
    code: str = ""


def routes(site: Site) -> list[web.RouteDef]:
    async def command(request: web.Request) -> web.Response:
        actor = site.gate.actor(request)
        try:
            asked = parse_request(await read_body(request, MAX_COMMAND_BYTES))
            check_transport(asked, "http")
        except Refused as error:
            return _response(msgspec.json.encode(refusal(error)))
        asked.by = actor.name or asked.by
        try:
            async with asyncio.timeout(_REPLY_SECONDS):
                return _response(await site.command(msgspec.json.encode(asked), actor.origin))
        except TimeoutError:
            late = Refused("queued", "no reply yet; the command may still be carried out, so see /actions")
            return _response(msgspec.json.encode(refusal(late)))

    return [web.post("/api/v1/command", command)]


def _response(reply: bytes) -> web.Response:
    outcome = msgspec.json.decode(reply, type=_Outcome)
    status = 200 if outcome.ok else _HTTP_STATUS.get(outcome.code, 409)
    return web.Response(body=reply, status=status, content_type="application/json")
