"""Gives the pages and the API routes their access to the daemon."""

import asyncio
import re
import sqlite3
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import Any, TypeVar

from aiohttp import web

from epagent.ingest.message import excerpt
from epagent.store.folder import Folder, connect
from epagent.web.auth import Gate
from epagent.web.snapshot import Snapshot
from epagent.web.templating import render

T = TypeVar("T")
RunCommand = Callable[[bytes, str], Future[bytes]]


class Site:
    """What a route may use: the daemon's status, the database for reading, commands and templates."""

    def __init__(self, snapshot: Callable[[], Snapshot], run_command: RunCommand, gate: Gate) -> None:
        self.snapshot, self.gate, self._run_command = snapshot, gate, run_command
        self._database = Folder(snapshot().config.state_dir).database
        self._thread = ThreadPoolExecutor(1, "page")  # only one, or many viewers would slow the pipeline

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)

    async def off_loop(self, work: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self._thread.submit(work))

    def connect(self) -> sqlite3.Connection:
        """Opens the database read-only, for a download that is read in steps. Call it off the event loop."""
        return connect(self._database, "ro")

    async def read(self, gather: Callable[[sqlite3.Connection], T]) -> T:
        """Runs `gather` in one read transaction on the pages' thread. An uncaught sqlite3.Error is a 503."""

        def work() -> T:
            with closing(self.connect()) as connection:
                connection.execute("BEGIN")
                return gather(connection)

        return await self.off_loop(work)

    async def command(self, request: bytes, origin: str) -> bytes:
        """Runs a command, and returns its reply as JSON. The caller checks that the client may do this."""
        return await asyncio.wrap_future(self._run_command(request, origin))

    def common_values(self, request: web.Request) -> dict[str, Any]:
        """Returns the values that every template gets."""
        now = self.snapshot()
        return {"access": self.gate.access(request), "agent": now.config.agent.name, "trouble": now.trouble}

    async def page(self, request: web.Request, template: str, /, **values: Any) -> web.Response:
        values = self.common_values(request) | values
        text = await self.off_loop(lambda: render(template, **values))
        return web.Response(text=text, content_type="text/html")


def named_monitor(request: web.Request, now: Snapshot) -> str:
    """Returns the monitor in the parameter `name`, or raises a 404."""
    name = request.query.get("name", "")
    if not now.has(name):
        raise web.HTTPNotFound(text=f"there is no monitor {excerpt(name)}\n")
    return name


def whole_number(request: web.Request, key: str) -> int | None:
    """Returns a parameter as a number, or None if it is absent. Anything but digits raises a 400."""
    text = request.query.get(key)
    if text is not None and not re.fullmatch(r"[0-9]{1,18}", text):
        raise web.HTTPBadRequest(text=f"`{key}` must be a whole number, such as 2\n")
    return None if text is None else int(text)
