"""Runs a station's loops."""

import asyncio
from collections.abc import Coroutine
from typing import Any


class Pace:
    """Keeps a loop to its rate. Turns that were missed are not made up for."""

    def __init__(self, period: float) -> None:
        self._period, self._loop = period, asyncio.get_running_loop()
        self._due = self._loop.time()

    async def wait(self) -> None:
        now = self._loop.time()
        self._due = max(self._due + self._period, now)
        await asyncio.sleep(self._due - now)


async def run_together(*loops: Coroutine[Any, Any, None]) -> None:
    """When one fails the others end, and its error is raised as it is."""
    tasks = [asyncio.create_task(loop) for loop in loops]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
