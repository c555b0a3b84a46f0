"""Serves the pages' scripts and styles, and answers what those scripts ask."""

import asyncio
import gzip
import hashlib
import sqlite3
import time
from collections.abc import Iterable
from functools import cache, partial
from typing import NamedTuple

from aiohttp import web
from cachetools import LRUCache, cached
from msgspec import msgpack

from epagent.plugin import MonitorState, Status
from epagent.store import history
from epagent.web import charts
from epagent.web.charts.lines import MOST_POINTS, as_json, line_of
from epagent.web.site import Site, named_monitor
from epagent.web.templating import assets

_TYPES = {"js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}
_OLDEST_PAGE = 20  # seconds after which a page is refreshed anyway, for its ages and counts of readings


def routes(site: Site) -> list[web.RouteDef]:
    return [
        web.get("/static/{name}", _static),
        web.get("/changes", partial(_changes, site)),
        web.get("/curve.json", partial(_curve, site)),
    ]


async def _static(request: web.Request) -> web.Response:
    """Sends a file compressed, and only if the browser's copy is out of date."""
    name = request.match_info["name"]
    kind = _TYPES.get(name.rpartition(".")[2])
    if not kind or name not in assets():
        raise web.HTTPNotFound
    body, tag = await asyncio.to_thread(_compressed_with_etag, name)
    headers = {"ETag": tag, "Cache-Control": "no-cache", "Vary": "Accept-Encoding"}
    if tag in request.headers.get("If-None-Match", ""):
        return web.Response(status=304, headers=headers)
    if "gzip" in request.headers.get("Accept-Encoding", ""):
        headers["Content-Encoding"] = "gzip"
    else:
        body = await asyncio.to_thread(gzip.decompress, body)
    return web.Response(body=body, headers=headers, content_type=kind, charset="utf-8")


@cache
def _compressed_with_etag(name: str) -> tuple[bytes, str]:
    data = assets()[name].read_bytes()
    return gzip.compress(data, 6), f'W/"{hashlib.sha256(data).hexdigest()[:20]}"'


async def _changes(site: Site, request: web.Request) -> web.Response:
    """Tells a page whether to refresh. Every open page asks each second, so this reads no database.

    `version` changes with each cycle. Review is slow to make, so it uses `queue`, which ignores passes.
    """
    now = site.snapshot()
    health, state = now.status.health, now.status.monitors.get(request.query.get("name", ""))
    _, of_all = _digest_of_all(now.status)
    digest = _digest([state]) if state else of_all
    links = [(link.up, link.problem) for link in (*health.sources.values(), *health.sinks.values())]
    period = time.monotonic() // _OLDEST_PAGE
    version = hash(msgpack.encode((health.run, health.warnings, links, now.trouble, digest.shown, period)))
    news = {"version": str(version), "queue": str(hash((health.run, digest.queue, period)))}
    user = site.gate.access(request).user
    return web.json_response(news | {"trouble": now.trouble, "alarms": of_all.alarms, "user": user})


class _Digest(NamedTuple):
    """Hashes of what the pages and Review show of some monitors, and how many of them have an alarm."""

    shown: int
    queue: int
    alarms: int


@cached(LRUCache(1), key=id)  # all open pages share one pass over the monitors
def _digest_of_all(status: Status) -> tuple[Status, _Digest]:
    """Also returns the status, as the cache must keep its id from being reused."""
    return status, _digest(status.monitors.values())


def _digest(states: Iterable[MonitorState]) -> _Digest:
    shown = queue = alarms = 0
    for each in states:
        asked = each.results.get("alarm"), each.answers.changes, each.conflicts, each.doubt, *each.questions
        queue = hash((queue, asked))
        condition = each.state, each.reason, each.alarm, each.shelved_until, msgpack.encode(each.learning)
        shown = hash((shown, queue, condition, each.cycles, *each.reasons, *each.notices, *each.warnings))
        alarms += bool(each.alarm)
    return _Digest(shown, queue, alarms)


async def _curve(site: Site, request: web.Request) -> web.Response:
    """Sends every value of one sensor's curve, for a chart that was drawn with fewer and is now zoomed.

    With `first` and `last`, it sends only that range of samples, thinned out.
    """
    now, query = site.snapshot(), request.query
    name = named_monitor(request, now)
    sensors = now.settings_of(name).sensors
    if query.get("sensor") not in sensors:
        raise web.HTTPNotFound(text="there is no such sensor\n")
    sensor, is_whole = sensors.index(query["sensor"]), not {"first", "last"} & set(query)
    try:
        first, last = (0, 0) if is_whole else (int(query.get("first", "")), int(query.get("last", "")))
    except ValueError:
        raise web.HTTPBadRequest(text="`first` and `last` must be the numbers of samples\n") from None

    def gather(connection: sqlite3.Connection) -> str:
        entry = history.find(connection, name, query.get("cycle", ""))
        curves = charts.curves_of(connection, now.config, entry) if entry else "There is no such cycle."
        if isinstance(curves, str):
            raise web.HTTPNotFound(text=f"{curves}\n")
        if not 0 <= first <= last < len(curves.values):
            raise web.HTTPBadRequest(text=f"the samples run from 0 to {len(curves.values) - 1}\n")
        if is_whole:
            return as_json(line_of(curves, sensor))
        return as_json(line_of(curves, sensor, MOST_POINTS, slice(first, last + 1)))

    return web.json_response(text=await site.read(gather))
