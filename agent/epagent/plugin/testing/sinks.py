"""The conformance test for a sink."""

import asyncio
from collections.abc import Callable, Collection

import msgspec

from epagent.plugin import Event, Health, MonitorState, Settings, Sink, Status
from epagent.plugin.loose import LooseContext
from epagent.plugin.outputs import ActiveAlarm, AlarmChange, CycleVerdict
from epagent.plugin.testing.running import PATIENCE, require, running, until


def check_sink(
    plugin: type[Sink], settings: Settings, received: Callable[[], Collection[str]] | None = None
) -> None:
    """`received` returns the ids of the events that have reached the far end, if events can be told there."""
    asyncio.run(_check_sink(plugin, settings, received))


class _SinkContext(LooseContext):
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
