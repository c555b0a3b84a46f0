"""POST /api/v1/command: the one way to change anything."""

import asyncio

import msgspec
from aiohttp import web

from epagent.commands.request import Refused, parse_request
from epagent.plugin import CommandName
from epagent.web.auth import Denied, read_body
from epagent.web.site import Site

MAX_COMMAND_BYTES = 256 * 1024
_REPLY_SECONDS = 120.0
# These replace or delete what was learned, which is too much for a password that a whole shift knows.
_NOT_TAKEN: tuple[CommandName, ...] = ("import", "restore", "forget")


def routes(site: Site) -> list[web.RouteDef]:
    async def command(request: web.Request) -> web.Response:
        actor = site.gate.actor(request)
        try:
            asked = parse_request(await read_body(request, MAX_COMMAND_BYTES))
        except Refused as error:
            raise Denied(400, str(error)) from None
        if asked.command in _NOT_TAKEN:
            raise Denied(403, f"{asked.command} is not taken over HTTP; run `epagent {asked.command}`")
        asked.by = actor.name or asked.by
        try:
            async with asyncio.timeout(_REPLY_SECONDS):
                reply = await site.command(msgspec.json.encode(asked), actor.origin)
        except TimeoutError:
            raise Denied(504, "no reply yet; the command may still be carried out, so see /actions") from None
        return web.Response(body=reply, status=_status_of(reply, site), content_type="application/json")

    return [web.post("/api/v1/command", command)]


class _Outcome(msgspec.Struct):
    ok: bool
    message: str = ""


def _status_of(reply: bytes, site: Site) -> int:
    outcome = msgspec.json.decode(reply, type=_Outcome)
    if outcome.ok:
        return 200
    if outcome.message.startswith("internal error"):
        return 500
    return 503 if site.look().status.health.fault else 409
