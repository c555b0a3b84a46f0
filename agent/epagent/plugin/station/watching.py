"""Follows a handshake without taking part in it, for `epagent tap`."""

import msgspec

from epagent.ingest.message import Message
from epagent.plugin.station.buffer import read_buffer
from epagent.plugin.station.contract import StationContext, Value
from epagent.plugin.station.pace import Pace
from epagent.plugin.station.plc import Plc


async def watch(plc: Plc, context: StationContext) -> None:
    """A trigger that stands at the start counts too, so that there is something to see at once."""
    settings, pace = plc.settings, Pace(plc.settings.period)
    assert settings.trigger is not None
    seen: Value = 0
    while True:
        trigger = (await plc.read([settings.trigger]))[settings.trigger]
        is_new, seen = trigger != seen, trigger
        if (
            is_new
            and isinstance(trigger, int)
            and (trigger or not settings.is_flag(isinstance(trigger, bool)))
        ):
            buffer = await read_buffer(plc, trigger)
            if buffer.problem:
                context.show(f"{settings.trigger} {trigger} would be invalid: {buffer.problem}")
            else:
                await context.deliver([Message(msgspec.json.encode(buffer.values), context.name)])
        await pace.wait()
