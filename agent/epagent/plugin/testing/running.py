"""Runs a plugin as the agent would, and holds it to the rules for all plugins."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

from epagent.plugin.base import Plugin

P = TypeVar("P", bound=Plugin)

PATIENCE = 20.0
_BLOCKED_SECONDS = 2.0


def require(condition: object, rule: str) -> None:
    if not condition:
        raise AssertionError(rule)


@asynccontextmanager
async def running(make: Callable[[], P]) -> AsyncIterator[tuple[P, asyncio.Task[None]]]:
    longest = 0.0

    async def watch_the_loop() -> None:
        nonlocal longest
        while True:
            before = time.monotonic()
            await asyncio.sleep(0.01)
            longest = max(longest, time.monotonic() - before)

    watcher = asyncio.create_task(watch_the_loop())
    await asyncio.sleep(0)
    await asyncio.wait_for(make().stop(), PATIENCE)  # as after a start that failed
    plugin = make()
    try:
        await asyncio.wait_for(plugin.start(), PATIENCE)
        task = asyncio.create_task(plugin.run())
        yield plugin, task
        require(not task.done() or task.result(), "`run` must go on until it is cancelled")
        task.cancel()
        await asyncio.wait([task], timeout=3)
        require(task.cancelled(), "`run` must end at once when it is cancelled")
    finally:
        await asyncio.wait_for(plugin.stop(), PATIENCE)
    await asyncio.sleep(0.02)
    watcher.cancel()
    require(longest < _BLOCKED_SECONDS, "the plugin must not block its event loop")


async def until(condition: Callable[[], object], task: asyncio.Task[None], rule: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not await asyncio.to_thread(condition):
        require(not task.done() or task.result(), "`run` must go on until it is cancelled")
        require(time.monotonic() < deadline, rule)
        await asyncio.sleep(0.01)
