"""The pages about the whole agent: / has a tile for each monitor, and /actions lists who did what."""

import math
import sqlite3
from collections import Counter
from typing import Any, NamedTuple

from aiohttp import web

from epagent.plugin import MonitorState
from epagent.store import history
from epagent.web.site import Site, whole_number
from epagent.web.snapshot import WORST_FIRST, Snapshot, shown_state

TILES_ON_A_PAGE = 48
_LISTED_ALARMS = 10
_LISTED_ACTIONS = 50


class Tile(NamedTuple):
    """One monitor on the overview. `display` is the state that its tile shows."""

    name: str
    display: str
    state: MonitorState


def routes(site: Site) -> list[web.RouteDef]:
    async def overview(request: web.Request) -> web.Response:
        now, query = site.snapshot(), request.query
        choice = query.get("match", "").strip(), query.get("state", ""), whole_number(request, "page") or 1
        try:
            values = await site.read(lambda connection: gather(connection, now, *choice))
        except sqlite3.Error:  # the tiles then say what is wrong
            values = await site.off_loop(lambda: gather(None, now, *choice))
        return await site.page(request, "overview", **values)

    async def who_did_what(request: web.Request) -> web.Response:
        before, monitors = whole_number(request, "before"), site.snapshot().status.monitors
        page = await site.read(lambda connection: history.actions(connection, _LISTED_ACTIONS, before))
        return await site.page(request, "actions", page=page, is_newest=before is None, monitors=monitors)

    return [web.get("/", overview), web.get("/actions", who_did_what)]


def gather(
    connection: sqlite3.Connection | None, now: Snapshot, match: str = "", only: str = "", page: int = 1
) -> dict[str, Any]:
    """Returns the template's values. `match` and `only` choose tiles by a part of their name and by state."""
    tiles = _tiles(connection, now)
    wanted = [t for t in tiles if only in ("", t.display) and match.casefold() in t.name.casefold()]
    pages = max(1, math.ceil(len(wanted) / TILES_ON_A_PAGE))
    page = min(page, pages)
    return {
        "tiles": wanted[(page - 1) * TILES_ON_A_PAGE : page * TILES_ON_A_PAGE],
        "counts": Counter(tile.display for tile in tiles),
        "total": len(tiles),
        "match": match,
        "only": only,
        "page": page,
        "pages": pages,
        "health": now.status.health,
        "ages": now.ages,
        "alarmed": connection and history.recent_alarms(connection, None, _LISTED_ALARMS, now.history_end),
    }


def _tiles(connection: sqlite3.Connection | None, now: Snapshot) -> list[Tile]:
    states = now.status.monitors.items()
    tiles = (Tile(name, shown_state(state, now.trouble, connection), state) for name, state in states)
    return sorted(tiles, key=_urgency)


def _urgency(tile: Tile) -> tuple[int, str, bool, str]:
    """Alarms keep the order in which they came, so that no new one takes the place of one being answered."""
    since = tile.state.alarm.since if tile.state.alarm else ""
    return WORST_FIRST.index(tile.display), since, not tile.state.notices, tile.name
