"""What a station needs of the daemon, beyond what every source gets."""

import asyncio
import time
from collections.abc import Coroutine, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from msgspec.structs import replace

from epagent.daemon.runners import SourceRunner
from epagent.plugin import MonitorState, Source
from epagent.plugin.station.contract import Answer, Part

T = TypeVar("T")

_SAME_RATE = 0.05  # a smaller change is not worth a new status
_SLOW_SHARE = 0.9
_LOOK_SECONDS = 0.05


class StationRunner(SourceRunner):
    """Connects even while the disk fails, as the PLC must then be told that its parts are not judged."""

    _loading: asyncio.Task[None] | None = None  # of the positions

    @property
    def alive(self) -> bool:
        return super().alive and self._loading is not None and self._loading.done()

    @property
    def state_dir(self) -> Path:
        return self._engine.config.state_dir

    @property
    def monitors(self) -> Mapping[str, MonitorState]:
        fed, states = self._engine.config.monitors_of(self.name), self._engine.board.status.monitors
        return {name: state for name, state in states.items() if name.partition(":")[0] in fed}

    async def judge(self, part: Part, *, patient: bool) -> Answer | None:
        if self._retired:
            raise asyncio.CancelledError
        self.last_message = time.monotonic()
        return await asyncio.wrap_future(self._engine.judge(self.name, part, patient=patient))

    def see_through(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._unfinished.add(task)
        task.add_done_callback(self._unfinished.discard)
        return task

    async def end(self) -> None:
        await super().end()
        if self._loading:
            self._loading.cancel()

    def reached(self, rate: float) -> None:
        shown, asked = self.link.rate or 0.0, getattr(self.config.settings, "rate", rate)
        if abs(rate - shown) > _SAME_RATE * shown:
            rate = float(f"{rate:.3g}")
            if rate < _SLOW_SHARE * asked and self._brake.allows("slow"):
                self.log.warning("polling is slower than `rate`", reached=rate, rate=asked)
            elif not shown:
                self.log.info("polling", reached=rate, rate=asked)
            self._report(replace(self.link, rate=rate))

    @cached_property
    def _unfinished(self) -> set[asyncio.Task[Any]]:
        return set()

    async def _create(self) -> Source:
        if self._loading is None or self._loading.done():
            self.positions = {}
            self._loading = asyncio.create_task(self._load_positions())
        while not self._loading.done() and super().alive:
            await asyncio.wait([self._loading], timeout=_LOOK_SECONDS)
        return self.config.plugin(self.config.settings, self)

    async def _load_positions(self) -> None:
        while self._unfinished:
            await asyncio.wait(self._unfinished)
        self.positions = await asyncio.wrap_future(self._engine.positions(self.name))
