"""Answers for many cycles, second answers, undo, and commands that must hit what their sender saw."""

import json

import pytest

from epagent.core.lessons import derivation
from epagent.store.history import answers
from tests.support import PATIENCE
from tests.support.backups import back_up, staged
from tests.support.cell import LEARN, config
from tests.support.lessons import again, faint, listed


def answered(gateway):
    """The kind of each answer in force, by the cycle's number."""
    ids = [verdict["id"] for verdict in gateway.verdicts]
    found = gateway.do(lambda: answers.of_verdicts(gateway.engine.stored.database.connection, ids))
    return {int(row.cycle): row.kind for row in found.values()}


def numbers(reply):
    return [note["number"] for note in reply["lessons"]]


def scores(gateway, cell, readings):
    """Each cycle follows a collision, which empties the EP chart's window."""
    before, size = len(gateway.verdicts), 15
    for at in range(0, len(readings), size):
        gateway.send(cell.readings("X") + again(cell, readings[at : at + size]))
    return [verdict["score"] for verdict in gateway.verdicts[before + 1 :: 2]]


def test_a_group_is_one_lesson_and_stays_answered_until_undone(learned, cell):
    gateway, cycles = learned(), list(range(LEARN + 1, LEARN + 31))
    assert gateway.send(cell.readings("h" * 30)) == "X" * 30
    gateway.command("accept", cycle=cycles, alike=True, dry_run=True)
    assert answered(gateway) == {}
    assert numbers(gateway.command("accept", cycle=cycles, alike=True)) == [1]
    assert gateway.state()["alarm"] is None and gateway.state()["answers"]["false_alarms"] == 30
    gateway.restart()
    assert answered(gateway) == dict.fromkeys(cycles, "accept")
    assert gateway.send(cell.readings("hX")) == ".X"
    gateway.command("undo", lesson=1)
    assert answered(gateway) == {} and gateway.state()["answers"]["false_alarms"] == 0


def test_each_cycle_of_a_bad_group_keeps_alarming_with_its_name_after_a_good_answer(learned, cell):
    gateway, bad = learned(), cell.readings("h" * 5)
    gateway.send(bad + cell.readings("h"))
    gateway.command("reject", cycle=list(range(14, 19)), alike=True, name="heavy")
    gateway.command("accept", cycle=19)
    assert gateway.send(again(cell, bad)) == "X" * 5
    assert {verdict["fault"] for verdict in gateway.verdicts[-5:]} == {"heavy"}


def test_any_number_of_bad_answers_stays_and_an_undo_loses_no_other(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("X" * 56))
    gateway.command("reject", cycle=list(range(14, 64)), name="jam")
    for cycle in range(64, 70):
        gateway.command("reject", cycle=cycle, name="jam")
    gateway.command("rollback")
    assert [cycle for *_, cycle in listed(gateway)] == [str(cycle) for cycle in range(14, 69)]


@pytest.mark.parametrize("change", ["relearn", "sensitivity"])
def test_the_lessons_stay_bounded_when_they_are_derived_again(learned, cell, monkeypatch, change):
    monkeypatch.setattr(derivation, "FIRST_OF_A_NAME", 3)
    gateway, bad = learned(), cell.readings("X" * 20)
    gateway.send(bad)
    gateway.command("reject", cycle=list(range(14, 34)), alike=True, name="jam")
    size = len(gateway.command("export")["baseline"]["cycles"])
    if change == "relearn":
        gateway.command("relearn")
    else:
        gateway.restart("learn = 13", "learn = 13\nsensitivity = 0.9")
    gateway.send(cell.learning())
    assert len(gateway.command("export")["baseline"]["cycles"]) == size == LEARN + 3
    assert gateway.send(again(cell, bad)) == "X" * 20


def test_accepting_an_alarm_leaves_out_its_named_faults_and_says_so(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("XXX"))
    gateway.command("reject", alarm=True, name="collision")
    gateway.command("clear")
    gateway.send(cell.readings("hXhX"))
    assert [verdict["fault"] for verdict in gateway.verdicts[-4:]] == [None, "collision"] * 2
    reply = gateway.command("accept", alarm=True)
    assert [note["cycle"] for note in reply["lessons"]] == ["17", "19"] and not reply["ends_alarm"]
    assert "cycles 18, 20" in reply["warnings"][0] and "collision" in reply["warnings"][0]
    assert gateway.send(cell.readings("hXXX")) == ".XXX"


@pytest.mark.parametrize("fields", [{"alike": True}, {}, {"alike": True, "replace": False}])
def test_an_answered_group_keeps_its_answer_and_says_who_gave_it(learned, cell, fields):
    gateway, cycles = learned(), [14, 15, 16]
    gateway.send(cell.readings("hhh"))
    gateway.command("reject", cycle=cycles, alike=True, name="heavy", by="night shift")
    before = gateway.command("lessons")
    for command, name in [("accept", {}), ("reject", {"name": "wet"})]:
        code, details = gateway.refusal(command, cycle=cycles, **name, **fields)
        assert code == "already_answered" and details["time"] == before["lessons"][0]["time"]
        assert (details["by"], details["name"], details["count"]) == ("test (night shift)", "heavy", 3)
    assert gateway.command("lessons") == before


def test_undo_brings_back_a_replaced_answer_exactly_also_after_its_verdicts_are_gone(make_gateway, cell):
    gateway = make_gateway(config(agent="history_mb = 0.3"))
    gateway.send(cell.learning() + cell.readings("." * 20))
    heavy, probes = cell.readings("hhh"), cell.readings("h.") + faint(cell)
    gateway.send(heavy)
    gateway.command("accept", cycle=[34, 35, 36], alike=True)
    lessons, before = gateway.command("lessons")["lessons"], scores(gateway, cell, heavy + probes)
    second = gateway.command("reject", cycle=[34, 35, 36], alike=True, replace=True, name="heavy")
    gateway.command("dismiss", cycle=20)
    assert gateway.send(again(cell, heavy)) == "XXX"
    gateway.send(cell.readings("." * 600))
    gateway.restart()
    assert gateway.code("reject", cycle=36) == "unknown_cycle" and 20 not in answered(gateway)
    assert "holds again" in gateway.command("undo", answer=second["answer"])["message"]
    assert gateway.command("lessons")["lessons"] == lessons
    assert scores(gateway, cell, heavy + probes) == pytest.approx(before)
    assert gateway.code("undo", answer=second["answer"]) == "unknown_answer"


def test_undoing_the_middle_one_of_three_answers_leaves_the_latest(learned, cell):
    gateway = learned()
    gateway.send(heavy := cell.readings("h"))
    gateway.command("accept", cycle=14)
    for name in ("heavy", "wet"):
        gateway.command("reject", cycle=14, name=name)
    gateway.command("undo", answer=2)
    assert listed(gateway) == [(3, "reject", "14")] and gateway.send(again(cell, heavy)) == "X"
    gateway.command("undo", lesson=3)
    assert listed(gateway) == [(1, "accept", "14")] and gateway.send(again(cell, heavy)) == "."


def test_two_people_at_once_are_answered_in_turn(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("hh"))
    with gateway.background_held():
        replies = [
            gateway.ask("reject", cycle=14, replace=False, by="one"),
            gateway.ask("accept", cycle=14, replace=False, by="two"),
            gateway.ask("accept"),
        ]
        gateway.offer(cell.readings("X"))  # the last accept was not meant for this one
    first, second, third = (json.loads(reply.result(PATIENCE)) for reply in replies)
    assert first["ok"] and second["details"]["by"] == "test (one)"
    assert third["lessons"][0]["cycle"] == "15"


def test_the_dry_run_and_then_the_status_warn_of_a_conflict(learned, cell):
    gateway, heavy = learned(), cell.readings("h")
    gateway.send(heavy + cell.readings("X") + again(cell, heavy))
    gateway.command("accept", cycle=14)
    (conflict,) = gateway.command("reject", cycle=16, dry_run=True)["conflicts"]
    assert (conflict["cycle"], conflict["kind"], gateway.state()["conflicts"]) == ("14", "accept", 0)
    reply = gateway.command("reject", cycle=16)
    assert reply["conflicts"] == [conflict] and conflict["reason"] in reply["warnings"]
    gateway.restart()
    assert gateway.state()["first_conflicts"] == [conflict]
    assert conflict["reason"] in gateway.state()["warnings"][-1]
    gateway.command("rollback")
    assert gateway.state()["conflicts"] == 0


def test_answers_hold_under_another_sensitivity(learned, cell):
    gateway, bad = learned(), faint(cell)
    gateway.send(cell.readings("." * 30) + again(cell, bad))
    gateway.command("reject", cycle=cell.number)
    gateway.restart("learn = 13", "learn = 13\nsensitivity = 0.2")
    assert gateway.send(again(cell, bad)) == "X"


def test_the_conflicts_that_are_listed_after_a_reload_are_those_of_the_new_settings(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("h"))
    gateway.command("accept")
    with gateway.background_held():
        gateway.reload(config(monitor="sensitivity = 2"))
        reply = gateway.ask("lessons")
        gateway.command("status")
        assert not reply.done()
    assert numbers(json.loads(reply.result(PATIENCE))) == [1]


def test_dismissing_teaches_nothing_ends_no_alarm_and_gives_way_to_an_answer(learned, cell):
    gateway = learned()
    gateway.send(cell.readings(".XX"))
    gateway.command("dismiss", cycle=[14, 15, 16])
    assert "1 cycle " in gateway.command("dismiss", cycle=[13, 15], cancel=True)["message"]
    assert gateway.code("dismiss") == "missing_field"
    assert gateway.code("dismiss", cycle=[15, 99]) == "unknown_cycle"
    gateway.restart()
    assert answered(gateway) == {14: "dismiss", 16: "dismiss"}
    assert (gateway.state()["lessons"], gateway.state()["state"]) == (0, "alarm")
    gateway.command("reject", cycle=16, replace=False)
    gateway.command("dismiss", cycle=16)
    assert answered(gateway)[16] == "reject"
    gateway.command("rollback")
    assert answered(gateway)[16] == "dismiss"


def test_a_restore_brings_back_an_answer_that_was_undone_since(learned, cell, tmp_path):
    gateway = learned()
    gateway.send(cell.readings("h"))
    gateway.command("accept")
    backup = back_up(gateway, tmp_path / "backup.db")
    gateway.command("undo", lesson=1)
    with staged(gateway, backup):
        gateway.command("restore")
    assert listed(gateway) == [(1, "accept", "14")] and gateway.send(cell.readings("h")) == "."
    assert gateway.state()["answers"]["false_alarms"] == 1


def test_a_restore_renumbers_the_answers_of_a_gateway_that_started_afresh(
    learned, make_gateway, cell, tmp_path
):
    old, new = learned(), make_gateway(config(), "new")
    old.send(cell.readings("h"))
    old.command("accept")
    new.send(cell.learning() + (bad := faint(cell)))
    new.command("reject", cycle=28)
    with staged(new, back_up(old, tmp_path / "backup.db")):
        new.command("restore")
    assert listed(new) == [(1, "accept", "14")] and answered(new)[28] == "reject"
    new.command("undo", answer=2)
    assert 28 not in answered(new) and new.send(cell.readings("h")) == "."
    assert new.send(again(cell, bad) + cell.readings("X")) == ".X"
    assert numbers(new.command("reject", cycle=cell.number)) == [3]


def test_a_rollback_with_a_revision_hits_only_what_was_seen(learned, cell):
    gateway = learned()
    for _ in range(2):
        gateway.command("relearn")
        gateway.send(cell.learning())
    gateway.send(cell.readings("h"))
    for change in ({"command": "accept"}, {"command": "undo", "lesson": 1}, {"command": "relearn"}):
        seen = gateway.command("lessons")["revision"]
        gateway.command(**change)
        assert gateway.code("rollback", whole=True, revision=seen) == "changed"
    seen = gateway.command("lessons")["revision"]
    gateway.restart()
    gateway.send(cell.readings("."))
    gateway.command("rollback", whole=True, revision=seen)
    gateway.command("rollback", ok=False, whole=True, revision=seen)
    gateway.command("rollback", whole=True)  # so there was one more to lose


def test_an_acknowledgement_of_an_earlier_alarm_leaves_the_present_one(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("X"))
    first = gateway.state()["alarm"]["id"]
    gateway.command("clear")
    gateway.send(cell.readings("X"))
    assert gateway.code("ack", alarm=first) == "other_alarm"
    assert not gateway.state()["alarm"]["acknowledged"]
    gateway.command("ack", alarm=gateway.state()["alarm"]["id"])
    assert gateway.state()["alarm"]["acknowledged"]
