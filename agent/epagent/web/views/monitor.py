"""/monitor: one machine now, or one of its cycles."""

import sqlite3
from typing import Any

from aiohttp import web

from epagent.config.settings import Config
from epagent.monitor.recipe import Recipe
from epagent.store import history
from epagent.store.records import HistoryEntry, StoredMonitor
from epagent.store.state import State
from epagent.web.pages import CycleView
from epagent.web.site import Site, named_monitor
from epagent.web.snapshot import Snapshot

_CHARTED = 120
_LISTED = 15


def routes(site: Site) -> list[web.RouteDef]:
    async def show(request: web.Request) -> web.Response:
        now, cycle = site.look(), request.query.get("cycle")
        name = named_monitor(request, now)
        values = await site.read(lambda connection: gather(connection, now, name, cycle))
        return await site.page(request, "monitor", **values)

    return [web.get("/monitor", show)]


def gather(connection: sqlite3.Connection, now: Snapshot, name: str, cycle: str | None) -> dict[str, Any]:
    config, state = now.config, now.status.monitors[name]
    verdicts = history.verdicts(connection, name, _CHARTED, now.history_end)
    shown = cycle or (verdicts[-1].id if verdicts else None)
    entry = history.find(connection, name, shown) if shown else None
    return {
        "name": name,
        "state": state,
        "verdicts": verdicts,
        "view": entry and _cycle_view(State(connection), config, name, entry),
        "pinned": cycle is not None,
        "alarmed": history.recent_alarms(connection, name, _LISTED, now.history_end),
    }


def _cycle_view(state: State, config: Config, name: str, entry: HistoryEntry) -> CycleView:
    (verdict, recording), settings = entry, config.monitors[name.partition(":")[0]]
    stored = StoredMonitor(state, name)
    record = stored.record.get()
    if (
        not recording
        or recording.sensors != len(settings.sensors)
        or not record
        or record.predates_design(verdict)
    ):
        return CycleView(verdict, [])
    baseline = Recipe(verdict.recipe, settings, stored.recipe(verdict.recipe)).good_curves()
    return CycleView.of(verdict, settings.sensors, recording.curves.values, baseline)
