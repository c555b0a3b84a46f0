"""The robot cell's demo: a broker, an arm that publishes its cycles, and a subscriber to the verdicts."""

import json
import queue
import socket
import time
from contextlib import ExitStack, suppress
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from epagent.core.arrays import Floats
from epagent.core.native import KERNEL
from epagent.demo.robot import SENSORS, UNITS, RobotArm
from epagent.demo.stage import LEARN, Stage, Step, Story, Verdict, say

_SAMPLES = 160
_RATE = 100  # samples a second
_FAULT = "loose gripper"
_READINGS, _EVENTS = "plant/arm/ft", "epagent/demo"


def cell_story(seed: int = 0) -> Story[Floats]:
    arm = RobotArm(seed, _SAMPLES)
    good = Step(arm.grasp)
    crash = Step(arm.collision, "The gripper hits the fixture.", "alarm")
    faint = Step(arm.wobble, "The gripper works loose, and wobbles by less than the sensors' noise.")
    tightened = Step(arm.grasp, "The gripper is tightened.")
    again = Step(arm.wobble, "The gripper works loose again.", "alarm", _FAULT)
    harmless = Step(arm.heavier_part, "A heavier part comes, which is good. If it alarms, accept it.")
    return Story(
        arm.grasp,
        [good, good, crash, good, good, faint._replace(rejected_as=_FAULT), tightened, good, again, good],
        [step for event in (harmless, crash, again) for step in (*[good] * 7, event)],
    )


def _config(port: int) -> str:
    units = ", ".join(
        f'{sensor} = {{ unit = "{unit}" }}' for sensor, unit in zip(SENSORS, UNITS, strict=True)
    )
    return f"""\
[mqtt]
port = {port}
version = "3.1.1"

[sources.arm]
type = "mqtt"
topic = "{_READINGS}"

[monitors.grasp]
sources = ["arm"]
sensors = {json.dumps(SENSORS)}
fields = {{ {units} }}
samples = {_SAMPLES}
cycle = {{ by = "message", field = "cycle", time = "t" }}
learn = {LEARN}

[sinks.plant]
type = "mqtt"
"""


class Cell(Stage[Floats]):
    """Runs the broker and the agent, and publishes the cycles of the simulated arm."""

    def __init__(self, stack: ExitStack) -> None:
        super().__init__(stack, "grasp")
        self._received: queue.SimpleQueue[tuple[str, bytes]] = queue.SimpleQueue()
        self._verdict: Verdict = {}

    def start(self) -> None:
        self._start_broker()
        self._start_agent(_config(self._port))
        while self._next(f"{_EVENTS}/status") != b"online":
            pass
        say(f"A broker listens on 127.0.0.1:{self._port}, and the agent is online on the {KERNEL} kernel.")
        say(f"A simulated robot arm publishes {len(SENSORS)} sensors x {_SAMPLES} samples for each grasp.")
        say(f"The verdicts below are what a subscriber to {_EVENTS}/grasp/verdict receives.")

    def _start_broker(self) -> None:
        self._spawn("broker", "epagent.demo.broker", str(self._port))
        for _ in self._until_timeout("the broker"):
            with suppress(OSError):
                self._arm = self._client("arm")
                break
            time.sleep(0.05)
        listener = self._client("listener")
        listener.on_message = lambda _client, _data, message: self._received.put(
            (message.topic, bytes(message.payload))
        )
        listener.on_subscribe = lambda *_: self._received.put(("subscribed", b""))
        listener.subscribe(f"{_EVENTS}/#", qos=1)
        self._next("subscribed")

    def _reading(self, cycle: Floats) -> dict[str, Any]:
        curves = dict(zip(SENSORS, cycle.T.tolist(), strict=True))
        times = [(self._number * _SAMPLES + sample) / _RATE for sample in range(_SAMPLES)]
        return {"cycle": self._number, "t": times, **curves}

    def _perform(self, cycle: Floats) -> None:
        self._arm.publish(_READINGS, json.dumps(self._reading(cycle)), qos=1)
        while self._verdict.get("cycle") != str(self._number):
            self._verdict = json.loads(self._next(f"{_EVENTS}/grasp/verdict"))

    def _show_verdict(self) -> Verdict:
        result, score = self._verdict["result"], self._verdict["score"]
        shown = "ALARM" if result == "alarm" else result
        say(f"  cycle {self._number}: {shown:5}" + ("" if score is None else f" score {score:.2f}"))
        return self._verdict

    def _next(self, topic: str) -> bytes:
        for _ in self._until_timeout(topic):
            with suppress(queue.Empty):
                received_on, payload = self._received.get(timeout=0.2)
                if received_on == topic:
                    return payload
        raise AssertionError

    def _client(self, name: str) -> Client:
        client = Client(CallbackAPIVersion.VERSION2, f"demo-{name}")
        client.connect("127.0.0.1", self._port)
        if isinstance(connection := client.socket(), socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each cycle waits 40 ms
        client.loop_start()
        self._stack.callback(client.loop_stop)
        self._stack.callback(client.disconnect)
        return client
