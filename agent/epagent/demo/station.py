"""Starts the press's PLC and the agent, which talk only over Modbus."""

import asyncio
import json
import threading
import time
from collections.abc import Coroutine, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from epagent.demo import plc
from epagent.demo.press import MOST_SAMPLES, Stroke
from epagent.demo.stage import Stage

T = TypeVar("T")

STROKES_TO_LEARN = 40
_LOOK_SECONDS = 0.02


def _config(port: int, page_port: int) -> str:
    return f"""\
[agent]
name = "demo"

[sources.plc]
type = "modbus"
host = "127.0.0.1"
port = {port}
word_order = "big"
trigger = "counter"

[sources.plc.read]
counter = "{plc.COUNTER}:u16"
part = "{plc.PART}:u32"
length = "{plc.LENGTH}:u16"
travel = "{plc.TRAVEL}:f32[{MOST_SAMPLES}]"
force = "{plc.FORCE}:f32[{MOST_SAMPLES}]"

[sources.plc.write]
result = "{plc.RESULT}:u16"
score = "{plc.SCORE}:f32"
done = "{plc.DONE}:u16"
heartbeat = "{plc.HEARTBEAT}:u16"

[monitors.press]
sources = ["plc"]
sensors = ["force"]
fields = {{ force = {{ unit = "kN" }}, travel = {{ unit = "mm" }} }}
cycle = {{ by = "message", field = "part" }}
resample = "travel"
samples = 100
learn = {STROKES_TO_LEARN}
limits = [
    {{ name = "peak", type = "max", sensor = "force", high = 12 }},
    {{ name = "grip", type = "value", sensor = "force", along = "travel", at = 15, low = 4, high = 6 }},
]

[sinks.record]
type = "jsonl"
path = "events.jsonl"

[web]
port = {page_port}
"""


class PressStation(Stage):
    def __init__(self, stack: ExitStack) -> None:
        super().__init__(stack, "press")
        self._plc, self._loop = plc.PressPlc(), asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, name="PLC", daemon=True).start()
        stack.callback(self._loop.call_soon_threadsafe, self._loop.stop)

    def start(self) -> None:
        self._run(self._plc.start(self.port))
        self._stack.callback(lambda: self._run(self._plc.stop()))
        self.config.write_text(_config(self.port, self._page_port))
        self._spawn("agent", "epagent", "run", "-c", str(self.config))
        for _ in self._while_patient("the agent's heartbeat"):
            if self._run(self._plc.sees_heartbeat()):
                return
            time.sleep(_LOOK_SECONDS)

    def perform(self, part: int, stroke: Stroke) -> plc.Answer:
        record = {"part": part, "travel": stroke.travel.tolist(), "force": stroke.force.tolist()}
        print(json.dumps(record), file=self._recording)
        return self._run(self._plc.ask(part, stroke))

    def reason(self, part: int) -> str:
        """The PLC gets only numbers. The words go to the sinks."""
        events = self.folder / "events.jsonl"
        for _ in self._while_patient(f"the verdict on part {part}"):
            finished_lines = events.read_text().split("\n")[:-1] if events.exists() else []
            for event in map(json.loads, reversed(finished_lines)):
                if event.get("cycle") == str(part):
                    return str(event["reason"])
            time.sleep(_LOOK_SECONDS)
        raise AssertionError

    def _run(self, step: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(step, self._loop).result()


@contextmanager
def running_station() -> Iterator[PressStation]:
    with ExitStack() as stack:
        station = PressStation(stack)
        station.start()
        yield station
