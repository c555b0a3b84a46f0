"""Keeps one source, station or sink running: starts it, feeds it, and starts it again when it fails."""

import asyncio
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence
from concurrent.futures import Future
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar

from msgspec.structs import replace

from epagent.config.settings import PluginConfig, SourceConfig
from epagent.daemon.engine import Engine
from epagent.daemon.jobs import uncancellable
from epagent.ingest.message import Reason
from epagent.logs import RateLimit, log
from epagent.plugin import Event, Message, MonitorState, PluginError, Sink, Source, Status
from epagent.plugin.base import Plugin
from epagent.plugin.outputs import Link
from epagent.plugin.standalone_context import apply_positions
from epagent.plugin.station.contract import Part, PartResult
from epagent.remedies import with_remedy
from epagent.store import outbox
from epagent.store.folder import connect

T = TypeVar("T")
P = TypeVar("P", bound=Plugin)
PluginCommands = Callable[[bytes, str, str | None], Future[bytes]]

_FIRST_DELAY, _LONGEST_DELAY = 0.1, 5.0
_STOP_SECONDS = 3.0
_COUNTER_SECONDS = 0.5  # the least time between statuses that differ only in counters
_RATE_TOLERANCE = 0.05  # a smaller relative change is not worth a new status
_SLOW_SHARE = 0.9  # polling below this share of `rate` gets a warning
_POLL_SECONDS = 0.05
_EVENTS_AT_ONCE = 256


class Runner(ABC, Generic[P]):
    """Keeps one plugin running, and serves as its context.

    Every method but `abandon` runs on the plugin's event loop.
    """

    kind: Literal["source", "sink"]

    def __init__(
        self, name: str, config: PluginConfig[P], engine: Engine, link: Link, commands: PluginCommands
    ) -> None:
        self.name, self.config, self._engine, self.link = name, config, engine, link
        self._commands = commands
        self.agent = engine.config.agent.name
        self.log = log.bind(**{self.kind: name})
        self.start_attempted: Future[None] = uncancellable()
        self._abandoned = False
        self._rate_limit = RateLimit()
        self._outage_logged = bool(link.problem)
        self._task: asyncio.Task[None] | None = None
        self._report(link)

    @property
    def instance(self) -> str:
        return self._engine.board.status.health.instance

    @property
    def alive(self) -> bool:
        return not self._engine.trouble(self._engine.board.status)

    async def command(self, request: bytes, origin: str, monitor: str | None = None) -> bytes:
        return await asyncio.wrap_future(self._commands(request, origin, monitor))

    def abandon(self) -> None:
        """Disconnects a plugin that hangs, so that it does no harm if it wakes after it was replaced."""
        self._abandoned = True

    async def start(self) -> None:
        self._task = asyncio.create_task(self._supervise())

    async def stop(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    @abstractmethod
    async def _create(self) -> P: ...

    @abstractmethod
    async def _serve(self, plugin: P) -> None:
        """Does the runner's own work while the plugin's `run` is running."""

    @abstractmethod
    def _show(self, link: Link) -> None:
        """Puts the link in the status."""

    async def _supervise(self) -> None:
        delay, task = _FIRST_DELAY, asyncio.current_task()
        while not self._abandoned:
            began = time.monotonic()
            try:
                await self._attempt()
            except (Exception, SystemExit, asyncio.CancelledError) as error:
                if task and task.cancelling():
                    return
                self._went_down(error)
            ran_long = time.monotonic() - began > 2 * _LONGEST_DELAY
            delay = _FIRST_DELAY if ran_long else min(2 * delay, _LONGEST_DELAY)
            await asyncio.sleep(delay)

    async def _attempt(self) -> None:
        """Creates, starts and runs the plugin once. It always ends with an exception."""
        plugin = await self._create()
        tasks: list[asyncio.Task[None]] = []
        try:
            await self._with_timeout(plugin, plugin.start(), "starting")
            self._came_up()
            tasks = [asyncio.create_task(plugin.run()), asyncio.create_task(self._serve(plugin))]
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for finished in sorted(done, key=tasks.index):
                finished.result()
            raise PluginError("it stopped by itself")
        finally:
            for running in tasks:
                running.cancel()
                # Reading the exception keeps asyncio from logging that nobody did.
                running.add_done_callback(lambda ended: ended.cancelled() or ended.exception())
            if tasks:
                await asyncio.wait(tasks, timeout=_STOP_SECONDS)
            with suppress(Exception):
                await asyncio.wait_for(plugin.stop(), _STOP_SECONDS)

    async def _with_timeout(self, plugin: P, work: Awaitable[None], what: str) -> None:
        try:
            async with asyncio.timeout(plugin.patience) as limit:
                await work
        except TimeoutError:
            if not limit.expired():
                raise
            raise PluginError(f"{what} did not finish in {plugin.patience:g} s") from None

    def _came_up(self) -> None:
        if self._outage_logged or not self.link.restarts:
            self.log.info(f"{self.kind} is up")
        self._outage_logged = False
        self._report(Link(True, "", self.link.restarts))

    def _went_down(self, error: BaseException) -> None:
        expected = isinstance(error, PluginError | OSError)
        problem = (with_remedy(str(error)) if expected else repr(error)) or type(error).__name__
        is_new = problem != self.link.problem or not self._outage_logged
        without_numbers = re.sub(r"\w*\d\w*", "", problem)  # they may differ at every attempt
        if is_new and self._rate_limit.allows(without_numbers):
            traceback = {} if expected else {"exc_info": error}
            self.log.error(f"{self.kind} is down", problem=problem, **traceback)
            self._outage_logged = True
        restarts = self.link.restarts + 1 if self.link.up else self.link.restarts
        self._report(Link(False, problem, restarts))

    def _report(self, link: Link) -> None:
        if not self._abandoned:
            self.link = link
            self._show(link)
        if (link.up or link.problem) and not self.start_attempted.done():
            self.start_attempted.set_result(None)


class SourceRunner(Runner[Source]):
    """Runs a source, and passes what it delivers to the pipeline."""

    kind = "source"

    def __init__(
        self, name: str, config: SourceConfig, engine: Engine, link: Link, commands: PluginCommands
    ) -> None:
        self._shown: Link | None = None
        super().__init__(name, config, engine, link, commands)
        self.whole_cycles, self.temporary = engine.config.takes_whole_cycles(name), False
        self.is_text = config.keys.format != "binary"
        self.positions: dict[str, Any] = {}
        self.last_message: float | None = None
        self._restart_after = config.keys.restart_after
        self._delivering = 0
        self._unreadable = ""
        engine.report_unreadable(name, "")  # what an earlier runner said no longer holds

    async def deliver(self, messages: Sequence[Message], positions: Mapping[str, Any] | None = None) -> None:
        stored = self._submit(messages, positions, hurried=True)
        self._delivering += 1
        try:
            await stored
        finally:
            self._delivering -= 1

    def deliver_unhurried(
        self, messages: Sequence[Message], positions: Mapping[str, Any] | None = None
    ) -> asyncio.Future[None]:
        return self._submit(messages, positions, hurried=False)

    def _submit(
        self, messages: Sequence[Message], positions: Mapping[str, Any] | None, *, hurried: bool
    ) -> asyncio.Future[None]:
        if self._abandoned:
            raise asyncio.CancelledError
        stored = self._engine.deliver(self.name, list(messages), positions or {}, hurried=hurried)
        apply_positions(self.positions, positions)
        if any(message.data for message in messages):
            self.last_message = time.monotonic()
        return asyncio.wrap_future(stored)

    def refused(self, reason: Reason, detail: str, count: int = 1) -> None:
        if not self._abandoned:
            self._engine.report_refusal(self.name, reason, detail, count)

    def cannot_read(self, problem: str) -> None:
        problem = with_remedy(problem)
        if problem != self._unreadable and not self._abandoned:
            if problem and self._rate_limit.allows("unreadable"):
                self.log.error("input cannot be read", problem=problem)
            self._unreadable = problem
            self._engine.report_unreadable(self.name, problem)

    async def _create(self) -> Source:
        self.positions = await asyncio.wrap_future(self._engine.positions(self.name))
        return self.config.plugin(self.config.settings, self)

    async def _serve(self, plugin: Source) -> None:
        """Restarts the source if it has been silent for `restart_after` seconds."""
        if self._restart_after is None:
            await asyncio.Event().wait()
        while self._restart_after:
            before = self.last_message
            await asyncio.sleep(self._restart_after)
            if self.last_message == before and not self._delivering:
                raise PluginError(f"no data arrived for {self._restart_after:g} s")

    def _show(self, link: Link) -> None:
        if link != self._shown:
            self._shown = link
            self._engine.report_source(self.name, link)


class StationRunner(SourceRunner):
    """Runs a PLC driver. It connects even while the disk fails, to tell the PLC that parts are not judged."""

    def __init__(
        self, name: str, config: SourceConfig, engine: Engine, link: Link, commands: PluginCommands
    ) -> None:
        super().__init__(name, config, engine, link, commands)
        self._loading: asyncio.Task[None] | None = None  # loads the positions
        self._unfinished: set[asyncio.Task[Any]] = set()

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

    async def judge(self, part: Part, *, can_wait: bool) -> PartResult | None:
        if self._abandoned:
            raise asyncio.CancelledError
        self.last_message = time.monotonic()
        return await asyncio.wrap_future(self._engine.judge(self.name, part, can_wait=can_wait))

    def run_to_completion(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._unfinished.add(task)
        task.add_done_callback(self._unfinished.discard)
        return task

    async def stop(self) -> None:
        await super().stop()
        if self._loading:
            self._loading.cancel()

    def reached(self, rate: float) -> None:
        shown, asked = self.link.rate or 0.0, getattr(self.config.settings, "rate", rate)
        if abs(rate - shown) > _RATE_TOLERANCE * shown:
            rate = float(f"{rate:.3g}")
            if rate < _SLOW_SHARE * asked and self._rate_limit.allows("slow"):
                self.log.warning("polling is slower than `rate`", reached=rate, rate=asked)
            elif not shown:
                self.log.info("polling", reached=rate, rate=asked)
            self._report(replace(self.link, rate=rate))

    async def _create(self) -> Source:
        """Waits for the stored positions only while the pipeline works, as the PLC needs answers anyway."""
        if self._loading is None or self._loading.done():
            self.positions = {}
            self._loading = asyncio.create_task(self._load_positions())
        while not self._loading.done() and super().alive:
            await asyncio.wait([self._loading], timeout=_POLL_SECONDS)
        return self.config.plugin(self.config.settings, self)

    async def _load_positions(self) -> None:
        while self._unfinished:
            await asyncio.wait(self._unfinished)
        self.positions = await asyncio.wrap_future(self._engine.positions(self.name))


class SinkRunner(Runner[Sink]):
    """Runs a sink, and feeds it events from the outbox and each new status."""

    kind = "sink"

    def __init__(
        self, name: str, config: PluginConfig[Sink], engine: Engine, link: Link, commands: PluginCommands
    ) -> None:
        super().__init__(name, config, engine, link, commands)
        self._board = engine.board
        self.plugin: Sink | None = None
        self._warning = ""
        self._shown: Status | None = None

    def _show(self, link: Link) -> None:
        self._engine.board.set_sink(self.name, link)

    @property
    def status(self) -> Status:
        return self._board.status

    @property
    def is_behind(self) -> bool:
        has_unsent = self._engine.cursors.get(self.name, 0) < self._board.newest_event
        return self.link.up and (has_unsent or self._shown is not self.status)

    def dropped(self, why: str) -> None:
        why = with_remedy(why)
        self._engine.submit(lambda: self._engine.refusals.add(f"sinks.{self.name}", "undelivered", why))

    def warn(self, problem: str) -> None:
        problem = with_remedy(problem)
        if problem and problem != self._warning:
            self.log.warning("sink warning", problem=problem)
        self._board.replace_warning(self._warning, problem)
        self._warning = problem

    async def _create(self) -> Sink:
        self.plugin = self.config.plugin(self.config.settings, self)
        return self.plugin

    async def _serve(self, plugin: Sink) -> None:
        """Shows the status first, and from then on sends events and new statuses as they come."""
        loop, changed = asyncio.get_running_loop(), asyncio.Event()

        def wake() -> None:
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(changed.set)

        self._board.listeners.add(wake)
        try:
            self._shown, urgent_changes, due = None, -1, 0.0
            while not self._abandoned:
                changed.clear()
                sent = self._shown is not None and await self._send_next(plugin)
                is_due = self._board.urgent_changes != urgent_changes or loop.time() >= due
                if is_due and self.status is not self._shown:
                    urgent_changes, status = self._board.urgent_changes, self.status
                    await self._with_timeout(plugin, plugin.show(status), "showing the status")
                    self._shown, due = status, loop.time() + _COUNTER_SECONDS
                elif not sent:
                    with suppress(TimeoutError):
                        async with asyncio.timeout_at(None if self.status is self._shown else due):
                            await changed.wait()
        finally:
            self._board.listeners.discard(wake)

    async def _send_next(self, plugin: Sink) -> bool:
        """Sends the next events from the outbox. Returns False if there were none."""
        cursor, newest = self._engine.cursors.get(self.name), self._board.newest_event
        if cursor is None or cursor >= newest:
            return False
        rows = self._board.events_after(cursor, _EVENTS_AT_ONCE)
        if rows is None:
            rows = await asyncio.to_thread(self._read_from_disk, cursor)
        batch: list[Event] = []
        for row in rows:
            number, event = row[0], outbox.event_of(row)
            if plugin.wants(event):
                batch.append(event)
            if len(batch) >= plugin.batch_size or number == rows[-1][0]:
                if batch:
                    await self._with_timeout(plugin, plugin.send(batch), "sending")
                self._engine.cursors[self.name], batch = number, []
        if not rows:
            self._engine.cursors[self.name] = newest
        return True

    def _read_from_disk(self, cursor: int) -> list[outbox.Row]:
        with closing(connect(self._engine.folder.database, "ro")) as connection:
            return outbox.read_after(connection, cursor, _EVENTS_AT_ONCE)
