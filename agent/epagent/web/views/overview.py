"""`/`: a tile for each monitor, the worst first."""

import math
import sqlite3
from collections import Counter
from typing import NamedTuple

from aiohttp import web

from epagent.plugin import MonitorState
from epagent.store import history
from epagent.web.site import Site
from epagent.web.snapshot import Snapshot
from epagent.web.standing import WORST_FIRST, standing

TILES_ON_A_PAGE = 48
_LISTED_ALARMS = 10


class Tile(NamedTuple):
    name: str
    standing: str
    state: MonitorState


def routes(site: Site) -> list[web.RouteDef]:
    async def overview(request: web.Request) -> web.Response:
        now, query = site.look(), request.query
        tiles, match, only = _tiles(now), query.get("match", "").strip(), query.get("state", "")
        wanted = [t for t in tiles if only in ("", t.standing) and match.casefold() in t.name.casefold()]
        pages, asked = max(1, math.ceil(len(wanted) / TILES_ON_A_PAGE)), query.get("page", "1")
        if not (asked.isdecimal() and len(asked) < 10):
            raise web.HTTPBadRequest(text="`page` must be a number, such as 2\n")
        page = min(max(int(asked), 1), pages)
        try:
            alarmed = await site.read(
                lambda connection: history.recent_alarms(connection, None, _LISTED_ALARMS, now.history_end)
            )
        except sqlite3.Error:  # the tiles then say what is wrong
            alarmed = None
        return await site.page(
            request,
            "overview",
            tiles=wanted[(page - 1) * TILES_ON_A_PAGE : page * TILES_ON_A_PAGE],
            counts=Counter(tile.standing for tile in tiles),
            total=len(tiles),
            match=match,
            only=only,
            page=page,
            pages=pages,
            health=now.status.health,
            ages=now.ages,
            alarmed=alarmed,
        )

    return [web.get("/", overview)]


def _tiles(now: Snapshot) -> list[Tile]:
    tiles = (Tile(name, standing(state, now.trouble), state) for name, state in now.status.monitors.items())
    return sorted(tiles, key=_urgency)


def _urgency(tile: Tile) -> tuple[int, str, bool, str]:
    """Alarms keep the order in which they came, so that no new one takes the place of one being answered."""
    since = tile.state.alarm.since if tile.state.alarm else ""
    return WORST_FIRST.index(tile.standing), since, not tile.state.notices, tile.name
