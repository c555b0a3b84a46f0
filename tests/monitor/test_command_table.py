"""All that concerns a command comes from its entry in the table."""

import inspect
import json
import subprocess
import sys

from epagent.command_table import COMMANDS, load
from tests.support import toy_command
from tests.support.cell import MQTT_SINK, config
from tests.support.site import PASSWORD, Site


def test_an_entry_and_a_handler_make_a_command_on_every_transport(broker, make_agent):
    plant = broker.client("epagent/#")
    text = config(port=broker.port, more=MQTT_SINK + 'commands = ["greet"]')
    site = Site(make_agent, text, command=(sys.executable, toy_command.__file__))

    def post(**request):
        answer = site.ask(
            "/api/v1/command", json.dumps(request), headers={"Authorization": f"Bearer {PASSWORD}"}
        )
        return answer.status, answer.json.get("code") or answer.json["message"]

    assert site.agent.cli("greet", "--times", 2).stdout == "hello hello grasp\n"
    assert post(command="greet", times=1) == (200, "hello grasp")
    plant.wait_for_status("online")
    plant.publish("epagent/cell7/grasp/command", {"command": "greet", "times": 0})
    assert plant.wait_for_latest("/reply", bool)["message"] == "grasp"
    assert [entry["command"] for entry in site.agent.log("command")] == ["greet"] * 3

    assert post(command="greet") == (409, "missing_field")
    assert post(command="greet", times=1, dry_run=True) == (409, "wrong_field")
    assert post(command="greet", times="twice") == (400, "unreadable")
    assert post(command="greet", times=2**62) == (500, "internal_error")  # too long for a string
    assert post(command="forget") == (403, "not_allowed")
    request = site.ask("/api/v1/openapi.json").json["components"]["schemas"]["Request"]["properties"]
    assert "greet" in request["command"]["enum"] and "times" in request


def test_the_entries_agree_with_their_handlers_and_with_each_other():
    kinds = {}
    for name, command in COMMANDS.items():
        for argument in command.arguments:
            kind = argument.type, argument.binding
            assert kinds.setdefault(argument.name, kind) == kind, (name, argument.name)
        if command.handler:
            _context, *parameters = inspect.signature(load(command.handler)).parameters
            assert set(parameters) == {each.name for each in command.arguments if each.type}, name


def test_help_loads_no_library():
    command = [sys.executable, "-X", "importtime", "-m", "epagent", "--help"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in shown.stderr.splitlines()}
    assert "epagent.command_table" in loaded and loaded.isdisjoint({"msgspec", "numpy", "structlog"})
