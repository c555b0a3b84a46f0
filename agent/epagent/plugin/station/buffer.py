"""Reads one part's values from the PLC, and checks whether they can be trusted."""

import hashlib
import time
from typing import NamedTuple

from msgspec import msgpack

from epagent.plugin.station.contract import Value
from epagent.plugin.station.plc import Plc, first_problem


class Buffer(NamedTuple):
    """One part's values as they were read, with any reason not to trust them."""

    trigger: int
    read_at: float  # when the read began, on the monotonic clock
    rechecked_at: float  # when the second read of the trigger began
    values: dict[str, Value]  # with the arrays cut to `length`
    problem: str
    has_changed: bool  # the PLC changed the buffer during the read
    plc_is_waiting: bool  # the trigger was unchanged after the last value was read
    curves: bytes  # a digest, empty if there are no arrays
    identity: bytes  # a digest that tells this part from the next


async def read_buffer(plc: Plc, trigger: int) -> Buffer:
    """Reads the values and then the trigger again, to see whether the PLC moved on during the read."""
    settings, began = plc.settings, time.monotonic()
    assert settings.trigger is not None
    guards = [settings.trigger, *(["stamp"] if "stamp" in settings.read else [])]
    values = await plc.read([name for name in settings.read if name not in (*guards, *settings.inputs)])
    rechecked_at = time.monotonic()
    after = await plc.read(guards)
    plc_is_waiting = after[settings.trigger] == trigger
    change = first_problem(after) or _describe_change(trigger, after)
    # The digest covers the whole arrays, as a PLC may still change `length` after it stops refilling them.
    arrays = _arrays(values)
    curves = _digest(arrays) if arrays else b""
    identity = _digest((curves, values.get("part"), values.get("length")) if curves else values)
    problem = change or first_problem(values) or _cut_to_length(values)
    if not problem and curves and not any(map(any, _arrays(values).values())):
        problem = "the buffer is empty: it holds no values, or only zeros"
    values[settings.trigger] = trigger
    return Buffer(
        trigger, began, rechecked_at, values, problem, bool(change), plc_is_waiting, curves, identity
    )


def _arrays(values: dict[str, Value]) -> dict[str, list[float] | list[int]]:
    return {name: value for name, value in values.items() if isinstance(value, list)}


def _describe_change(trigger: Value, after: dict[str, Value]) -> str:
    for name, value in after.items():
        if value != trigger:
            return (
                f"the buffer changed during the read: the trigger was {trigger} before it, "
                f"and {name} was {value} after it; the PLC must hold its buffer until `done` answers"
            )
    return ""


def _cut_to_length(values: dict[str, Value]) -> str:
    """Shortens the arrays to `length`. Returns what is wrong with `length`, if anything."""
    length = values.get("length")
    if length is None:
        return ""
    if not isinstance(length, int):
        return "length is not a whole number"
    if length <= 0:
        return f"the buffer is empty: length is {length}"
    for name, array in _arrays(values).items():
        if length > len(array):
            return f"length is {length}, but {name} holds only {len(array)} values"
        values[name] = array[:length]
    return ""


def _digest(content: object) -> bytes:
    return hashlib.blake2b(msgpack.encode(content), digest_size=12).digest()
