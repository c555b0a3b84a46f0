"""The optional outputs and inputs, under the real daemon."""

import time

import pytest

from tests.support import wait_for
from tests.support.line import LEARN, stroke

LAMPS = {"ready": "bool", "alarm": "bool", "notice": "bool", "beat_out": "u16"}
BUTTONS = dict.fromkeys(("acknowledge", "accept", "reject", "relearn"), "bool")


def press(line, button):
    for level in (False, True):
        line.wait_for_polls()
        line.plc.set(**{button: level})
    line.wait_for_polls()


def test_lamps_follow_the_monitor_and_come_back_after_the_plc_forgot_them(make_line):
    line = make_line(write=LAMPS)
    line.plc.set(ready=True, alarm=True, notice=True)
    line.start().wait_for_outputs(ready=False, alarm=False, notice=False)
    line.learn().wait_for_outputs(ready=True)
    assert line.run("X") == "X"
    writes = line.plc.writes()
    assert writes.index(("alarm", True)) < writes.index(("done", LEARN + 1))
    line.plc.set(ready=False, alarm=False)
    line.wait_for_outputs(ready=True, alarm=True)
    assert line.run("...") == "..." and not line.plc.get("alarm")
    wait_for(lambda: line.written("beat_out")[:3] == [1, 0, 1])
    line.agent.stop()
    assert not line.plc.get("ready")
    assert {name for name, _ in line.plc.writes()} == {"result", "done", *LAMPS}


@pytest.mark.slow
def test_a_slow_change_lights_the_notice(make_line):
    line = make_line(write={"notice": "bool"}, rate=1000).start().learn()
    for step in range(300):
        drifted = [value * (1 + step / 20000) for value in stroke(line.number + 1)]
        assert line.run(force=drifted) == "."
        if line.plc.get("notice"):
            break
    assert line.plc.get("notice") and line.verdicts()[-1]["notice"]


def test_each_input_acts_once_on_its_rising_edge(make_line):
    line = make_line(read=BUTTONS).start().learn()
    assert line.run("X") == "X"
    press(line, "acknowledge")
    line.wait_for_state(lambda state: state["alarm"]["acknowledged"])
    assert line.agent.events(2, "event")[1]["by"] == "PLC plc"
    press(line, "accept")
    line.wait_for_state(lambda state: state["lessons"] == 1)
    assert line.run("X") == "."
    press(line, "reject")
    line.wait_for_state(lambda state: state["lessons"] == 2)
    assert line.run() == "." and line.wait_for_state(bool)["lessons"] == 2  # they are all still held
    press(line, "relearn")
    line.wait_for_state(lambda state: state["learning"])
    line.run("..")
    assert line.wait_for_state(bool)["learning"]["cycles"] == 2


def test_accept_after_a_part_that_passed_takes_all_of_the_alarms_cycles(make_line):
    line = make_line(read=BUTTONS).start().learn()
    assert line.run("XXX.") == "XXX."
    press(line, "accept")
    state = line.wait_for_state(lambda state: state["lessons"])
    assert (state["lessons"], state["alarm"]) == (3, None)


@pytest.mark.parametrize("side", ["agent", "plc"])
def test_an_input_that_is_on_at_connection_does_nothing(make_line, side):
    line = make_line(read=BUTTONS).start().learn()
    assert line.run("X") == "X"
    getattr(line, side).kill()
    line.plc.set(**dict.fromkeys(BUTTONS, True))
    getattr(line, side).start()
    assert line.run("XX") == "XX"
    state = line.wait_for_state(bool)
    assert not (state["alarm"]["acknowledged"] or state["lessons"] or state["learning"])


def test_a_trigger_that_cannot_be_read_is_a_fault_until_it_can(make_line):
    line = make_line(write={"ready": "u16"}).start().learn()
    line.plc.refuse(0, 1)
    assert "counter: " in line.wait_for_state(lambda state: state["state"] == "fault")["reason"]
    line.wait_for_outputs(ready=0)
    line.offer()
    line.plc.refuse(0, 0)
    assert line.answer() == "."
    line.wait_for_outputs(ready=1)


def test_a_plc_whose_heartbeat_stands_still_is_a_fault(make_line):
    began, line = time.monotonic(), make_line(read={"heartbeat": "u16"}, rate=10)
    line.agent.prepare = "from epagent.plugin.station import panel; panel._SILENT_SECONDS = 1.5"
    line.start()
    assert "heartbeat" in line.wait_for_state(lambda s: s["state"] == "fault")["reason"]
    assert time.monotonic() - began > 1.5
    line.plc.set(heartbeat=1)
    line.wait_for_state(lambda state: state["state"] == "learning")
