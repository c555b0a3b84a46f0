import json
import random
import threading

import pytest

from epagent.commands.execution import execute
from epagent.commands.request import Request
from epagent.daemon.control import Commands
from epagent.plugin import Message
from tests.support import PATIENCE
from tests.support.cell import LEARN, Cell, as_lines, config, script_of, timeless
from tests.support.lessons import faint, listed, probe


@pytest.fixture
def cell():
    # With some seeds the faint fault's rule catches a few of a kind that was accepted only once.
    return Cell(seed=2)


@pytest.fixture
def taught(learned, cell):
    """Lesson 1 accepts cycle 44, and lesson 2 rejects cycle 45."""
    gateway = learned()
    assert gateway.send(cell.readings("." * 30 + "h") + faint(cell)) == "." * 30 + "X."
    gateway.command("accept")
    gateway.command("reject", cycle=45, name="worn pad", by="HMI 2")
    return gateway


def test_a_rejected_cycles_like_alarm_until_that_is_undone(taught, cell):
    assert taught.alarms == [("raised", "44"), ("cleared", "44")]  # none for the past
    taught.restart()
    assert probe(taught, cell) == "..X"
    fault, verdict = taught.command("lessons")["lessons"][1], taught.verdicts[44]["id"]
    assert fault.pop("time") >= taught.verdicts[44]["time"]
    assert fault == {
        "number": 2,
        "kind": "reject",
        "cycle": "45",
        "name": "worn pad",
        "verdict": verdict,
        "by": "test (HMI 2)",
        "after": verdict,
        "recipe": "",
        "answer": 2,
        "cycles": 1,
    }
    taught.command("undo", lesson=2)
    taught.restart()
    assert probe(taught, cell) == "..."
    assert taught.command("reject", cycle=verdict)["lessons"][0]["number"] == 3
    taught.command("undo", lesson=[1, 3])
    assert probe(taught, cell) == ".X." and listed(taught) == []


def test_a_dry_run_counts_what_the_lesson_would_turn_and_changes_nothing(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("." * 30) + faint(cell, 3) + cell.readings("hhXh"))
    for command, cycle, turned, recent in [("accept", 50, 2, 3), ("reject", 44, 2, 32)]:
        before = (
            gateway.query("SELECT * FROM baselines"),
            gateway.query("SELECT * FROM actions"),
            gateway.alarms,
        )
        trial = gateway.command(command, cycle=cycle, dry_run=True)
        assert (trial["turned"], trial["recent"], trial["lessons"]) == (turned, recent, [])
        assert before == (
            gateway.query("SELECT * FROM baselines"),
            gateway.query("SELECT * FROM actions"),
            gateway.alarms,
        )
    real = gateway.command("reject", cycle=44)
    assert real["turned"] == 2 and real["warnings"] == trial["warnings"] != []
    assert gateway.code("rollback", dry_run=True) == "wrong_field"


def test_a_whole_alarm_is_accepted_and_rolled_back_at_once(learned, cell):
    gateway = learned("alarm = { confirm = [2, 3], latch = true }")
    assert gateway.send(cell.readings("X...h.hh.h")) == "X...X.XX.X"
    gateway.restart()
    assert gateway.code("accept", alarm="grasp-3-0") == "other_alarm"
    reply = gateway.command("accept", alarm=gateway.state()["alarm"]["id"])
    assert [note["cycle"] for note in reply["lessons"]] == ["18", "20", "21", "23"]
    assert gateway.state()["alarm"] is None and gateway.send(cell.readings("hX")) == ".X"
    gateway.command("rollback")
    assert listed(gateway) == []


def test_a_long_alarm_takes_few_lessons_and_spares_a_rejected_cycle(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("hX" + "h" * 30 + "....."))
    gateway.command("reject", cycle=15)
    reply = gateway.command("accept", alarm=True)
    assert len(reply["lessons"]) == 10 and "Left out: cycle 15" in reply["warnings"][0]
    assert gateway.send(cell.readings("hX")) == ".X"


def test_an_alarm_includes_its_cycles_that_are_not_yet_on_disk(learned, cell):
    gateway, replies = learned(), []
    gateway.send(cell.readings("h"))

    def in_one_batch():
        gateway.engine.stored.pipeline.receive("arm", [Message(as_lines(cell.readings("h")))])
        execute(Request("accept", alarm=True), "test", gateway.engine.stored, replies.append)

    gateway.do(in_one_batch)
    gateway.send([])
    assert [note.cycle for note in replies[0]["lessons"]] == ["14", "15"]


def test_the_latest_word_on_a_cycle_stands(taught, cell):
    assert "replaces" in taught.command("reject", cycle=44)["warnings"][0]
    taught.restart()
    assert listed(taught) == [(2, "reject", "45"), (3, "reject", "44")] and probe(taught, cell) == ".XX"


def test_a_request_that_cannot_be_met_in_full_changes_nothing(taught, cell):
    assert taught.send(cell.readings("X") + cell.readings(".")[:3] + cell.readings(".")) == "X?."
    for command, fields, code in [
        ("reject", {}, "missing_field"),
        ("reject", {"cycle": [46, 99]}, "unknown_cycle"),
        ("reject", {"cycle": [46, 47]}, "no_curves"),
        ("reject", {"cycle": 46, "alarm": True}, "wrong_field"),
        ("reject", {"cycle": 46, "name": "x" * 101}, "unreadable"),
        ("accept", {"cycle": []}, "missing_field"),
        ("accept", {"cycle": [46] * 201}, "too_many"),
        ("accept", {"cycle": [46, 48]}, "not_an_alarm"),
        ("accept", {"name": "jam"}, "wrong_field"),
        ("undo", {}, "missing_field"),
        ("undo", {"lesson": [1, 7]}, "unknown_lesson"),
    ]:
        assert taught.code(command, **fields) == code, (command, fields)
    assert listed(taught) == [(1, "accept", "44"), (2, "reject", "45")]


def test_each_recipe_has_its_own_lessons(make_gateway, cell):
    gateway = make_gateway(config(monitor='recipe = "part"'))
    gateway.send(cell.learning(part="a") + cell.learning(part="b"))
    assert gateway.send(cell.readings("hh", part="a") + cell.readings("h", part="b")) == "XXX"
    assert gateway.code("accept", cycle=[27, 29]) == "mixed_recipes"
    assert gateway.command("accept", alarm=True, recipe="a")["recent"] == 0
    assert gateway.send(cell.readings("h", part="a") + cell.readings("h", part="b")) == ".X"
    assert (len(listed(gateway, recipe="a")), listed(gateway)) == (2, [])
    gateway.command("forget", recipe="a")
    assert gateway.query("SELECT key FROM baselines") == [("grasp/1/b",)]
    assert gateway.query("SELECT * FROM answers") == []


def test_judging_goes_on_while_a_lesson_is_worked_out(learned, cell, cleanup):
    gateway, go = learned(), threading.Event()
    cleanup.callback(go.set)
    gateway.send(cell.readings("h"))
    gateway.engine._calibrator.submit(go.wait)
    accepting = Commands(gateway.engine).run(b"accept", "test")
    gateway.engine.deliver("arm", [Message(as_lines(cell.readings(".hX")))], {}).result(PATIENCE)
    assert script_of(gateway.verdicts[-3:]) == ".XX" and listed(gateway) == []
    go.set()
    assert json.loads(accepting.result(PATIENCE))["lessons"][0]["after"] == gateway.verdicts[-1]["id"]
    assert gateway.state()["state"] == "alarm"  # the later collision was not accepted
    assert gateway.send(cell.readings("h")) == ".XX."


def test_an_answer_does_not_write_the_baseline_again(taught, cell):
    def rows():
        return set(taught.query("SELECT rowid, key, value FROM baselines"))

    taught.send(cell.readings("X"))
    before = rows()
    taught.command("reject", cycle=46)
    assert {key for _, key, _ in rows() - before} == {"grasp/1.derived/"}


@pytest.mark.parametrize("seed", range(3))
def test_restarts_change_no_verdict_and_no_trend(make_gateway, cell, seed):
    unbroken, broken = both = make_gateway(config(), "unbroken"), make_gateway(config())
    rng = random.Random(seed)

    def step(action, *arguments, **fields):
        for gateway in both:
            getattr(gateway, action)(*arguments, **fields)
        if rng.random() < 0.7:
            broken.restart()

    def trends(gateway):
        detector = gateway.engine.stored.pipeline.monitors["grasp"].recipes[""].detector
        return gateway.do(lambda: (detector.trends(), detector.notices))

    step("send", cell.learning() + cell.readings("." * 20 + "h"))
    step("command", "accept")
    for turn in range(6):
        step("send", cell.readings("".join(rng.choices(".hX", [6, 2, 1], k=8))))
        step("send", [r | {"Tz": r["Tz"] + 0.3} for r in cell.readings("." * 8)] + faint(cell))
        assert trends(broken) == trends(unbroken)
        if turn % 3 == 2:
            step("command", "undo", lesson=rng.choice(listed(unbroken))[0])
        else:
            step("command", "reject", cycle=cell.number, name="worn pad")
    assert timeless(broken.verdicts) == timeless(unbroken.verdicts)


def test_a_notice_outlasts_a_lesson_and_a_restart(learned, cell):
    gateway = learned()

    def notices():
        return gateway.engine.stored.pipeline.monitors["grasp"].recipes[""].detector.notices

    gateway.send(faint(cell, 40) + cell.readings("h"))
    given = notices()
    gateway.command("accept")
    gateway.restart()
    assert notices() == given != []


def test_lessons_travel_in_an_export(taught, make_gateway, cell):
    exported, second = taught.command("export")["baseline"], make_gateway(config(), "second")
    assert exported["format"] == "epagent baseline 2" and len(exported["passed"]) == 30
    second.command("import", baseline=exported)
    notes = [note | {"after": "", "answer": 1, "cycles": 2} for note in taught.command("lessons")["lessons"]]
    assert second.command("lessons")["lessons"] == notes and probe(second, cell) == "..X"
    taught.command("undo", lesson=2)
    plain = taught.command("export")["baseline"]
    assert (plain["format"], list(plain)) == ("epagent baseline 1", ["format", "design", "cycles"])
    assert "lacks 1 taught fault" in second.command("import", baseline=plain)["warnings"][-1]
    assert probe(second, cell) == "..."
    second.command("rollback")  # the import, and not a lesson that came with it
    assert probe(second, cell) == "..X"


def test_undoing_a_replaced_import_leaves_the_lessons_of_the_later_one(taught, make_gateway, cell):
    exported, second = taught.command("export")["baseline"], make_gateway(config(), "second")
    for _ in range(2):
        second.command("import", baseline=exported)
    second.command("undo", answer=1)
    assert len(listed(second)) == 2 and probe(second, cell) == "..X"


def test_an_export_with_more_cycles_than_an_import_takes_is_refused(taught, monkeypatch):
    monkeypatch.setattr("epagent.store.exported.MAX_CYCLES", LEARN + 1)
    assert taught.code("export") == "too_many"


def test_an_export_with_unsound_lessons_is_refused(taught):
    exported = taught.command("export")["baseline"]
    *cycles, fault = exported["cycles"]
    for changes, why in [
        ({"format": "epagent baseline 1"}, "cycle 45 is rejected"),
        ({"cycles": [*cycles, fault | {"accepted": True}]}, "both accepted and rejected"),
        ({"cycles": [*cycles, fault | {"rejected": False}]}, "is not rejected"),
        ({"cycles": [*cycles[:-1], fault, cycles[-1]]}, "follows lesson 2"),
        ({"cycles": [*cycles, fault | {"duration": 0}]}, "cycle 45 has a duration"),
        ({"passed": [{"id": "7", "values": [[1]]}]}, "cycle 7 has a sample"),
    ]:
        assert why in taught.command("import", baseline=exported | changes, ok=False)["message"]
    assert len(listed(taught)) == 2


def test_answers_outlast_a_relearn_and_learning_from_a_file(taught, cell):
    plain, lessons = taught.command("export")["baseline"], listed(taught)
    plain = plain | {"cycles": plain["cycles"][:LEARN], "passed": []}
    taught.command("relearn")
    taught.send(cell.learning())
    taught.restart()
    assert listed(taught) == lessons and probe(taught, cell) == "..X"
    taught.command("import", baseline=plain, keep_faults=True)
    assert listed(taught) == lessons and probe(taught, cell) == "..X"
    taught.command("undo", lesson=1)
    taught.command("rollback", whole=True)
    assert listed(taught) == lessons[1:] and probe(taught, cell) == ".XX"


def test_lessons_from_another_design_are_named_and_return_with_it(taught, cell):
    taught.restart('"Fx", "Fy"', '"Fy", "Fx"')
    taught.command("relearn")
    taught.send(cell.learning())
    assert "cannot use 2 earlier lessons" in taught.state()["warnings"][-1]
    assert taught.send(cell.readings("h")) == "X"
    taught.command("rollback", whole=True)
    taught.restart('"Fy", "Fx"', '"Fx", "Fy"')
    assert probe(taught, cell) == "..X"


def test_a_change_of_method_loses_no_lesson(taught, cell):
    paper = "learn = 13", 'learn = 13\nmethod = "paper"'
    taught.restart(*paper)
    assert "cannot be taught a fault" in taught.state()["reason"]
    taught.restart(*paper[::-1])
    assert probe(taught, cell) == "..X"
    taught.command("rollback")
    taught.restart(*paper)
    assert taught.send(cell.readings("X")) == "X"
    assert "cannot be taught a fault" in taught.command("reject", cycle=49, ok=False)["message"]
    taught.command("accept")
    assert listed(taught) == [(1, "accept", "44"), (3, "accept", "49")]
