import getpass
import json
import re

import jsonschema
import pytest

from epagent.cli import main
from tests.support import schemas
from tests.support.cell import LEARN, MQTT_SINK, append, as_csv, config, script_of
from tests.support.lessons import faint, listed, probe


@pytest.fixture
def run(tmp_path, capfd):
    """On the state of the gateway that `make_gateway` makes."""

    def run(command, *words, status=0):
        capfd.readouterr()
        assert main([command, "-c", str(tmp_path / "gateway/agent.toml"), *map(str, words)]) == status
        return capfd.readouterr()[status != 0]

    return run


def test_teaching_and_restoring_while_the_daemon_is_stopped(learned, cell, run, tmp_path):
    gateway = learned()
    gateway.send(cell.readings("." * 30) + faint(cell, 2) + cell.readings("hh"))
    gateway.stop()
    assert "1 of 1 would pass" in run("accept", "--dry-run")
    assert re.search("46, 47 .*good.* 1, 2", run("accept", "grasp", "--alarm"))
    assert re.search("44, 45 .*bad.* 3, 4", run("reject", 44, 45, "--name", "worn\x1b pad"))
    shown = run("lessons").splitlines()
    assert "3  rejected cycle 44 as 'worn\\x1b pad' at 20" in shown[3] and getpass.getuser() in shown[3]
    run("backup", tmp_path / "backup.db")
    assert "lessons 1, 2, 3" in run("undo", 1, 2, 3)
    run("undo", "grasp", 4)
    assert "did you mean 'grasp'" in run("accept", "grsp", status=1)
    gateway.restart()
    assert probe(gateway, cell) == ".X."
    gateway.stop()
    run("restore", tmp_path / "backup.db")
    gateway.restart()
    assert probe(gateway, cell) == "..X" and len(listed(gateway)) == 4


def test_learning_with_bad_parts(make_gateway, cell, run, tmp_path):
    gateway = make_gateway(config())
    gateway.stop()
    good, worn, mixed, today = (tmp_path / f"{name}.csv" for name in ("good", "worn", "mixed", "today"))
    good.write_bytes(as_csv(cell.readings("." * 29 + "X")))
    worn.write_bytes(as_csv(faint(cell, 4)))
    mixed.write_bytes(as_csv(cell.readings("X") + faint(cell, sign=-1)))  # the second is like no other
    today.write_bytes(as_csv(cell.readings(".") + faint(cell)))
    bad = "--bad", worn, "--name", "worn pad", "--bad", mixed, "--name", "other"
    shown = run("learn", good, *bad, "-o", tmp_path / "taught.json")
    assert re.search("10 groups, 2[89] of 30 good .* one by one, 5 of 6 bad", shown)
    replayed = run("replay", "--json", "--baseline", tmp_path / "taught.json", today)
    assert script_of(map(json.loads, replayed.splitlines())) == ".X"

    reply = json.loads(run("learn", good, "--bad", worn, "--json"))
    assert reply["left_out"]["bad"] == {"right": 4, "cycles": 4, "folds": 4}
    assert "It has 4 lessons" in run("learn", good, "--bad", worn)
    assert "It has 4 lessons" in run("learn", good)
    assert "one --name for each" in run("learn", good, "--name", "jam", status=2)
    assert "among the good ones too" in run("learn", good, "--bad", good, status=1)
    gateway.restart()
    assert probe(gateway, cell) == ".XX"


def test_learning_from_a_labelled_recording(make_gateway, cell, run, tmp_path):
    gateway, data = make_gateway(config()), tmp_path / "shift.csv"
    gateway.stop()
    readings = cell.readings("." * 20, result="OK") + [r | {"result": "worn pad"} for r in faint(cell, 3)]
    readings += cell.readings("h", result="ok") + cell.readings("X", result="NOK")
    readings += cell.readings("X", result="") + cell.readings("." * 9, result="OK")
    data.write_bytes(as_csv([{"result": None} | reading for reading in readings]))
    for words, cause in [(["--good", "0K"], "30 'OK'"), (["--good", "NOK"], "add --good OK")]:
        assert cause in run("learn", data, "--label", "result", *words, status=1)
    assert "check --label" in run("learn", data, "--label", "reslt", "--good", "OK", status=1)
    reply = json.loads(run("learn", data, "--label", "result", "--good", "OK", "--json"))
    assert sorted(map(int, reply["used"] + reply["set_aside"])) == [*range(1, 21), 24, *range(27, 36)]
    assert (
        reply["taught"] == ["21", "22", "23", "25"] and "24" in reply["set_aside"] and not reply["questions"]
    )
    gateway.restart()
    assert probe(gateway, cell) == "..X" and gateway.verdicts[-1]["fault"] == "worn pad"


def test_learn_skips_cycles_that_were_answered_bad_or_resemble_a_taught_fault(learned, cell, run, tmp_path):
    gateway, data = learned(), tmp_path / "shift.csv"
    gateway.send(cell.readings("." * 30) + (worn := faint(cell, 2)))
    gateway.command("reject", cycle=[44, 45], name="worn pad")
    gateway.stop()
    data.write_bytes(as_csv(worn + faint(cell, 4) + cell.readings("." * 20)))
    reply = json.loads(run("learn", data, "--json"))
    assert reply["skipped"][:6] == [str(each) for each in range(44, 50)] and len(reply["used"]) > 16
    assert sorted(reply["skipped"] + reply["used"] + reply["set_aside"]) == list(map(str, range(44, 70)))
    assert "taught fault: 44 to 49" in run("learn", data)
    data.write_bytes(as_csv(faint(cell, 20)))
    assert "undo" in run("learn", data, status=1)
    gateway.restart()
    assert probe(gateway, cell) == ".XX"


def test_learn_says_what_it_used_and_asks_about_the_rest(make_gateway, cell, run, tmp_path):
    gateway, data, page = make_gateway(config()), tmp_path / "shift.csv", tmp_path / "set aside.html"
    gateway.stop()
    data.write_bytes(as_csv(cell.readings("." * 9 + "h" + "." * 20)))
    shown = run("learn", data, "--report", page)
    assert re.search("used: .*9, 11 to", shown) and "Cycle 10 " in page.read_text()
    run("accept", "grasp", re.search(r"cycle 10 good.*\(id (\S+)\)", shown)[1])
    gateway.restart()
    assert gateway.send(cell.readings("h")) == "."


@pytest.fixture
def inspected(learned, cell):
    """Cycles 14 and 15 passed, and 16 alarmed."""
    gateway = learned()
    gateway.send(cell.readings("..h"))
    gateway.stop()
    return gateway


@pytest.mark.parametrize(
    "text",
    [
        "part,result\n14,OK\n15,Riß\n16,ok.\n99,OK\n5,\n,OK\n",
        'Final test\r\n\r\nNote;Part;Result\r\n"a;\r\nb";14.0;OK\r\n'
        ";15; Riß \r\n;;\r\n;16;OK;\r\n;99;OK\r\n;5;n/a",
        '[{"part": 14, "result": "OK"}, {"part": 15, "result": "Riß"}, {"part": 16, "result": "OK"},\n'
        '{"part": "99", "result": "OK"}, {"part": 5}]',
    ],
)
def test_an_inspections_file_is_read_as_people_save_it(inspected, run, tmp_path, text):
    (path := tmp_path / "results").write_bytes(text.encode("cp1252" if "\r" in text else "utf-8"))
    words = "grasp", path, "--cycle", "part", "--label", "result", "--good", "OK", "--json"
    assert json.loads(run("answer", *words))["unknown"] == ["99"]
    assert json.loads(run("answer", *words))["unchanged"] == 3
    rows = inspected.query("SELECT cycle, kind, name FROM answers")
    assert rows == [("14", "accept", None), ("15", "reject", "Riß"), ("16", "accept", None)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("part,result\n14,IO\n15,NIO\n", "no part has the label 'OK'"),
        ("part,result\n14,OK\n15,pass\n", "add --good pass"),
        ("serial,result\n14,OK\n", "no header"),
        ("part,note,result\n14,,OK\n15,a,b,OK\n", "line 3"),
        ('part,result\n14,OK\n15,"OK\n16,OK\n', "line 3"),
        ("part,result,result\n14,OK,NOK\n", "two columns"),
        ("part,result\nA,OK\n", "none of these ids"),
    ],
)
def test_a_doubtful_file_teaches_nothing(inspected, run, tmp_path, text, cause):
    (path := tmp_path / "results.csv").write_text(text)
    assert cause in run("answer", path, "--cycle", "part", "--label", "result", "--good", "OK", status=1)
    assert inspected.query("SELECT * FROM answers") == []


def test_a_lesson_over_mqtt_outlives_a_kill(mosquitto, make_agent, cell):
    panel = mosquitto.client("epagent/#")
    agent = make_agent(config(port=mosquitto.port, more=MQTT_SINK + "commands = true")).start()
    panel.wait_for_status("online")
    append(
        agent.folder / "a.in", cell.learning() + cell.readings("." * 30) + faint(cell) + cell.readings("h")
    )
    verdict = panel.wait_for_events("/verdict", LEARN + 32)[-2]
    for request in [
        {"command": "reject", "cycle": verdict["id"], "name": "worn pad", "id": "1"},
        {"command": "accept", "alarm": True, "id": "3"},
        {"command": "answer", "results": [{"cycle": 20, "good": True}], "id": "2"},
    ]:
        jsonschema.validate(request, schemas.schema("command"))
        panel.publish("epagent/cell7/grasp/command", request)
    reply = panel.wait_for_latest("/reply", lambda reply: reply["id"] == "2")
    jsonschema.validate(reply, schemas.schema("reply"))
    assert "1 of 1 bad cycle had passed (escapes), 1 of 2 good" in agent.cli("status").stdout
    agent.kill()
    append(agent.start().folder / "a.in", cell.readings(".h") + faint(cell))
    assert script_of(agent.events(LEARN + 35)[-3:]) == "..X"
    notes = json.loads(agent.cli("lessons", "--json").stdout)["lessons"]
    assert [(note["name"], note["by"]) for note in notes] == [
        ("worn pad", "MQTT sink plant"),
        (None, "MQTT sink plant"),
    ]
