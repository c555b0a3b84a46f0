"""`/changes`: what every open page asks each second. It reads no database and fills no template."""

import time
from typing import NamedTuple

from aiohttp import web
from msgspec import msgpack

from epagent.plugin import MonitorState, Status
from epagent.web.site import Site

_OLDEST_PAGE = 20  # seconds; ages and counts of readings are no news, but must not stand for ever


class _Summary(NamedTuple):
    status: Status
    digest: int
    alarms: int


def routes(site: Site) -> list[web.RouteDef]:
    latest: _Summary | None = None

    def summary_of(status: Status) -> _Summary:
        nonlocal latest
        if not latest or latest.status is not status:  # ten pages share one pass over the monitors
            states = status.monitors.values()
            alarms = sum(1 for state in states if state.alarm)
            latest = _Summary(status, hash(tuple(map(_digest, states))), alarms)
        return latest

    async def changes(request: web.Request) -> web.Response:
        now = site.look()
        health, state = now.status.health, now.status.monitors.get(request.query.get("name", ""))
        summary = summary_of(now.status)
        monitors = _digest(state) if state else summary.digest
        links = [(link.up, link.problem) for link in (*health.sources.values(), *health.sinks.values())]
        period = time.monotonic() // _OLDEST_PAGE
        version = hash(msgpack.encode((health.run, health.warnings, links, now.trouble, monitors, period)))
        user = site.gate.access(request).user
        return web.json_response(
            {"version": str(version), "trouble": now.trouble, "alarms": summary.alarms, "user": user}
        )

    return [web.get("/changes", changes)]


def _digest(state: MonitorState) -> int:
    standing = state.state, state.reason, state.alarm, state.shelved_until, state.learning
    return hash((*standing, state.cycles, state.lessons, *state.reasons, *state.notices, *state.warnings))
