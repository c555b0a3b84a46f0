"""The press station's demo: a simulated press and its PLC, which talk to the agent over Modbus TCP."""

import asyncio
import json
import struct
import threading
import time
from collections.abc import Coroutine
from contextlib import ExitStack
from typing import Any, NamedTuple, TypeVar

import numpy as np

from epagent.core.arrays import Floats
from epagent.demo.stage import LEARN, DemoError, Stage, Step, Story, Verdict, say

MOST_SAMPLES = 250

_STROKE, _CONTACT, _SHOULDER = 20.0, 4.0, 18.5  # mm

# Holding registers
COUNTER, PART, LENGTH = 0, 1, 3
RESULT, SCORE, DONE, HEARTBEAT = 10, 11, 13, 14
TRAVEL = 100
FORCE = TRAVEL + 2 * MOST_SAMPLES

_END = FORCE + 2 * MOST_SAMPLES
_UNIT, _HOLDING = 1, 3
_OK = 1
_SCAN_SECONDS = 0.001
_TIMEOUT = 15.0  # longer than the agent's deadline
_POLL_SECONDS = 0.02
_FAULT = "bent pin"

T = TypeVar("T")


class Stroke(NamedTuple):
    """The force over the travel of one press stroke."""

    travel: Floats  # mm
    force: Floats  # kN


class Press:
    """Makes good strokes, and strokes with several kinds of fault."""

    def __init__(self, seed: int = 0) -> None:
        self._rng = np.random.default_rng(seed)

    def good(self) -> Stroke:
        return self._stroke(self._rng.normal(1, 0.015))

    def burr(self) -> Stroke:
        """The pin shears a burr off halfway in, and then seats as usual."""
        travel, force = self.good()
        return Stroke(travel, force + 1.4 * np.exp(-(((travel - 9) / 0.9) ** 2)))

    def bent_pin(self) -> Stroke:
        """The pin sticks and comes free twice on its way in, by about as much as good pins differ."""
        travel, force = self.good()
        return Stroke(travel, force + 0.09 * np.sin(2 * np.pi * np.maximum(travel - _CONTACT, 0) / 8))

    def tight_pin(self) -> Stroke:
        return self._stroke(self._rng.normal(1.15, 0.015))

    def loose_pin(self) -> Stroke:
        return self._stroke(0.55)

    def _stroke(self, tightness: float) -> Stroke:
        """The ram's speed varies, and with it the number of samples."""
        travel = np.linspace(0, _STROKE, self._rng.integers(190, 211))
        depth = np.maximum(travel - _CONTACT, 0)
        friction = tightness * (1.5 * (1 - np.exp(-depth)) + 0.3 * depth)
        seating = 2.6 * np.maximum(travel - _SHOULDER, 0)
        return Stroke(travel, friction + seating + self._rng.normal(0, 0.04, len(travel)))


class ReceivedResult(NamedTuple):
    """The agent's answer as the PLC read it, and how long it took."""

    result: int
    score: float
    seconds: float

    @property
    def passes(self) -> bool:
        return self.result == _OK


class PressPlc:
    """A Modbus server that plays the PLC's side of the handshake. All its methods run on one event loop."""

    async def start(self, port: int) -> None:
        from pymodbus.server import ModbusTcpServer  # the robot's demo runs without it
        from pymodbus.simulator import DataType, SimData, SimDevice

        memory = SimData(0, count=_END, values=0, datatype=DataType.REGISTERS)
        self._server = ModbusTcpServer(SimDevice(_UNIT, memory), address=("127.0.0.1", port))
        await self._server.serve_forever(background=True)

    async def stop(self) -> None:
        await self._server.shutdown()  # type: ignore[no-untyped-call]

    async def sees_heartbeat(self) -> bool:
        return bool(await self._get(HEARTBEAT, "H"))

    async def ask(self, part: int, stroke: Stroke) -> ReceivedResult:
        """Fills the buffer, then raises the counter, and waits until `done` repeats it."""
        length, counter = len(stroke.force), (int(await self._get(COUNTER, "H")) + 1) % 2**16
        await self._set(TRAVEL, f"{length}f", *stroke.travel)
        await self._set(FORCE, f"{length}f", *stroke.force)
        await self._set(PART, "I", part)
        await self._set(LENGTH, "H", length)
        await self._set(COUNTER, "H", counter)
        triggered = time.monotonic()
        while await self._get(DONE, "H") != counter:
            if time.monotonic() - triggered > _TIMEOUT:
                raise DemoError(f"the PLC got no answer for part {part} in {_TIMEOUT:g} s")
            await asyncio.sleep(_SCAN_SECONDS)
        seconds = time.monotonic() - triggered
        return ReceivedResult(int(await self._get(RESULT, "H")), await self._get(SCORE, "f"), seconds)

    async def _set(self, address: int, layout: str, *values: float) -> None:
        data = struct.pack(f">{layout}", *values)
        registers = list(struct.unpack(f">{len(data) // 2}H", data))
        await self._server.async_setValues(_UNIT, _HOLDING, address, registers)

    async def _get(self, address: int, layout: str) -> float:
        count = struct.calcsize(f">{layout}") // 2
        registers = await self._server.async_getValues(_UNIT, _HOLDING, address, count)
        value: float = struct.unpack(f">{layout}", struct.pack(f">{count}H", *registers))[0]
        return value


def station_story(seed: int = 0) -> Story[Stroke]:
    press = Press(seed)
    good = Step(press.good)
    burr = Step(press.burr, "The next bore has a burr. The force stays inside the fixed limits.", "alarm")
    thin = Step(press.loose_pin, "The next pin is too thin, which breaks a fixed limit.", "alarm")
    faint = Step(press.bent_pin, "The next pin is slightly bent, which hardly shows.", rejected_as=_FAULT)
    straight = Step(press.good, "Straight pins follow.")
    again = Step(press.bent_pin, "Another bent pin comes.", "alarm", _FAULT)
    harmless = Step(press.tight_pin, "A tighter pin comes, which is good. If it is rejected, accept it.")
    return Story(
        press.good,
        [good, good, burr, good, thin, good, faint, straight, good, again, good],
        [step for event in (harmless, burr, again, thin) for step in (*[good] * 7, event)],
    )


def _config(port: int) -> str:
    return f"""\
[sources.plc]
type = "modbus"
host = "127.0.0.1"
port = {port}
word_order = "big"
trigger = "counter"

[sources.plc.read]
counter = "{COUNTER}:u16"
part = "{PART}:u32"
length = "{LENGTH}:u16"
travel = "{TRAVEL}:f32[{MOST_SAMPLES}]"
force = "{FORCE}:f32[{MOST_SAMPLES}]"

[sources.plc.write]
result = "{RESULT}:u16"
score = "{SCORE}:f32"
done = "{DONE}:u16"
heartbeat = "{HEARTBEAT}:u16"

[monitors.press]
sources = ["plc"]
sensors = ["force"]
fields = {{ force = {{ unit = "kN" }}, travel = {{ unit = "mm" }} }}
cycle = {{ by = "message", field = "part" }}
resample = "travel"
samples = 100
learn = {LEARN}
limits = [
    {{ name = "peak", type = "max", sensor = "force", high = 12 }},
    {{ name = "grip", type = "value", sensor = "force", along = "travel", at = 15, low = 4, high = 6 }},
]

[sinks.record]
type = "jsonl"
path = "events.jsonl"
"""


class PressStation(Stage[Stroke]):
    """Runs the simulated PLC and the agent, and offers each stroke as a part."""

    def __init__(self, stack: ExitStack) -> None:
        super().__init__(stack, "press")
        self._plc, self._loop = PressPlc(), asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, name="PLC", daemon=True).start()
        stack.callback(self._loop.call_soon_threadsafe, self._loop.stop)

    def start(self) -> None:
        self._run(self._plc.start(self._port))
        self._stack.callback(lambda: self._run(self._plc.stop()))
        self._start_agent(_config(self._port))
        for _ in self._until_timeout("the agent's heartbeat"):
            if self._run(self._plc.sees_heartbeat()):
                break
            time.sleep(_POLL_SECONDS)
        say(f"A simulated PLC serves Modbus TCP on 127.0.0.1:{self._port}, and the agent is connected to it.")
        say("Its press seats a pin, records force over travel, and holds the part until the agent answers.")

    def _reading(self, cycle: Stroke) -> dict[str, Any]:
        return {"part": self._number, "travel": cycle.travel.tolist(), "force": cycle.force.tolist()}

    def _perform(self, cycle: Stroke) -> None:
        self._answer = self._run(self._plc.ask(self._number, cycle))

    def _show_verdict(self) -> Verdict:
        answer = self._answer
        say(
            f"  part {self._number}: {'passed' if answer.passes else 'REJECTED':8} result {answer.result}, "
            f"score {answer.score:.2f}, {answer.seconds * 1000:.0f} ms from trigger to answer"
        )
        return self._verdict_at_the_sink()

    def _verdict_at_the_sink(self) -> Verdict:
        """Reads the whole verdict from the sink, as the PLC gets only numbers."""
        events = self._folder / "events.jsonl"
        for _ in self._until_timeout(f"the verdict on part {self._number}"):
            finished_lines = events.read_text().split("\n")[:-1] if events.exists() else []
            for line in reversed(finished_lines):
                event: Verdict = json.loads(line)
                if event.get("cycle") == str(self._number):
                    return event
            time.sleep(_POLL_SECONDS)
        raise AssertionError

    def _run(self, step: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(step, self._loop).result()
