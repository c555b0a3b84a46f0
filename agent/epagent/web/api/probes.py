"""/metrics and /healthz. Neither waits behind the pages."""

import asyncio

from aiohttp import web

from epagent.web.metrics import Metrics
from epagent.web.site import Site


def routes(site: Site) -> list[web.RouteDef]:
    async def metrics(_request: web.Request) -> web.Response:
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=await asyncio.to_thread(Metrics(site.look()).text), headers=headers)

    async def health(_request: web.Request) -> web.Response:
        trouble = site.look().trouble
        return web.Response(status=503 if trouble else 200, text=f"{trouble or 'ok'}\n")

    return [web.get("/metrics", metrics), web.get("/healthz", health)]
