"""Lets the station's loops share one driver, and keeps each loop to its rate."""

import asyncio
from collections.abc import Coroutine, Mapping, Sequence
from typing import Any, TypeVar

from epagent.plugin.base import PluginError
from epagent.plugin.station.contract import BadValue, Driver, Scalar, Value
from epagent.plugin.station.settings import StationSettings

T = TypeVar("T")

ECHO = "write.done"  # the name under which the agent reads back its own echo
_HUNG_SECONDS = 120.0  # for a driver without a timeout; it allows for a long curve on a slow line


class Pace:
    """Keeps a loop to its rate. It does not hurry to make up for a delay."""

    def __init__(self, period: float) -> None:
        self._period, self._loop = period, asyncio.get_running_loop()
        self._due = self._loop.time()

    async def wait(self) -> None:
        now = self._loop.time()
        self._due = max(self._due + self._period, now)
        await asyncio.sleep(self._due - now)


async def run_together(*loops: Coroutine[Any, Any, None]) -> None:
    """Runs the loops until one ends or fails, and then cancels the others. An error is raised unchanged."""
    tasks = [asyncio.create_task(loop) for loop in loops]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


class Plc:
    """Reads and writes a driver's addresses by their configured names, one call at a time."""

    def __init__(self, driver: Driver, settings: StationSettings) -> None:
        self._driver, self.settings = driver, settings
        self._readable = settings.read | ({ECHO: settings.write["done"]} if settings.trigger else {})
        self._lock = asyncio.Lock()
        self._call: asyncio.Task[Any] | None = None

    async def read(self, names: Sequence[str]) -> dict[str, Value]:
        async with self._lock:
            await self._finish_earlier_call()
            values = await self._run(self._driver.read([self._readable[name] for name in names]))
        return dict(zip(names, values, strict=True))

    async def write(self, values: Mapping[str, Scalar]) -> None:
        """Writes the outputs that are configured, and leaves out the others."""
        addresses = self.settings.write
        if wanted := {addresses[name]: value for name, value in values.items() if name in addresses}:
            async with self._lock:
                await self._finish_earlier_call()
                await self._run(self._driver.write(wanted))

    async def finish(self, seconds: float) -> None:
        """Ends the call that is under way, if need be by force, so that the driver can be closed."""
        if self._call:
            await asyncio.wait([self._call], timeout=seconds)
            if self._call.cancel():
                await asyncio.wait([self._call], timeout=seconds)

    async def _finish_earlier_call(self) -> None:
        """Waits for a call whose caller was cancelled, as its reply could be taken for the next call's.

        After a call that failed, this raises again, so that nothing more goes over that link.
        """
        if self._call:
            await asyncio.shield(self._call)

    async def _run(self, call: Coroutine[Any, Any, T]) -> T:
        self._call = task = asyncio.create_task(_unless_hung(call))
        task.add_done_callback(lambda ended: ended.cancelled() or ended.exception())
        return await asyncio.shield(task)


async def _unless_hung(call: Coroutine[Any, Any, T]) -> T:
    try:
        async with asyncio.timeout(_HUNG_SECONDS):
            return await call
    except TimeoutError:
        raise PluginError("the PLC did not answer in time") from None


def first_problem(values: Mapping[str, Value]) -> str:
    """Describes the first value that the PLC could not give, or returns an empty text."""
    return next((f"{name}: {value.why}" for name, value in values.items() if isinstance(value, BadValue)), "")
