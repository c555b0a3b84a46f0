"""Gives each plugin class a thread, so that a plugin that blocks holds up no other kind."""

import asyncio
import threading
import time
from collections.abc import Coroutine, Iterable, Sequence
from contextlib import suppress
from typing import Any

from epagent.config.settings import PluginConfig
from epagent.daemon.engine import Engine
from epagent.daemon.runners import PluginCommands, SinkRunner, SourceRunner, StationRunner
from epagent.logs import log
from epagent.plugin import Sink, Station
from epagent.plugin.base import Plugin
from epagent.plugin.outputs import Link

AnyRunner = SourceRunner | SinkRunner
_STOP_SECONDS = 7.0
_DRAIN_SECONDS = 2.0


class PluginThread:
    """The thread and event loop that the plugins of one class share."""

    def __init__(self, name: str) -> None:
        self._loop = asyncio.new_event_loop()
        self.unanswered = 0  # pings since the loop last ran
        threading.Thread(target=self._loop.run_forever, name=name, daemon=True).start()

    def run(self, work: Coroutine[Any, Any, None]) -> asyncio.Future[None]:
        return asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, self._loop))

    def ping(self) -> None:
        self.unanswered += 1
        self._loop.call_soon_threadsafe(setattr, self, "unanswered", 0)


class Supervisor:
    """Starts and stops the sources and sinks, and replaces a plugin thread that hangs."""

    def __init__(self, engine: Engine, commands: PluginCommands) -> None:
        self._engine, self._commands = engine, commands
        self._threads: dict[type[Plugin], PluginThread] = {}
        self.sources: dict[str, SourceRunner] = {}
        self.sinks: dict[str, SinkRunner] = {}

    def start_source(self, name: str, link: Link | None = None) -> None:
        config = self._engine.config.sources[name]
        kind = StationRunner if issubclass(config.plugin, Station) else SourceRunner
        self.sources[name] = runner = kind(name, config, self._engine, link or Link(), self._commands)
        self._thread_of(runner).run(runner.start())

    def start_sink(self, name: str, link: Link | None = None) -> None:
        config = self._engine.config.sinks[name]
        self.sinks[name] = runner = SinkRunner(name, config, self._engine, link or Link(), self._commands)
        self._thread_of(runner).run(runner.start())

    async def stop_sources(self, names: Iterable[str]) -> None:
        await self._stop([self.sources.pop(name) for name in list(names)])

    async def stop_sinks(self, names: Iterable[str], successors: Sequence[PluginConfig[Sink]] = ()) -> None:
        """Stops the sinks after a moment to catch up. Unsent events wait in the outbox."""
        runners = [self.sinks.pop(name) for name in list(names)]
        deadline = time.monotonic() + _DRAIN_SECONDS
        while any(runner.is_behind for runner in runners) and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        for runner in runners:
            if sink := runner.plugin:
                sink.successors = [new.settings for new in successors if new.plugin is runner.config.plugin]
        await self._stop(runners)

    def ages(self) -> dict[str, float | None]:
        """Returns, for each source, the seconds since it last delivered."""
        times = {name: runner.last_message for name, runner in self.sources.copy().items()}
        return {name: None if last is None else time.monotonic() - last for name, last in times.items()}

    def check(self) -> None:
        """Replaces any thread that has stopped answering. Call it once a second."""
        for plugin, thread in list(self._threads.items()):
            if thread.unanswered <= plugin.patience:
                thread.ping()
                continue
            del self._threads[plugin]
            for runners, start in ((self.sources, self.start_source), (self.sinks, self.start_sink)):
                for runner in [r for r in runners.values() if r.config.plugin is plugin]:
                    problem = f"it blocked its thread for {thread.unanswered} s"
                    log.error(f"{runner.kind} hangs", name=runner.name, problem=problem)
                    runner.abandon()
                    thread.run(runner.stop())
                    start(runner.name, Link(False, problem, runner.link.restarts + 1))

    def _thread_of(self, runner: AnyRunner) -> PluginThread:
        plugin = runner.config.plugin
        if plugin not in self._threads:
            self._threads[plugin] = PluginThread(plugin.__name__)
        return self._threads[plugin]

    async def _stop(self, runners: Sequence[AnyRunner]) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(
                asyncio.gather(*(self._thread_of(r).run(r.stop()) for r in runners)), _STOP_SECONDS
            )
        for runner in runners:
            runner.abandon()
