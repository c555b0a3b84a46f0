"""There is no GPIO chip here, so these run the real daemon against tests/support/fake_gpio.py."""

import pytest

from tests.plugins.gpio_rig import ALARM, BEAT, READY, Rig
from tests.support import wait_for
from tests.support.agents import json_lines
from tests.support.cell import MQTT_SINK, config


def test_alarm_and_ready_follow_the_monitor_with_the_broker_down(make_agent, make_broker, cell):
    lines = 'alarm = { line = "ALARM", seconds = 0.01 }\nready = { line = 27, active_low = true }'
    rig = Rig(make_agent, lines, port=make_broker().port, more=MQTT_SINK)
    rig.start()
    rig.expect(READY, 1)
    rig.send(cell.learning())
    rig.expect(READY, 1, 0)
    rig.send(cell.readings("X"))
    rig.expect(ALARM, 0, 1)
    rig.send(cell.readings("..."))
    rig.expect(ALARM, 0, 1, 0)
    rig.agent.stop()
    assert json_lines(rig.chip)[-1] == {"step": "release", ALARM: 0, READY: 1, BEAT: None}


def test_an_alarm_that_clears_within_one_batch_still_shows(make_agent, cell):
    rig = Rig(make_agent, "alarm = { line = 17, seconds = 0.05 }")
    rig.start()
    rig.send(cell.learning() + cell.readings("X..."))
    rig.expect(ALARM, 0, 1, 0)


def test_a_pulse_for_each_alarm(make_agent, cell):
    rig = Rig(make_agent, 'alarm = { line = 17, mode = "pulse", seconds = 0.05, active_low = true }')
    rig.start()
    rig.send(cell.learning() + cell.readings("XXX"))
    rig.expect(ALARM, 1, 0, 1)
    assert rig.agent.status()["monitors"]["grasp"]["state"] == "alarm"
    rig.send(cell.readings("...X"))
    rig.expect(ALARM, 1, 0, 1, 0, 1)


def test_a_stored_alarm_is_in_the_request_itself(make_agent, cell):
    rig = Rig(make_agent, "alarm = { line = 17, seconds = 0.01 }", monitor="alarm = { latch = true }")
    rig.start()
    rig.send(cell.learning() + cell.readings("X...."))
    rig.agent.events(18)
    rig.agent.kill()
    rig.chip.write_text("")
    rig.start()
    assert json_lines(rig.chip)[0] == {"step": "request", ALARM: 1, READY: None, BEAT: None}
    rig.agent.cli("ack")
    rig.expect(ALARM, 1, 0)


def test_a_horn_stops_when_the_alarm_is_acknowledged(make_agent, cell):
    rig = Rig(make_agent, 'alarm = { line = 17, mode = "unacknowledged", seconds = 0.01 }')
    rig.start()
    rig.send(cell.learning() + cell.readings("X"))
    rig.expect(ALARM, 0, 1)
    rig.agent.cli("ack")
    rig.expect(ALARM, 0, 1, 0)
    assert rig.agent.status()["monitors"]["grasp"]["state"] == "alarm"


def test_a_cycle_that_cannot_be_judged_is_not_shown_as_ready(make_agent, cell):
    rig = Rig(make_agent, 'ready = { line = "READY" }')
    rig.start()
    rig.send(cell.learning())
    rig.expect(READY, 0, 1)
    rig.send([reading | {"Fz": None} for reading in cell.readings(".")])
    rig.expect(READY, 0, 1, 0)


@pytest.mark.parametrize(("at_exit", "level"), [("off", 0), ("on", 1)])
def test_the_heartbeat_toggles_and_the_exit_level_is_defined(make_agent, at_exit, level):
    rig = Rig(
        make_agent,
        f'alarm = {{ line = 17, at_exit = "{at_exit}" }}\nheartbeat = {{ line = 22, seconds = 0.02 }}',
    )
    rig.start()
    wait_for(lambda: len(rig.levels(BEAT)) > 6)
    rig.agent.stop()
    assert json_lines(rig.chip)[1] == {"step": "request", ALARM: 0, BEAT: 0, READY: None}
    assert json_lines(rig.chip)[-1] == {"step": "release", ALARM: level, BEAT: 0, READY: None}


def test_the_real_library_names_a_missing_chip(make_agent):
    agent = make_agent(
        config(more='[sinks.relay]\ntype = "gpio"\nchip = "no-chip"\nalarm = { line = 17 }')
    ).start()
    assert "no-chip: No such file" in agent.wait_for_log("sink is down")["problem"]
