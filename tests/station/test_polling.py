"""A PLC with no handshake, whose live values the real daemon polls."""

import time

from tests.support import wait_for

RATE = 20  # a busy machine must not look like a gap
POINTS = {"pressing": "u16", "force": "f32"}, {}
MONITORS = """
[monitors.gated]
sources = ["plc"]
sensors = ["force"]
cycle = { by = "gate", field = "pressing" }
resample = "index"
limits = [{ name = "peak", type = "max", sensor = "force", high = 12 }]

[monitors.triggered]
sources = ["plc"]
sensors = ["force"]
cycle = { by = "trigger", field = "force", above = 1 }
samples = 4
limits = [{ name = "peak", type = "max", sensor = "force", high = 12 }]
"""


def hold(line, polls=2, **values):
    line.plc.stall()
    line.plc.set(**values)
    line.plc.resume()
    enough = line.plc.memory.requests + polls + 1
    wait_for(lambda: line.plc.memory.requests >= enough, "polls")


def press(line, peak, trouble=lambda: None):
    hold(line, pressing=0, force=0)
    hold(line, pressing=1, force=peak)
    trouble()
    hold(line, force=peak / 2)
    hold(line, pressing=0, force=0)


def results(line, monitor, count):
    line.wait_for_state(lambda state: state["cycles"] >= count, monitor)
    return [verdict for verdict in line.verdicts() if verdict["monitor"] == monitor]


def test_gates_and_triggers_find_the_cycles_and_nothing_is_written(make_line):
    line = make_line(POINTS, monitors=MONITORS, rate=RATE / 2).start()
    press(line, 10), press(line, 14)
    for monitor in ("gated", "triggered"):
        found = [(verdict["result"], verdict["measured"]["peak"]) for verdict in results(line, monitor, 2)]
        assert found == [("learning", 10), ("alarm", 14)]
    link = line.agent.wait_for_status(lambda s: "rate" in s["health"]["sources"]["plc"])["health"]["sources"]
    assert 0 < link["plc"]["rate"] <= 1.3 * RATE / 2
    line.agent.stop()
    assert line.plc.writes() == []


def pause(line):
    line.plc.stall()
    time.sleep(20 / RATE)
    line.plc.resume()


def refuse(line):
    line.plc.refuse(1, 2)
    line.wait_for_state(lambda state: state["state"] == "fault" and "force: " in state["reason"], "gated")
    line.plc.refuse(0, 0)


def restart(line):
    line.plc.kill()
    line.plc.start()
    hold(line)


def test_a_cycle_with_a_gap_is_invalid(make_line):
    line = make_line(POINTS, monitors=MONITORS, rate=RATE, timeout=20).start()
    for trouble in (pause, refuse, restart):
        before = len(results(line, "gated", 0))
        press(line, 10, lambda: trouble(line))  # noqa: B023
        assert {v["result"] for v in results(line, "gated", before + 1)[before:]} == {"invalid"}, trouble
    assert line.refused()["lost"] >= 2


def test_the_rate_that_is_shown_is_the_one_that_is_reached(make_line):
    """Each poll takes 66 requests, which is too many for a thousand polls a second."""
    line = make_line(POINTS, read={"spare": "u16[8000]"}, monitors=MONITORS, rate=1000).start()
    warning = line.agent.wait_for_log("polling is slower than `rate`")
    assert warning["rate"] == 1000 and 0 < warning["reached"] < 900
    line.agent.wait_for_status(lambda status: 0 < status["health"]["sources"]["plc"].get("rate", 0) < 900)
