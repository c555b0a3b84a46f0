"""The conformance test for a PLC driver."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from typing import Any, TypeVar

from epagent.plugin import MonitorState, Station, StationSettings
from epagent.plugin.standalone_context import StandaloneContext
from epagent.plugin.station.contract import LAST_PART, Part, PartResult
from epagent.plugin.testing.plugins import PATIENCE, require, running, until

T = TypeVar("T")

_ROUNDS = 4
# Each needs all of its type's bytes, and the signed ones their sign.
_OFFSETS = {
    "u8": 128,
    "i8": -128,
    "u16": 0x8100,
    "i16": -0x7100,
    "u32": 0x81020300,
    "i32": -0x71020300,
    "u64": 0x8102030405060700,
    "i64": -0x7102030405060700,
}


def check_station(
    plugin: type[Station],
    settings: StationSettings,
    get: Callable[[str], Any],
    put: Callable[[str, Any], object],
) -> None:
    """Checks a driver's reads and writes, and a whole handshake.

    `get(address)` and `put(address, value)` play the PLC's program, and must not go through the driver.

    `get` gives a bool, int, float, str or list, as `read` must. The settings need a `trigger`, and an array
    in `read`. Give them every type that the driver knows, side by side, so that a stray write shows.
    """
    require(type(settings) is plugin.settings_type, "`settings_type` must be the class of the settings")
    require(settings.trigger, "the settings must have a `trigger`")
    memory = _PlcMemory(settings, get, put)
    asyncio.run(_check_calls(plugin(settings, _Context()), memory))
    asyncio.run(_check_handshake(plugin, settings, memory))


class _Context(StandaloneContext):
    """Stands in for the agent, and calls every part an alarm."""

    alive = True
    monitors: Mapping[str, MonitorState] = {}

    def __init__(self) -> None:
        super().__init__("test", "conformance", lambda messages: None)
        self.temporary = False
        self.parts: list[Part] = []

    async def judge(self, part: Part, *, can_wait: bool) -> PartResult:
        self.parts.append(part)
        self.positions[LAST_PART] = part.record
        return PartResult("alarm", 2.5)

    def run_to_completion(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        return asyncio.create_task(work)

    async def command(self, request: bytes, origin: str, monitor: str | None = None) -> bytes:
        return b'{"ok": true, "message": ""}'


class _PlcMemory:
    """The PLC's side of the configured addresses."""

    def __init__(
        self, settings: StationSettings, get: Callable[[str], Any], put: Callable[[str, Any], object]
    ) -> None:
        self.get, self.put = get, put
        self.outputs = list(settings.write.values())
        self.addresses = [*settings.read.values(), *self.outputs]
        self._types = {address: settings.place(address, written=False).type for address in self.addresses}

    def contents(self) -> dict[str, Any]:
        return {address: self.get(address) for address in self.addresses}

    def make_value(self, address: str, round_number: int) -> Any:
        """Returns a value of the address's type, which differs from its neighbours' and the last round's."""
        seed, present = 7 * self.addresses.index(address) + round_number, self.get(address)
        if isinstance(present, list):
            return [self._scalar(address, each, seed + at) for at, each in enumerate(present)]
        return self._scalar(address, present, seed)

    def _scalar(self, address: str, like: object, seed: int) -> object:
        if isinstance(like, bool):
            return seed % 4 < 2
        if isinstance(like, str):
            return "ABC"[seed % 3] + "xy"[: seed % 2]
        if isinstance(like, float):
            return (-1) ** seed * (1 + seed % 100 + 4099 / 2**16)  # exact in an f32
        return _OFFSETS.get(self._types[address], 0) + 1 + seed % 100


async def _check_calls(driver: Station, memory: _PlcMemory) -> None:
    try:
        await asyncio.wait_for(driver.connect(), PATIENCE)
        for round_number in range(_ROUNDS):
            for address in memory.addresses:
                memory.put(address, memory.make_value(address, round_number))
            await _check_reads(driver, memory)
            for address in memory.outputs:
                await _check_write(driver, memory, {address: memory.make_value(address, round_number + 2)})
            await _check_write(
                driver, memory, {each: memory.make_value(each, round_number + 5) for each in memory.outputs}
            )
    finally:
        await asyncio.wait_for(driver.close(), PATIENCE)


async def _check_reads(driver: Station, memory: _PlcMemory) -> None:
    held = memory.contents()
    for addresses in (memory.addresses, memory.addresses[::-1], *([each] for each in memory.addresses)):
        values = await _without_blocking(driver.read(addresses), "read")
        require(len(values) == len(addresses), "`read` must give one value for each address")
        for address, value in zip(addresses, values, strict=True):
            require(
                type(value) is type(held[address]) and value == held[address],
                f"`read` must give what the PLC holds now: {address} holds {held[address]!r}, not {value!r}",
            )
    require(memory.contents() == held, "`read` must change nothing in the PLC")


async def _check_write(driver: Station, memory: _PlcMemory, values: dict[str, Any]) -> None:
    expected = memory.contents() | values
    await _without_blocking(driver.write(values), "write")
    found = memory.contents()
    for address, value in values.items():
        require(
            found[address] == value,
            f"`write` must return once the PLC has the value: {address} holds {found[address]!r}, "
            f"not {value!r}",
        )
    for address, value in expected.items():
        require(
            found[address] == value,
            f"`write` must touch no other address: writing {', '.join(values)} changed {address}",
        )


async def _without_blocking(call: Awaitable[T], name: str) -> T:
    """Fails if the call blocks. That would otherwise show only when the PLC stops answering."""
    loop_ran = asyncio.Event()
    asyncio.get_running_loop().call_soon(loop_ran.set)
    async with asyncio.timeout(PATIENCE):
        result = await call
    require(loop_ran.is_set(), f"`{name}` must not block its event loop: use `await`, or asyncio.to_thread")
    return result


async def _check_handshake(plugin: type[Station], settings: StationSettings, memory: _PlcMemory) -> None:
    assert settings.trigger is not None
    trigger, done, context = settings.read[settings.trigger], settings.write["done"], _Context()
    is_flag = settings.is_flag(isinstance(memory.get(trigger), bool))
    for address in (trigger, done):
        memory.put(address, type(memory.get(address))(0))
    for number in (1, 2):
        async with running(lambda: plugin(settings, context)) as (_, task):
            curves = _fill_buffer(settings, memory, number)
            count = type(memory.get(trigger))(1 if is_flag else number)
            memory.put(trigger, count)
            await until(lambda: memory.get(done) == count, task, "a trigger must get its echo")  # noqa: B023
            require(memory.get(settings.write["result"]) == 2, "the result must be there before the echo")
            require(len(context.parts) == number, "each trigger must give one part")
            part = context.parts[-1]
            require(not part.problem, f"a good part was invalid: {part.problem}")
            require(curves.items() <= part.values.items(), "a part's curves must arrive unchanged")
            if is_flag:
                memory.put(trigger, type(count)(0))
                await until(lambda: not memory.get(done), task, "the echo must fall with the flag")


def _fill_buffer(settings: StationSettings, memory: _PlcMemory, number: int) -> dict[str, list[float]]:
    """Puts a new part's values into the PLC, and returns its curves."""
    values = {name: memory.make_value(address, number) for name, address in settings.read.items()}
    curves = {name: value for name, value in values.items() if isinstance(value, list)}
    require(curves, "the settings must have an array in `read`")
    values |= {"stamp": number, "length": min(map(len, curves.values()))}
    for name, address in settings.read.items():
        if name != settings.trigger:
            memory.put(address, values[name])
    memory.put(settings.write["result"], 0)
    length = values["length"] if "length" in settings.read else None
    return {name: curve[:length] for name, curve in curves.items()}
