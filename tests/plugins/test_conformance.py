import asyncio
import time

import gpiod
import pytest

from epagent.plugin import Message, Settings, Source
from epagent.plugin.testing import check_sink, check_source
from epagent_plugins.command import CommandSink
from epagent_plugins.file import FileSource
from epagent_plugins.gpio import GpioSink
from epagent_plugins.gpio.settings import AlarmLine
from epagent_plugins.jsonl import JsonLinesSink
from epagent_plugins.mqtt import MqttSink, MqttSource
from epagent_plugins.serial import SerialSource
from tests.support import fake_gpio
from tests.support.agents import json_lines
from tests.support.cell import append


def test_the_mqtt_source(mosquitto):
    machine, settings = mosquitto.client(), MqttSource.settings_type(port=mosquitto.port, topic="t")
    check_source(MqttSource, settings, lambda line: machine.publish("t", line))


def test_the_serial_source(port):
    check_source(SerialSource, SerialSource.settings_type(port=str(port.path)), port.write)


def test_the_file_source(tmp_path):
    check_source(
        FileSource, FileSource.settings_type(path=tmp_path / "*"), lambda line: append(tmp_path / "a", line)
    )


def test_the_mqtt_sink(mosquitto):
    plant = mosquitto.client("epagent/+/+/verdict", "epagent/+/+/alarm")
    check_sink(
        MqttSink, MqttSink.settings_type(port=mosquitto.port), lambda: [e["id"] for e in plant.events("")]
    )


def test_the_sinks_that_write_files(tmp_path):
    for plugin, keys in (
        (JsonLinesSink, {"path": tmp_path / "a"}),
        (CommandSink, {"command": ("tee", str(tmp_path / "a"))}),
    ):
        (tmp_path / "a").unlink(missing_ok=True)
        check_sink(
            plugin,
            plugin.settings_type(**keys),
            lambda: [event["id"] for event in json_lines(tmp_path / "a")],
        )


def test_the_gpio_sink(tmp_path, monkeypatch):
    monkeypatch.setattr(gpiod, "Chip", fake_gpio.Chip)
    (tmp_path / "chip").touch()
    check_sink(GpioSink, GpioSink.settings_type(chip=tmp_path / "chip", alarm=AlarmLine(line=17)))
    assert any(step["17"] for step in json_lines(tmp_path / "chip"))


@pytest.mark.parametrize(
    ("flaw", "rule"), [("repeats", "once"), ("blocks", "not block"), ("ends", "go on until")]
)
def test_a_flawed_source_fails(flaw, rule, monkeypatch):
    if flaw == "blocks":
        monkeypatch.setattr("epagent.plugin.testing.plugins._BLOCKED_SECONDS", 0.2)
    lines = []

    class Flawed(Source):
        async def run(self):
            time.sleep(0.3 * (flaw == "blocks"))
            while flaw != "ends":
                taken = [Message(lines.pop(0)) for _ in range(len(lines))]
                await self.context.deliver(taken * (1 + (flaw == "repeats")))
                await asyncio.sleep(0)

    with pytest.raises(AssertionError, match=rule):
        check_source(Flawed, Settings(), lines.append)
