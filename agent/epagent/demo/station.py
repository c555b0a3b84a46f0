"""The press station: a PLC and the agent, which talk only over Modbus."""

import asyncio
import json
import threading
import time
from collections.abc import Coroutine
from contextlib import ExitStack
from typing import Any, TypeVar

from epagent.demo import plc
from epagent.demo.press import MOST_SAMPLES, Press, Stroke
from epagent.demo.stage import LEARN, Stage, Verdict, say
from epagent.demo.story import Step, Story

T = TypeVar("T")

_FAULT = "bent pin"
_LOOK_SECONDS = 0.02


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
    def __init__(self, stack: ExitStack) -> None:
        super().__init__(stack, "press")
        self._plc, self._loop = plc.PressPlc(), asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, name="PLC", daemon=True).start()
        stack.callback(self._loop.call_soon_threadsafe, self._loop.stop)

    def start(self) -> None:
        self._run(self._plc.start(self._port))
        self._stack.callback(lambda: self._run(self._plc.stop()))
        self._start_agent(_config(self._port))
        for _ in self._while_patient("the agent's heartbeat"):
            if self._run(self._plc.sees_heartbeat()):
                break
            time.sleep(_LOOK_SECONDS)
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
        """The PLC gets only numbers. The words go to the sinks."""
        events = self._folder / "events.jsonl"
        for _ in self._while_patient(f"the verdict on part {self._number}"):
            finished_lines = events.read_text().split("\n")[:-1] if events.exists() else []
            for line in reversed(finished_lines):
                event: Verdict = json.loads(line)
                if event.get("cycle") == str(self._number):
                    return event
            time.sleep(_LOOK_SECONDS)
        raise AssertionError

    def _run(self, step: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(step, self._loop).result()
