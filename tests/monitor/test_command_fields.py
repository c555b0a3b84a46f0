"""Each field of a request is used, refused or named in a warning."""

import json
import re
from typing import get_args

import pytest

from epagent.commands.replies import Refused
from epagent.commands.request import parse_request
from epagent.daemon.control import Commands
from epagent.monitor import pipeline
from epagent.plugin import CommandName
from epagent.store import exported
from tests.support import PATIENCE
from tests.support.cell import config


@pytest.fixture
def gateway(make_gateway, cell):
    """Recipes a and b, two lessons in b, a cleared alarm from cycle 27, and an active one from cycle 33."""
    gateway = make_gateway(config(monitor='recipe = "part"'))
    gateway.send(cell.learning(part="a") + cell.learning(part="b"))
    assert gateway.send(cell.readings("h", part="a") + cell.readings("hX...X", part="b")) == "XXX...X"
    gateway.command("accept", cycle=28)
    gateway.command("reject", cycle=29)
    return gateway


def verdict_id(gateway, cycle):
    return gateway.verdicts[cycle - 1]["id"]


def standing(gateway):
    state = gateway.state()
    lessons = [gateway.command("lessons", recipe=recipe) for recipe in "ab"]
    return state["alarm"], state["shelved_until"], state["learning"], lessons


def test_a_field_that_would_change_the_meaning_is_honoured_or_refused(gateway):
    old, before = verdict_id(gateway, 27), standing(gateway)
    for command, fields, expected in [
        ("rollback", {"lesson": 1}, "lesson"),
        ("rollback", {"cycle": 28}, "cycle"),
        ("rollback", {"cancel": True}, "cancel"),
        ("undo", {"lesson": 1, "cycle": 29}, "cycle"),
        ("accept", {"cancel": True}, "cancel"),
        ("accept", {"seconds": 60}, "seconds"),
        ("accept", {"cycle": 33, "recipe": "a"}, "unknown_cycle"),
        ("reject", {"cycle": 33, "cancel": True}, "cancel"),
        ("relearn", {"cycle": [30, 31]}, "cycle"),
        ("forget", {"recipe": "b", "lesson": 1}, "lesson"),
        ("restore", {"monitor": "grasp"}, "monitor"),
        ("shelve", {"seconds": 60, "cancel": True}, "cancel"),
        ("shelve", {"seconds": 60, "recipe": "b"}, "recipe"),
        ("shelve", {"seconds": 60, "alarm": old}, "other_alarm"),
        ("clear", {"alarm": old}, "other_alarm"),
        ("clear", {"cycle": 27}, "other_alarm"),
        ("clear", {"recipe": "a"}, "other_alarm"),
        ("clear", {"dry_run": True}, "dry_run"),
        ("ack", {"cycle": 27}, "other_alarm"),
        ("ack", {"cancel": True}, "cancel"),
    ]:
        code, details = gateway.refusal(command, **fields)
        assert code == expected or (code, details["fields"]) == ("wrong_field", [expected]), (command, fields)
        assert standing(gateway) == before

    assert gateway.command("accept", recipe="a")["lessons"][0]["cycle"] == "27"
    assert "warnings" not in gateway.command("ack", cycle=33, recipe="b")
    gateway.command("clear", alarm=verdict_id(gateway, 33))
    assert gateway.state()["alarm"] is None


def test_a_field_that_means_nothing_to_a_command_gets_a_warning(gateway):
    reply = gateway.command("ack", seconds=5, name="jam", pause=False, recipe="")
    (warning,) = reply["warnings"]
    assert re.findall(r"`(\w+)`", warning) == ["seconds", "name"]
    assert gateway.state()["alarm"]["acknowledged"]
    assert "`lesson`" in gateway.command("status", lesson=1)["warnings"][0]


def test_no_command_passes_over_a_field_in_silence(gateway):
    """So a new field or command cannot be left out of the table."""
    for name in get_args(CommandName):
        reply = json.loads(gateway.ask(name, keep_faults=True).result(PATIENCE))
        assert name == "import" or "`keep_faults`" in reply["warnings"][0], name


@pytest.mark.parametrize("command", ["export", "lessons", "relearn", "rollback"])
def test_a_command_says_when_it_picks_one_of_several_recipes(gateway, command):
    (warning,) = gateway.command(command)["warnings"]
    assert "recipe 'b'" in warning and "2 recipes" in warning
    assert not gateway.command(command, recipe="b").get("warnings")


def test_a_payload_cannot_name_another_monitor_than_its_topic(gateway):
    def reply(named):
        request = json.dumps({"command": "ack", "monitor": named, "id": "7"}).encode()
        return json.loads(Commands(gateway.engine).run(request, "test", "grasp").result(PATIENCE))

    refusal = reply("press")
    assert (refusal["code"], refusal["id"], refusal["details"]["named"]) == ("other_monitor", "7", "press")
    assert not gateway.state()["alarm"]["acknowledged"] and reply("grasp")["ok"]


def test_a_refusal_quotes_a_name_as_it_was_sent(gateway):
    reply = gateway.command("ack", ok=False, monitor="{title}{0}")
    assert (reply["code"], reply["details"]) == ("unknown_monitor", {"monitor": "{title}{0}"})
    assert "{title}{0}" in reply["message"]


def test_a_monitor_with_too_many_waiting_commands_says_so_by_code(gateway, monkeypatch):
    monkeypatch.setattr(pipeline, "_MOST_WAITING_COMMANDS", 0)
    with gateway.background_held():
        gateway.ask("accept", cycle=33)
        assert gateway.refusal("relearn") == ("busy", {"monitor": "grasp"})


def test_a_plugin_cannot_give_a_command_that_the_table_keeps_from_it(gateway):
    reply = Commands(gateway.engine).run_for_plugin(b"restore", "test", "grasp").result(PATIENCE)
    assert json.loads(reply)["code"] == "not_allowed"


def test_a_baseline_that_could_not_be_imported_is_not_exported(gateway, monkeypatch):
    longest_number = len(json.dumps(-2.2250738585072014e-308))
    assert exported.MAX_VALUES * (longest_number + len("[],")) < exported.MAX_FILE_BYTES
    assert exported.MAX_VALUES >= 500 * 20 * 2000
    monkeypatch.setattr(exported, "MAX_VALUES", 1000)
    assert "epagent backup" in gateway.command("export", ok=False, recipe="a")["message"]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"lesson": 0}, "`lesson` must be a whole number, at least 1"),
        ({"lesson": "x"}, "`lesson` must be a whole number or a list"),
        ({"lesson": 1, "by": 7}, "`by` must be text"),
        ({"lessn": 1}, "no field `lessn`"),
    ],
)
def test_a_value_that_does_not_fit_is_named_in_plain_words(fields, words):
    with pytest.raises(Refused, match=f"{words}$"):
        parse_request(json.dumps({"command": "undo", **fields}).encode())
