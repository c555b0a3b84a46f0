import fcntl
import getpass
import json
import os
import pty
import stat
import struct
import subprocess
import termios

import pytest

from tests.support.cell import LEARN, MQTT_SINK, append, as_csv, as_lines, config, script_of


def send(agent, readings):
    """Returns the script of the verdicts on these readings."""
    before = len(agent.events())
    append(agent.folder / "a.in", readings)
    return script_of(agent.events(before + len(readings) // 15)[before:])


def test_an_operators_day_at_the_command_line(make_agent, cell, tmp_path):
    agent = make_agent(config(), name="a-folder-whose-name-is-too-long-for-a-socket-" * 3)
    assert "not running" in agent.cli("status", status=3).stderr
    agent.start()
    assert stat.S_IMODE((agent.folder / "state/control.sock").stat().st_mode) == 0o660
    assert send(agent, cell.learning() + cell.readings("h")).endswith("LX")
    shown = agent.cli("status").stdout
    assert "grasp: ALARM: Fz" in shown and "source arm: up" in shown
    assert agent.cli("ack").stdout == "acknowledged: grasp\n"
    assert "did you mean 'grasp'?" in agent.cli("ack", "grsp", status=1).stderr
    assert "cycle 14" in agent.cli("accept", "grasp", "14").stdout
    assert send(agent, cell.readings("h")) == "."
    agent.cli("export", tmp_path / "wide.json")
    agent.cli("rollback")
    assert "15 minutes" in agent.cli("shelve", "--for", "15m").stdout
    assert send(agent, cell.readings("h")) == "X"
    assert json.loads(agent.cli("status", "--json").stdout)["monitors"]["grasp"]["shelved_until"]
    agent.cli("import", tmp_path / "wide.json")
    assert send(agent, cell.readings("h")) == "."
    assert "13 cycles" in agent.cli("relearn").stdout
    agent.kill()

    actions = [json.loads(line) for line in agent.cli("history", "--actions", "--json").stdout.splitlines()]
    assert [a["command"] for a in actions] == [
        "ack",
        "ack",
        "accept",
        "export",
        "rollback",
        "shelve",
        "import",
        "relearn",
    ]
    assert [a["ok"] for a in actions].count(False) == 1
    assert {a["origin"] for a in actions} == {f"user {getpass.getuser()} on the control socket"}
    assert sorted(a["time"] for a in actions) == [a["time"] for a in actions]
    own = agent.cli("history", "grasp", "--actions", "--json").stdout.splitlines()
    assert list(map(json.loads, own)) == [a for a in actions if a["monitor"] != "grsp"]


@pytest.mark.parametrize("running", [False, True])
def test_learning_from_recorded_files(make_agent, cell, tmp_path, running):
    agent, recording = make_agent(config()), tmp_path / "good.csv"
    recording.write_bytes(as_csv(cell.readings("....X" + "." * 15)))
    if running:
        agent.start()
    shown = agent.cli("learn", recording).stdout
    assert "Learned from 19 cycles" in shown and "cycle 5 good?" in shown
    assert send(agent if running else agent.start(), cell.readings(".X")) == ".X"


def test_learning_to_a_file_shows_progress_and_touches_no_state(make_agent, cell, tmp_path, cleanup):
    agent, recording, (screen, terminal) = make_agent(config()), tmp_path / "good.jsonl", pty.openpty()
    cleanup.callback(os.close, screen), cleanup.callback(os.close, terminal)
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    recording.write_bytes(as_lines(cell.learning()))
    command = [*agent.command, "learn", "-c", agent.config, recording, "-o", tmp_path / "baseline.json"]
    subprocess.run(command, stderr=terminal, check=True)
    assert b"learning grasp   0% |" in os.read(screen, 65536)
    assert not (agent.folder / "state").exists()
    assert "has a new baseline" in agent.cli("import", tmp_path / "baseline.json").stdout
    assert "is not a baseline" in agent.cli("import", recording, status=1).stderr


def test_commands_over_mqtt_run_unless_retained(broker, make_agent, cell):
    plant, topic = broker.client("epagent/cell7/grasp/+"), "epagent/cell7/grasp/command"
    plant.publish(topic, "relearn", retain=True)
    agent = make_agent(config(port=broker.port, more=MQTT_SINK + "commands = true")).start()
    assert "retained command" in agent.wait_for_log("dropped")["detail"]
    send(agent, cell.learning() + cell.readings("X"))
    plant.publish(topic, "acknowledge")
    assert plant.wait_for_latest("/reply", bool)["code"] == "unreadable"
    plant.publish(topic, {"command": "ack", "by": "HMI 2", "id": "r1"})
    assert plant.wait_for_latest("/reply", lambda reply: reply["ok"])["id"] == "r1"
    assert plant.wait_for_events("/alarm", 2)[1]["by"] == "MQTT sink plant (HMI 2)"
    assert [entry["command"] for entry in agent.log("command")] == ["ack"]


def test_mqtt_takes_only_the_commands_that_are_listed(broker, make_agent, cell):
    plant, topic = broker.client("epagent/cell7/grasp/+"), "epagent/cell7/grasp/command"
    agent = make_agent(config(port=broker.port, more=MQTT_SINK + 'commands = ["ack", "status"]')).start()
    send(agent, cell.learning() + cell.readings("X"))
    plant.wait_for_events("/alarm", 1)
    for payload in (" RELEARN ", '{"command": "ack", "command": "clear"}', {"command": "forget", "id": "r1"}):
        plant.publish(topic, payload)
    refusal = plant.wait_for_latest("/reply", lambda reply: reply.get("id") == "r1")
    assert refusal["code"] == "not_allowed" and "ack, status" in refusal["message"]
    plant.publish(topic, "Ack")
    plant.wait_for_latest("/reply", lambda reply: reply["ok"])
    assert [entry["command"] for entry in agent.log("command")] == ["ack"]
    agent.wait_for_status(lambda status: sum(status["health"]["refused"]["sinks.plant"].values()) == 3)


def test_commands_over_mqtt_are_off_by_default(broker, make_agent, cell):
    plant = broker.client("epagent/#")
    agent = make_agent(config(port=broker.port, more=MQTT_SINK)).start()
    send(agent, cell.learning() + cell.readings("X"))
    plant.wait_for_events("/alarm", 1)
    plant.publish("epagent/cell7/grasp/command", "ack")
    send(agent, cell.readings("X"))
    plant.wait_for_events("/verdict", LEARN + 2)
    assert not agent.status()["monitors"]["grasp"]["alarm"]["acknowledged"]
