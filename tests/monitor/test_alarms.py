import json
import time

import pytest

from epagent.plugin import Message
from epagent.plugin.outputs import Link
from tests.support import PATIENCE, wait_for
from tests.support.cell import MQTT_SOURCE, config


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
    assert "nothing" in gateway.command("ack")["message"]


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
    assert gateway.state()["state"] == "stale" and "100 s" in gateway.state()["reason"]
    gateway.send(cell.readings("."))
    assert gateway.state()["state"] == "ok"


def shifted(cell, **amounts):
    """A cycle with these sensors off by so much."""
    return [r | {name: r[name] + amount for name, amount in amounts.items()} for r in cell.readings(".")]


def alarm_reasons(gateway):
    return [each["reason"] for each in gateway.state()["reasons"] if each["state"] == "alarm"]


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("later", [{"Fz": 500}, {"Tz": 5}], ids=["far worse", "different"])
def test_another_fault_asks_for_attention_again(learned, cell, later, restarts):
    gateway = learned()
    gateway.send(shifted(cell, Fz=12))
    first = gateway.state()["alarm"]
    gateway.command("ack")
    gateway.send(shifted(cell, Fz=13))
    assert gateway.state()["alarm"] == first | {"acknowledged": True}
    if restarts:
        gateway.restart()

    gateway.send(shifted(cell, **later) + shifted(cell, **later) + shifted(cell, Fz=12))
    cause, state = gateway.verdicts[-3], gateway.state()
    assert (state["alarm"]["id"], state["alarm"]["acknowledged"]) == (cause["id"], False)
    assert alarm_reasons(gateway) == [cause["reason"], first["reason"]] and state["reason"] == cause["reason"]
    assert gateway.code("ack", alarm=first["id"]) == "other_alarm"
    assert gateway.code("accept", alarm=first["id"]) == "other_alarm"
    gateway.command("ack", alarm=cause["id"])
    gateway.send(cell.readings("..."))
    steps = [(event, cycle) for cycle in ("14", "16") for event in ("raised", "acknowledged")]
    assert gateway.alarms == [*steps, ("cleared", "14"), ("cleared", "16")]


def test_a_trifle_does_not_cover_a_crash_that_nobody_has_seen(learned, cell):
    gateway = learned()
    gateway.send(shifted(cell, Fz=500) + shifted(cell, Tz=3))
    crash, trifle = gateway.verdicts[-2:]
    assert gateway.alarms == [("raised", "14"), ("raised", "15")]
    assert gateway.state()["alarm"]["id"] == crash["id"]
    assert alarm_reasons(gateway) == [crash["reason"], trifle["reason"]]
    gateway.command("ack", alarm=trifle["id"])
    assert gateway.alarms[2:] == [("acknowledged", "14"), ("acknowledged", "15")]


LIMITS = """limits = [
    { name = "push", type = "max", sensor = "Fz", high = 88 },
    { name = "hold", type = "min", sensor = "Fz", low = 52 },
]"""


def test_each_limit_asks_once_and_a_crash_past_the_same_limit_again(learned, cell):
    gateway = learned(LIMITS)
    for amount in (12, 12, -12, -12, 12, 100):
        assert gateway.send(shifted(cell, Fz=amount)) == "X"
    assert gateway.alarms == [("raised", cycle) for cycle in ("14", "16", "19")]


def test_a_known_fault_asks_again_unless_the_operator_has_just_named_it(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("X"))
    gateway.command("reject", cycle="14", name="collision")
    gateway.send(cell.readings("X..."))
    assert gateway.verdicts[14]["fault"] == "collision"
    assert gateway.alarms == [("raised", "14"), ("cleared", "14")]
    gateway.send(shifted(cell, Fz=45, Fx=-9, Tx=-6, Ty=11) + cell.readings("X"))
    assert gateway.alarms[2:] == [("raised", "19"), ("raised", "20")]


def test_a_monitor_shows_every_reason(learned, cell):
    gateway = learned("stale_after = 100")
    gateway.command("relearn")
    gateway.send(cell.readings("X") + [r | {"Fz": "?"} for r in cell.readings(".")])
    gateway.wait(100)
    gateway.engine.report_source("arm", Link(problem="no broker")).result(PATIENCE)
    reasons = [(each["state"], each["reason"]) for each in gateway.state()["reasons"]]
    assert [state for state, _ in reasons] == ["alarm", "fault", "stale", "stale", "learning"]
    assert (
        "no broker" in reasons[2][1] and (gateway.state()["state"], gateway.state()["reason"]) == reasons[0]
    )


@pytest.mark.parametrize("settings", ["", LIMITS.replace("88", "200")], ids=["learned", "limit"])
@pytest.mark.parametrize("script", ["Xh", "hX", "hXh"])
def test_an_accept_does_not_end_what_it_did_not_answer(learned, cell, settings, script):
    gateway = learned(f"alarm = {{ latch = true }}\n{settings}")
    gateway.send(cell.readings(script))
    harmless, crash = 14 + script.rindex("h"), gateway.verdicts[13 + script.index("X")]
    for dry_run in (True, False):
        reply = gateway.command("accept", cycle=harmless, dry_run=dry_run)
        assert reply["ends_alarm"] is False and f"cycle {crash['cycle']} " in reply["message"]
    assert (gateway.state()["alarm"]["id"], gateway.state()["alarm"]["acknowledged"]) == (crash["id"], False)
    assert alarm_reasons(gateway) == [crash["reason"]]


@pytest.mark.parametrize("accepted", [14, 15, 16])
def test_an_accept_ends_an_alarm_whose_cycles_would_all_pass(learned, cell, accepted):
    gateway = learned("alarm = { latch = true }")
    gateway.send(cell.readings("hhh"))
    assert gateway.command("accept", cycle=accepted, dry_run=True)["ends_alarm"] is True
    assert gateway.state()["alarm"]
    assert gateway.command("accept", cycle=accepted)["ends_alarm"] is True
    assert gateway.alarms == [("raised", "14"), ("cleared", "14")]
    assert "ends_alarm" not in gateway.command("accept", cycle=15 if accepted == 14 else 14)


def test_an_accept_finds_an_unanswered_cycle_far_back_in_the_alarm(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("h") + shifted(cell, Fz=-12) + cell.readings("h" * 210))
    assert gateway.alarms == [("raised", "14")]
    gateway.command("accept", cycle=14)
    gateway.command("accept", alarm=True)
    assert gateway.state()["alarm"]["id"] == gateway.verdicts[14]["id"]
    assert gateway.command("accept", cycle=15)["ends_alarm"] is True


def test_an_alarm_of_two_recipes_ends_once_both_are_answered(make_gateway, cell):
    gateway = make_gateway(config(monitor='recipe = "part"'))
    gateway.send(cell.learning(part="a") + cell.learning(part="b"))
    gateway.send(cell.readings("hh", part="a") + cell.readings("hh", part="b"))
    assert gateway.command("accept", cycle=30)["ends_alarm"] is False
    assert gateway.command("accept", cycle=27)["ends_alarm"] is True


def test_a_crash_while_an_accept_is_worked_out_keeps_the_alarm_on(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("h"))
    with gateway.background_held():
        reply = gateway.ask("accept")
        gateway.offer(shifted(cell, Fz=-12))
    assert json.loads(reply.result(PATIENCE))["ends_alarm"] is False
    assert gateway.state()["alarm"]["id"] == gateway.verdicts[-1]["id"]


def test_timing_does_not_decide_what_follows_the_end_of_learning(make_gateway, cell):
    gateway = make_gateway(config(monitor='recipe = "part"'))
    gateway.send(cell.learning(part="a") + cell.readings("h", part="a"))
    with gateway.background_held():
        reply = gateway.ask("accept")
        gateway.offer(cell.learning(part="b") + cell.readings("XX", part="b"))
        assert gateway.do(lambda: gateway.engine.stored.pipeline.is_fitting("arm"))
    assert json.loads(reply.result(PATIENCE))["ok"]
    assert gateway.send([]) == "L" * 13 + "XX"


def test_a_monitor_names_each_source_whose_input_is_refused(make_gateway):
    second = '[sources.wrist]\ntype = "mqtt"\ntopic = "wrist"'
    gateway = make_gateway(config(MQTT_SOURCE, more=second).replace('["arm"]', '["arm", "wrist"]'))
    for source in ("arm", "wrist"):
        gateway.deliver([Message(b"{broken", f"from {source}") for _ in range(40)], source)
    faults = [each["reason"] for each in gateway.state()["reasons"] if each["state"] == "fault"]
    assert len(faults) == 2 and "from arm" in faults[0] and "from wrist" in faults[1]
