"""The conformance tests for a source and a sink, which run the plugin as the agent would."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Collection, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any, TypeVar

import msgspec

from epagent.plugin import Event, Health, Message, MonitorState, Settings, Sink, Source, Status
from epagent.plugin.base import Plugin
from epagent.plugin.outputs import ActiveAlarm, AlarmChange, CycleVerdict
from epagent.plugin.standalone_context import StandaloneContext

P = TypeVar("P", bound=Plugin)

PATIENCE = 20.0
_BLOCKED_SECONDS = 2.0


def require(condition: object, rule: str) -> None:
    if not condition:
        raise AssertionError(rule)


@asynccontextmanager
async def running(make: Callable[[], P]) -> AsyncIterator[tuple[P, asyncio.Task[None]]]:
    """Starts and runs a plugin, and checks that it stops cleanly and never blocks its event loop."""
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


def check_sink(
    plugin: type[Sink], settings: Settings, received: Callable[[], Collection[str]] | None = None
) -> None:
    """Checks that a sink follows the rules, also when it gets the same events again.

    `received` returns the ids of the events that have arrived, if the receiving end can tell them.
    """
    asyncio.run(_check_sink(plugin, settings, received))


class _SinkContext(StandaloneContext):
    """Stands in for the agent, and fails the test if the sink drops an event or warns."""

    alive = True

    def __init__(self) -> None:
        super().__init__("test", "conformance", lambda messages: None)
        self.status = _status(None)

    async def command(self, request: bytes, origin: str, monitor: str | None = None) -> bytes:
        return b'{"ok": true, "message": ""}'

    def dropped(self, why: str) -> None:
        raise AssertionError(f"the sink dropped an event: {why}")

    def warn(self, problem: str) -> None:
        require(not problem, f"the sink warned: {problem}")


def _status(alarm: ActiveAlarm | None) -> Status:
    state = MonitorState("alarm" if alarm else "ok", "", ready=True, alarm=alarm)
    return Status(Health(instance="test", started=True), {"press": state})


async def _check_sink(
    plugin: type[Sink], settings: Settings, received: Callable[[], Collection[str]] | None
) -> None:
    require(type(settings) is plugin.settings_type, "`settings_type` must be the class of the settings")
    context, moment = _SinkContext(), "2030-01-01T00:00:00.000Z"
    verdict = CycleVerdict("press-1-00000000", "press", "1", moment, "alarm", 2.0, "force is 41 below normal")
    change = AlarmChange(f"{verdict.id}-raised", "press", "raised", moment, verdict.id, "", verdict)
    events = [
        Event(verdict.id, "press", "alarm", msgspec.json.encode(verdict)),
        Event(change.id, "press", "raised", msgspec.json.encode(change)),
    ]
    for _ in range(2):  # after a crash, the same events come again
        async with running(lambda: plugin(settings, context)) as (sink, task):
            await asyncio.wait_for(sink.show(context.status), PATIENCE)
            context.status = _status(ActiveAlarm(verdict.id, moment, verdict.reason, False))
            wanted = [event for event in events if sink.wants(event)]
            require(wanted, "with these settings the sink must want alarms")
            for event in wanted:
                await asyncio.wait_for(sink.send([event]), PATIENCE)
            await asyncio.wait_for(sink.show(context.status), PATIENCE)
            if received:
                ids = {event.id for event in wanted}
                await until(lambda: ids <= set(received()), task, "events must arrive")  # noqa: B023


def check_source(plugin: type[Source], settings: Settings, send: Callable[[bytes], object]) -> None:
    """Checks that a source delivers each line once and in order, also across a restart.

    `send` plays the machine: it makes one line of JSON reach the running source.
    """
    asyncio.run(_check_source(plugin, settings, send))


class _SourceContext(StandaloneContext):
    """Stands in for the agent, and collects the bytes that the source delivers."""

    def __init__(self) -> None:
        self.data = bytearray()
        super().__init__(
            "test", "conformance", lambda messages: self.data.extend(b"".join(m.data for m in messages))
        )
        self.temporary = False

    async def deliver(self, messages: Sequence[Message], positions: Mapping[str, Any] | None = None) -> None:
        await self.deliver_unhurried(messages, positions)

    def deliver_unhurried(
        self, messages: Sequence[Message], positions: Mapping[str, Any] | None = None
    ) -> asyncio.Future[None]:
        require(
            all(isinstance(m, Message) and type(m.data) is bytes for m in messages),
            "deliver Messages of bytes",
        )
        super().deliver_unhurried(messages, msgspec.msgpack.decode(msgspec.msgpack.encode(positions)))
        return asyncio.create_task(asyncio.sleep(0.01))  # a commit takes time, in which more may arrive


async def _check_source(plugin: type[Source], settings: Settings, send: Callable[[bytes], object]) -> None:
    require(type(settings) is plugin.settings_type, "`settings_type` must be the class of the settings")
    context, sent = _SourceContext(), bytearray()
    for run in range(2):
        async with running(lambda: plugin(settings, context)) as (_, task):
            for number in range(20):
                sent += (line := b'{"life":%d,"number":%d}\n' % (run, number))
                await asyncio.to_thread(send, line)
            last = line.strip()
            await until(lambda: last in context.data, task, "the source must deliver what is sent")  # noqa: B023
        same = context.data.replace(b"\n", b"") == sent.replace(b"\n", b"")
        require(same, "the source must deliver each reading once, unchanged and in order")
