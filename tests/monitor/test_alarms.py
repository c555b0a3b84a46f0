import time

import pytest

from tests.support import wait_for


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize(
    ("settings", "script", "expected"),
    [
        ("", "XXXXX", "R...."),
        ("", "X..X...X", "R.....CR"),
        ("clear_after = 1", "X.X.", "RCRC"),
        ("latch = true", "X......", "R......"),
        ("confirm = [2, 3]", "X..X..X.X...", "........R..C"),
        ("confirm = [3, 3]", "XX.XXX", ".....R"),
    ],
)
def test_one_lasting_fault_is_one_alarm(learned, cell, settings, script, expected, restarts):
    gateway, changes = learned(f"alarm = {{ {settings} }}"), ""
    for kind in script:
        before = len(gateway.alarms)
        assert gateway.send(cell.readings(kind)) == kind
        changes += "".join(event[0].upper() for event, _ in gateway.alarms[before:]) or "."
        if restarts:
            gateway.restart()
    assert changes == expected


def test_a_latched_alarm_clears_once_acknowledged_and_good_again(learned, cell):
    gateway = learned("alarm = { latch = true }")
    gateway.send(cell.readings("X"))
    gateway.command("ack")
    gateway.restart()
    gateway.send(cell.readings("X.."))
    assert (gateway.state()["state"], gateway.state()["alarm"]["acknowledged"]) == ("alarm", True)
    gateway.send(cell.readings(".X."))
    gateway.command("ack", by="night shift")
    events = ["raised", "acknowledged", "cleared"]
    assert gateway.alarms == [(event, cycle) for cycle in ("14", "19") for event in events]
    assert gateway.events[-1]["by"] == "test (night shift)"
    assert len({event["id"] for event in gateway.events}) == len(gateway.events)


def test_clear_releases_a_machine_that_the_alarm_has_stopped(learned, cell):
    gateway = learned("alarm = { latch = true }")
    gateway.send(cell.readings("X"))
    gateway.command("clear")
    assert gateway.state()["state"] == "ok"
    assert gateway.command("ack")["message"] == "there is nothing to acknowledge"


def test_an_invalid_cycle_is_a_fault_and_no_good_cycle(learned, cell):
    gateway = learned("alarm = { clear_after = 1 }")
    assert gateway.send(cell.readings("X") + [r | {"Fz": "?"} for r in cell.readings(".")]) == "X?"
    assert gateway.alarms == [("raised", "14")]
    gateway.command("clear")
    assert gateway.state()["state"] == "fault" and "Fz has no usable readings" in gateway.state()["reason"]
    gateway.command("ack")
    assert gateway.state()["ready"]


def test_shelving_survives_a_restart_and_still_judges(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("X"))
    gateway.command("shelve", seconds=3600)
    gateway.restart()
    assert gateway.send(cell.readings("XX")) == "XX"
    assert gateway.alarms == [("raised", "14"), ("cleared", "14")] and gateway.state()["shelved_until"]
    gateway.command("unshelve")
    gateway.send(cell.readings("X"))
    assert gateway.alarms[-1] == ("raised", "17")


def test_shelving_ends_by_itself_even_if_the_clock_was_set_back(learned, cell, monkeypatch):
    gateway = learned()
    gateway.command("shelve", seconds=0.3)
    monkeypatch.setattr(time, "time", lambda: 1e9)
    gateway.restart()
    wait_for(lambda: gateway.state()["shelved_until"] is None)
    gateway.send(cell.readings("X"))
    assert gateway.alarms == [("raised", "14")]


def test_a_silent_machine_becomes_stale(learned, cell):
    gateway = learned("stale_after = 100")
    gateway.wait(100)
    assert (gateway.state()["state"], gateway.state()["reason"]) == ("stale", "no readings for over 100 s")
    gateway.send(cell.readings("."))
    assert gateway.state()["state"] == "ok"
