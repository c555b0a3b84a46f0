"""/static/NAME: scripts and styles, compressed, and fetched again only when they have changed."""

import asyncio
import gzip
import hashlib
from functools import cache
from typing import NamedTuple

from aiohttp import web

from epagent.web.site import Site
from epagent.web.templating import assets

_TYPES = {"js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}


class _File(NamedTuple):
    packed: bytes
    tag: str


@cache
def _load(name: str) -> _File:
    data = assets()[name].read_bytes()
    return _File(gzip.compress(data, 6), f'W/"{hashlib.sha256(data).hexdigest()[:20]}"')


def routes(_site: Site) -> list[web.RouteDef]:
    async def static(request: web.Request) -> web.Response:
        name = request.match_info["name"]
        kind = _TYPES.get(name.rpartition(".")[2])
        if not kind or name not in assets():
            raise web.HTTPNotFound
        file = await asyncio.to_thread(_load, name)
        headers = {"ETag": file.tag, "Cache-Control": "no-cache", "Vary": "Accept-Encoding"}
        if file.tag in request.headers.get("If-None-Match", ""):
            return web.Response(status=304, headers=headers)
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            body, headers["Content-Encoding"] = file.packed, "gzip"
        else:
            body = await asyncio.to_thread(gzip.decompress, file.packed)
        return web.Response(body=body, headers=headers, content_type=kind, charset="utf-8")

    return [web.get("/static/{name}", static)]
