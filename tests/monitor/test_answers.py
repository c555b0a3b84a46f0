"""One answer for many cycles, and commands that must hit what their sender saw."""

from epagent.monitor import answers, jobs
from tests.support.cell import LEARN


def answered(gateway):
    recipe = gateway.engine.stored.pipeline.monitors["grasp"].recipes[""]
    ids = gateway.do(recipe.answers.verdicts)
    return [int(verdict["cycle"]) for verdict in gateway.verdicts if verdict["id"] in ids]


def numbers(reply):
    return [note["number"] for note in reply["lessons"]]


def test_a_group_teaches_what_covers_it_and_stays_answered_until_undone(learned, cell):
    gateway, cycles = learned(), list(range(LEARN + 1, LEARN + 31))
    assert gateway.send(cell.readings("h" * 30)) == "X" * 30
    trial = gateway.command("accept", cycle=cycles, alike=True, dry_run=True)
    assert answered(gateway) == []
    reply = gateway.command("accept", cycle=cycles, alike=True)
    assert len(numbers(reply)) <= 4
    assert f"would take {len(numbers(reply))} lesson" in trial["message"]
    assert gateway.state()["alarm"] is None
    gateway.restart()
    assert answered(gateway) == cycles
    assert gateway.send(cell.readings("hX")) == ".X"
    gateway.command("undo", lesson=numbers(reply)[0])
    assert answered(gateway) == []


def test_more_bad_cycles_than_faults_are_kept_take_one_lesson_and_rollback_frees_them(learned, cell):
    gateway, cycles = learned(), list(range(LEARN + 1, LEARN + 56))
    gateway.send(cell.readings("h" * 55))
    gateway.command("reject", ok=False, cycle=cycles)
    assert numbers(gateway.command("reject", cycle=cycles, alike=True, name="heavy")) == [1]
    assert answered(gateway) == cycles
    gateway.command("rollback")
    assert answered(gateway) == []


def test_a_group_takes_half_of_the_free_room_at_most_and_says_what_is_left(learned, cell, monkeypatch):
    monkeypatch.setattr(jobs, "MOST_FAULTS", 4)
    gateway, cycles = learned(), list(range(LEARN + 1, LEARN + 11))
    assert gateway.send(cell.readings("." * 10)) == "." * 10
    reply = gateway.command("reject", cycle=cycles, alike=True)
    assert numbers(reply) == [1, 2]
    assert "of these 10 would still pass" in reply["warnings"][-1]


def test_a_word_on_one_cycle_outweighs_one_on_its_group(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("hhh"))
    gateway.command("reject", cycle=15)
    reply = gateway.command("accept", cycle=[14, 15, 16], alike=True)
    assert "Cycle 15 is left out" in reply["warnings"][0]
    assert gateway.command("lessons")["lessons"][0]["kind"] == "reject"


def test_dismissing_teaches_nothing_ends_no_alarm_and_is_bounded(learned, cell, monkeypatch):
    gateway = learned()
    gateway.send(cell.readings(".XX"))
    gateway.command("dismiss", cycle=[14, 15, 16])
    assert "1 cycle " in gateway.command("dismiss", cycle=[13, 15], cancel=True)["message"]
    assert gateway.code("dismiss") == "missing_field"
    assert gateway.code("dismiss", cycle=[15, 99]) == "unknown_cycle"
    gateway.restart()
    assert answered(gateway) == [14, 16]
    assert (gateway.state()["lessons"], gateway.state()["state"]) == (0, "alarm")
    monkeypatch.setattr(answers, "KEPT", 2)
    gateway.command("dismiss", cycle=15)
    assert answered(gateway) == [15]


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
