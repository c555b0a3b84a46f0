"""Against tests/support/fake_gpio.py. `make system-test` has a real chip."""

import asyncio
import itertools
import json
import time
from types import SimpleNamespace

import gpiod
import pytest

from epagent.clock import timestamp
from epagent.config.reader import ConfigError, load_config
from epagent.plugin import Event, MonitorState, PluginError, Status
from epagent.plugin.outputs import ActiveAlarm
from epagent_plugins.gpio.settings import AlarmLine, GpioSettings, LineKeys
from epagent_plugins.gpio.sink import GpioSink
from tests.plugins.gpio_rig import ALARM, READY, Rig
from tests.support import PATIENCE, fake_gpio
from tests.support.agents import json_lines
from tests.support.cell import config

PULSE = AlarmLine(line=17, mode="pulse", seconds=0.01)


@pytest.fixture
def chip(tmp_path, monkeypatch):
    monkeypatch.setattr(gpiod, "Chip", fake_gpio.Chip)
    return plug(tmp_path / "gpiochip1", "relays")


def plug(path, label):
    path.touch()
    path.with_suffix(".label").write_text(label)
    return path


def sink_on(chip, active=None, **lines):
    alarm = active and ActiveAlarm(active, "", "", False)
    status, drops = Status(monitors={"m": MonitorState("ok", "", alarm=alarm)}), []
    context = SimpleNamespace(status=status, alive=True, drops=drops, dropped=drops.append)
    return GpioSink(GpioSettings(chip=chip, **lines), context)


def raised(name, ago=0):
    payload = json.dumps({"alarm": name, "time": timestamp(time.time() - ago)})
    return Event(name, "m", "raised", payload.encode())


def levels(chip):
    return [level for level, _ in itertools.groupby(step[ALARM] for step in json_lines(chip))]


def expect_pulses(sink, events, count):
    async def work():
        await sink.start()
        running = asyncio.create_task(sink.run())
        await sink.send(events)
        async with asyncio.timeout(PATIENCE):
            while len(levels(sink.settings.chip)) < 1 + 2 * count:
                await asyncio.sleep(0.005)
        running.cancel()
        await sink.stop()

    asyncio.run(work())
    assert levels(sink.settings.chip) == [0, *[1, 0] * count]


@pytest.mark.parametrize("mode", ["pulse", "level"])
def test_a_pulse_outlives_a_thread_that_is_descheduled_at_every_step(chip, monkeypatch, mode):
    real, calls = time.monotonic, itertools.count()
    late = SimpleNamespace(time=time.time, monotonic=lambda: real() + 0.05 * next(calls))
    monkeypatch.setattr("epagent_plugins.gpio.lines.time", late)
    monkeypatch.setattr("epagent_plugins.gpio.sink.time", late)
    expect_pulses(sink_on(chip, alarm=AlarmLine(line=17, mode=mode, seconds=0.01)), [raised("a")], 1)


def test_close_alarms_get_a_pulse_each_and_those_past_the_limit_are_counted(chip):
    sink = sink_on(chip, alarm=PULSE)
    expect_pulses(sink, [raised(str(number)) for number in range(12)], 10)
    assert len(sink.context.drops) == 2


def test_of_alarms_from_while_the_line_was_busy_only_an_active_one_fires(chip):
    sink = sink_on(chip, active="lasting", alarm=PULSE)
    expect_pulses(sink, [raised("cleared", ago=60), raised("lasting", ago=50)], 1)
    (drop,) = sink.context.drops
    assert drop.startswith("alarm cleared ") and "was down" in drop


@pytest.mark.parametrize(
    ("line", "words"), [("REDY", "no line 'REDY'.*mean 'READY'"), (40, "only 0 to 31"), (5, "held by other")]
)
def test_a_bad_line_is_named_and_no_other_is_touched(chip, line, words):
    chip.with_suffix(".busy").write_text("5")
    with pytest.raises(PluginError, match=words):
        asyncio.run(sink_on(chip, alarm=PULSE, ready=LineKeys(line=line)).start())
    assert not json_lines(chip)


@pytest.mark.parametrize("has_twin", [False, True])
def test_a_removed_chip_is_noticed_and_followed_but_no_stranger_is_driven(chip, has_twin):
    async def work():
        if has_twin:
            plug(chip.with_name("gpiochip2"), "relays")
        sink = sink_on(chip, alarm=PULSE)
        await sink.start()
        chip.unlink()
        with pytest.raises(PluginError, match="was removed"):
            await sink.run()
        await sink.stop()
        plug(chip, "stranger")
        with pytest.raises(PluginError, match="'relays' is no longer at"):
            await sink_on(chip, alarm=PULSE).start()
        if not has_twin:
            moved = plug(chip.with_name("gpiochip2"), "relays")
            await sink_on(chip, alarm=PULSE).start()
            assert levels(moved) == [0]

    asyncio.run(work())
    assert not json_lines(chip)


def test_a_reload_keeps_an_active_line_and_lets_go_of_one_that_is_no_longer_wanted(make_agent, cell):
    rig = Rig(make_agent, "alarm = { line = 17, seconds = 0.01 }\nready = { line = 27 }")
    rig.start()
    rig.send(cell.learning() + cell.readings("X"))
    rig.expect(ALARM, 0, 1)
    rig.expect(READY, 0, 1)
    rig.agent.edit("line = 17, seconds = 0.01 }\nready = { line = 27 }", 'line = "ALARM", seconds = 0.02 }')
    rig.agent.edit("sinks.relay", "sinks.lamp")
    rig.agent.cli("reload")
    rig.agent.wait_for_status(lambda status: status["health"]["sinks"]["lamp"]["up"])
    assert (rig.levels(ALARM), rig.levels(READY)) == ([0, 1], [0, 1, 0])
    steps = [step["step"] for step in json_lines(rig.chip)]
    assert (steps.count("request"), steps.count("release")) == (2, 1)
    rig.agent.stop()
    assert rig.levels(ALARM) == [0, 1, 0]


def test_a_bare_chip_name_is_in_dev_and_two_sinks_cannot_share_a_line(tmp_path):
    sink, path = '[sinks.{}]\ntype = "gpio"\nchip = "{}"\nalarm = {{ line = 17 }}\n', tmp_path / "a.toml"
    path.write_text(config(more=sink.format("a", "gpiochip1") + sink.format("b", "/dev/gpiochip1")))
    with pytest.raises(ConfigError, match=r"sinks\.b: sinks\.a uses line 17 of /dev/gpiochip1 too"):
        load_config(path)
