"""`/changes`: what every open page asks each second. It reads no database and fills no template."""

import time

from aiohttp import web
from msgspec import msgpack

from epagent.plugin import MonitorState, Status
from epagent.web.site import Site

_OLDEST_PAGE = 20  # seconds; ages and counts of readings are no news, but must not stand for ever


def routes(site: Site) -> list[web.RouteDef]:
    latest: tuple[Status | None, int] = None, 0

    def digest_of_all(status: Status) -> int:
        nonlocal latest
        if status is not latest[0]:  # ten pages share one pass over the monitors
            latest = status, hash(tuple(map(_digest, status.monitors.values())))
        return latest[1]

    async def changes(request: web.Request) -> web.Response:
        now = site.look()
        health, state = now.status.health, now.status.monitors.get(request.query.get("name", ""))
        monitors = _digest(state) if state else digest_of_all(now.status)
        links = [(link.up, link.problem) for link in (*health.sources.values(), *health.sinks.values())]
        period = time.monotonic() // _OLDEST_PAGE
        version = hash(msgpack.encode((health.run, health.warnings, links, now.trouble, monitors, period)))
        return web.json_response(
            {"version": str(version), "trouble": now.trouble}, headers={"Cache-Control": "no-store"}
        )

    return [web.get("/changes", changes)]


def _digest(state: MonitorState) -> int:
    standing = state.state, state.reason, state.alarm, state.shelved_until, state.learning
    return hash((*standing, state.cycles, state.lessons, *state.notices, *state.warnings))
