"""Serves the status page, /metrics and /healthz. Nothing here changes anything."""

import asyncio
import ipaddress
import itertools
import logging
import sqlite3
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from typing import TypeVar

from aiohttp import web

from epagent.config.settings import WebSettings
from epagent.store import history
from epagent.store.folder import Folder, connect
from epagent.web import views
from epagent.web.metrics import Metrics
from epagent.web.pages import content_policy
from epagent.web.snapshot import Snapshot
from epagent.web.spreadsheet import VERDICT_COLUMNS, csv_lines

T = TypeVar("T")


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


class WebServer:
    def __init__(self, settings: WebSettings, look: Callable[[], Snapshot]) -> None:
        self.settings, self._look = settings, look
        self._database = Folder(look().config.state_dir).database
        self._thread = ThreadPoolExecutor(1, "page")  # one, so that no crowd of viewers starves the pipeline

        @web.middleware
        async def guard(
            request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
        ) -> web.StreamResponse:
            # Another site could point its own name at loopback, and so have a browser read this page for it.
            name = request.host.rpartition("]")[0].lstrip("[") or request.host.partition(":")[0]
            if _is_loopback(settings.host) and not _is_loopback(name):
                raise web.HTTPMisdirectedRequest(text="use localhost or 127.0.0.1, or set web.host\n")
            try:
                return await handler(request)
            except sqlite3.Error as error:
                raise web.HTTPServiceUnavailable(text=f"the state cannot be read: {error}\n") from None

        application = web.Application(middlewares=[guard])
        routes = {"/": self._overview, "/monitor": self._monitor, "/history.csv": self._history}
        routes |= {"/metrics": self._numbers, "/healthz": self._health}
        application.add_routes(web.get(path, handler) for path, handler in routes.items())
        logging.getLogger("aiohttp").setLevel(logging.CRITICAL)  # a stray client must not fill the log
        self._runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)

    async def start(self) -> None:
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, self.settings.host, self.settings.port).start()
        except OSError:
            await self.stop()
            raise

    async def stop(self) -> None:
        await self._runner.cleanup()
        self._thread.shutdown(wait=False, cancel_futures=True)

    async def _off_loop(self, work: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self._thread.submit(work))

    async def _page(
        self, draw: Callable[[sqlite3.Connection], str], otherwise: Callable[[], str] | None = None
    ) -> web.Response:
        def work() -> str:
            try:
                with closing(connect(self._database, "ro")) as connection:
                    connection.execute("BEGIN")  # one moment for the whole page
                    return draw(connection)
            except sqlite3.Error:
                if otherwise is None:
                    raise
                return otherwise()

        headers = {"Content-Security-Policy": content_policy(), "Cache-Control": "no-store"}
        return web.Response(text=await self._off_loop(work), content_type="text/html", headers=headers)

    async def _overview(self, _request: web.Request) -> web.StreamResponse:
        now = self._look()
        return await self._page(
            lambda connection: views.overview(connection, now), lambda: views.overview(None, now)
        )

    async def _monitor(self, request: web.Request) -> web.StreamResponse:
        now, name, cycle = self._look(), request.query.get("name", ""), request.query.get("cycle")
        if name not in now.status.monitors or name.partition(":")[0] not in now.config.monitors:
            raise web.HTTPNotFound(text="there is no such monitor\n")
        return await self._page(lambda connection: views.monitor_page(connection, now, name, cycle))

    async def _history(self, request: web.Request) -> web.StreamResponse:
        headers = {
            "Content-Type": "text/csv; charset=utf-8",
            "Content-Disposition": "attachment; filename=history.csv",
        }
        response = web.StreamResponse(headers=headers)
        with closing(await self._off_loop(lambda: connect(self._database, "ro"))) as connection:
            name = request.query.get("name")
            limits = self._look().config.limit_names(name)
            lines = csv_lines(VERDICT_COLUMNS, history.all_verdicts(connection, name), limits)
            await response.prepare(request)
            while text := await self._off_loop(lambda: "".join(itertools.islice(lines, 500))):
                await response.write(text.encode())
        return response

    async def _numbers(self, _request: web.Request) -> web.StreamResponse:
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=await asyncio.to_thread(Metrics(self._look()).text), headers=headers)

    async def _health(self, _request: web.Request) -> web.StreamResponse:
        trouble = self._look().trouble
        return web.Response(status=503 if trouble else 200, text=f"{trouble or 'ok'}\n")
