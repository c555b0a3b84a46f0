"""The command `answer`, which takes an inspection's results."""

from epagent.commands import teaching
from tests.support.cell import LEARN, config
from tests.support.lessons import again, faint, listed


def results(good=(), bad=(), name=None):
    return [{"cycle": each, "good": True} for each in good] + [
        {"cycle": each, "good": False, "name": name} for each in bad
    ]


def counts(gateway):
    return [gateway.state()["answers"][each] for each in ("escapes", "false_alarms", "caught", "passed")]


def test_results_teach_are_counted_and_can_be_sent_again(learned, cell, monkeypatch):
    monkeypatch.setattr(teaching, "_ROWS_PER_COMMIT", 4)
    gateway = learned()
    gateway.send(cell.readings("." * 30 + "hX") + (worn := faint(cell)))
    sent = results([*range(14, 45), "S99"], [45]) + results(bad=[46], name="worn pad")
    assert gateway.command("answer", results=sent, dry_run=True)["answered"] == 33
    assert counts(gateway) == [0, 0, 0, 0]
    reply = gateway.command("answer", results=sent)
    assert (reply["answered"], reply["unknown"]) == (33, ["S99"]) and "S99" in reply["warnings"][0]
    gateway.kill()
    assert counts(gateway) == [1, 1, 1, 30]
    assert listed(gateway) == [(1, "accept", "44"), (2, "reject", "45"), (3, "reject", "46")]
    before = gateway.query("SELECT * FROM answers"), gateway.query("SELECT * FROM baselines")
    assert gateway.command("answer", results=sent)["unchanged"] == 33
    assert before == (gateway.query("SELECT * FROM answers"), gateway.query("SELECT * FROM baselines"))
    assert gateway.send(cell.readings("h") + again(cell, worn)) == ".X"
    assert gateway.verdicts[-1]["fault"] == "worn pad"
    assert gateway.code("rollback") == "no_earlier_baseline"  # it takes back only what an operator gave
    gateway.command("undo", answer=reply["answer"])
    assert counts(gateway) == [0, 0, 0, 0] and gateway.send(cell.readings("h") + again(cell, worn)) == "X."


def test_a_confirmed_pass_writes_no_lesson_and_still_holds_against_a_later_answer(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("." * 30) + (good := faint(cell)) + faint(cell))
    before = gateway.query("SELECT * FROM baselines")
    gateway.command("answer", results=results([44]))
    assert listed(gateway) == [] and gateway.query("SELECT * FROM baselines") == before
    conflicts = [each["cycle"] for each in gateway.command("reject", cycle=45)["conflicts"]]
    assert gateway.send(again(cell, good)) == ("X" if conflicts == ["44"] else ".")


def test_a_good_result_for_a_pass_that_would_alarm_now_is_taught_or_shown_as_a_conflict(learned, cell):
    gateway, twins = learned(), cell.readings(".")
    gateway.send(twins + cell.readings("." * 30) + again(cell, twins))
    gateway.command("reject", cycle=14)
    assert [each["cycle"] for each in gateway.command("answer", results=results([45]))["conflicts"]] == ["45"]


def test_one_answer_spans_recipes_and_is_undone_as_a_whole(make_gateway, cell):
    gateway = make_gateway(config(monitor='recipe = "part"'))
    gateway.send(cell.learning(part="a") + cell.learning(part="b"))

    def probe():
        return gateway.send(cell.readings("h", part="a") + cell.readings("h", part="b"))

    assert probe() == "XX"
    number = gateway.command("answer", results=results([27, 28]))["answer"]
    assert probe() == ".."
    assert f"answer {number} " in gateway.command("undo", answer=number)["message"]
    assert probe() == "XX"


def test_a_machine_can_be_named_as_it_names_itself(make_gateway, cell):
    gateway = make_gateway(config(monitor='machine = "press"'))
    gateway.send(cell.learning(press="left one") + cell.readings("h", press="left one"))
    assert gateway.command("answer", monitor="grasp:left one", results=results([14]))["answered"] == 1


def test_results_overrule_neither_themselves_nor_an_operator_unasked(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("hX"))
    gateway.command("accept", cycle=14, by="setter")
    sent = results([15], [14, 15])
    reply = gateway.command("answer", results=sent)
    assert (reply["answered"], reply["disputed"], reply["contradictory"]) == (0, ["14"], ["15"])
    assert "setter" in reply["warnings"][-1]
    assert gateway.command("answer", results=sent, replace=True)["answered"] == 1
    assert listed(gateway) == [(2, "reject", "14")]


def test_an_id_that_comes_again_is_not_answered_by_the_same_file(learned, cell):
    gateway, sent = learned(), results(bad=[LEARN + 1])
    gateway.send(cell.readings("X"))
    gateway.command("answer", results=sent)
    gateway.send(cell.readings("..") + [r | {"cycle": LEARN + 1} for r in cell.readings(".")])
    assert gateway.command("answer", results=sent)["ambiguous"] == ["14"]
    assert "Several cycles" in gateway.command("answer", results=results([14]))["warnings"][0]
    assert counts(gateway) == [0, 0, 1, 1]


def test_parts_that_cannot_be_taught_are_recorded_and_named(learned, cell):
    gateway = learned('limits = [{ name = "load", type = "max", sensor = "Tz", high = 50 }]')
    over = [reading | {"Tz": 99} for reading in cell.readings(".")]
    assert gateway.send(over + cell.readings(".")[:3] + cell.readings(".")) == "X?."
    reply = gateway.command("answer", results=results([14], [15]))
    assert [warning[-3:] for warning in reply["warnings"]] == ["15.", "14."]
    assert counts(gateway) == [0, 1, 0, 0] and gateway.send(again(cell, over)) == "X"
