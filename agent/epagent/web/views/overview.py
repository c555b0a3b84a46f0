"""/: all machines, the most urgent first."""

import sqlite3
from typing import Any

from aiohttp import web

from epagent.plugin import MonitorState
from epagent.store import history
from epagent.web.site import Site
from epagent.web.snapshot import Snapshot

_LISTED = 15
_URGENCY = ("alarm", "fault", "stale", "learning", "ok")


def routes(site: Site) -> list[web.RouteDef]:
    async def show(request: web.Request) -> web.Response:
        now = site.look()
        try:
            values = await site.read(lambda connection: gather(connection, now))
        except sqlite3.Error:  # the status then says what is wrong
            values = gather(None, now)
        return await site.page(request, "overview", **values)

    return [web.get("/", show)]


def gather(connection: sqlite3.Connection | None, now: Snapshot) -> dict[str, Any]:
    def urgency(item: tuple[str, MonitorState]) -> tuple[int, bool, str]:
        return _URGENCY.index(item[1].state), not item[1].notices, item[0]

    return {
        "health": now.status.health,
        "monitors": sorted(now.status.monitors.items(), key=urgency),
        "alarmed": history.recent_alarms(connection, None, _LISTED, now.history_end) if connection else [],
        "ages": now.ages,
    }
