"""Starts the cell's processes, and talks to them only over MQTT."""

import json
import queue
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from epagent.core.arrays import Floats
from epagent.demo.robot import SAMPLES, SENSORS
from epagent.demo.stage import Stage

LEARN = 40
_CONFIG = """\
[agent]
name = "demo"

[mqtt]
port = {broker}
version = "3.1.1"

[sources.arm]
type = "mqtt"
topic = "plant/arm/ft"

[monitors.grasp]
sources = ["arm"]
sensors = {sensors}
samples = {samples}
cycle = {{ by = "id", field = "cycle", index = "sample" }}
learn = {learn}

[sinks.plant]
type = "mqtt"

[web]
port = {page}
"""


class Cell(Stage):
    def __init__(self, stack: ExitStack) -> None:
        super().__init__(stack, "grasp")
        self._heard: queue.SimpleQueue[tuple[str, bytes]] = queue.SimpleQueue()

    def start_broker(self) -> None:
        self._spawn("broker", "epagent.demo.broker", str(self.port))
        for _ in self._while_patient("the broker"):
            with suppress(OSError):
                self._arm = self._client("arm")
                break
            time.sleep(0.05)
        listener = self._client("listener")
        listener.on_message = lambda _client, _data, message: self._heard.put(
            (message.topic, bytes(message.payload))
        )
        listener.on_subscribe = lambda *_: self._heard.put(("subscribed", b""))
        listener.subscribe("epagent/demo/#", qos=1)
        while self._next()[0] != "subscribed":
            pass

    def start_agent(self) -> None:
        self.config.write_text(
            _CONFIG.format(
                broker=self.port,
                page=self._page_port,
                sensors=json.dumps(SENSORS),
                samples=SAMPLES,
                learn=LEARN,
            )
        )
        self._spawn("agent", "epagent", "run", "-c", str(self.config))
        while self._next() != ("epagent/demo/status", b"online"):
            pass

    def perform(self, number: int, cycle: Floats) -> None:
        for sample, values in enumerate(cycle.tolist()):
            reading = {"cycle": number, "sample": sample} | dict(zip(SENSORS, values, strict=True))
            self._arm.publish("plant/arm/ft", json.dumps(reading), qos=1)
            print(json.dumps(reading), file=self._recording)

    def receive(self, kind: str) -> dict[str, Any]:
        """The next verdict or alarm that the subscriber gets."""
        while True:
            topic, payload = self._next()
            if topic.endswith(f"/{kind}"):
                message: dict[str, Any] = json.loads(payload)
                return message

    def _next(self) -> tuple[str, bytes]:
        for _ in self._while_patient("a message"):
            with suppress(queue.Empty):
                return self._heard.get(timeout=0.2)
        raise AssertionError

    def _client(self, name: str) -> Client:
        client = Client(CallbackAPIVersion.VERSION2, f"demo-{name}")
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        self._stack.callback(client.loop_stop)
        self._stack.callback(client.disconnect)
        return client


@contextmanager
def running_cell() -> Iterator[Cell]:
    with ExitStack() as stack:
        cell = Cell(stack)
        cell.start_broker()
        cell.start_agent()
        yield cell
