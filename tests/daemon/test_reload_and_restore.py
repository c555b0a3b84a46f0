import json
import os
import shutil
import signal
import subprocess
import threading

import pytest

from tests.support import PATIENCE, wait_for
from tests.support.agents import EPAGENT, json_lines
from tests.support.cell import LEARN, MQTT_SINK, MQTT_SOURCE, append, as_lines, config, script_of

SECOND = (
    '[monitors.force]\nsources = ["arm"]\nsensors = ["Fz"]\nsamples = 15\ncycle = '
    '{ by = "count", index = "sample" }\n'
)


def reload(agent, old="", new="", event="reloaded"):
    before = len(agent.log(event))
    agent.edit(old, new)
    agent.process.send_signal(signal.SIGHUP)
    return wait_for(lambda: agent.log(event)[before:], agent.log_path.read_text)[0]


def test_only_what_changed_restarts(mosquitto, make_agent, cell):
    plant, readings = mosquitto.client("epagent/#"), cell.learning() + cell.readings("X.")
    agent = make_agent(config(MQTT_SOURCE, port=mosquitto.port, more=MQTT_SINK + SECOND)).start()
    plant.wait_for_status("online")
    plant.publish("plant/arm/ft", readings[:-20])
    plant.wait_for_events("/grasp/verdict", LEARN)
    changes = reload(agent)
    assert (changes["sources"], changes["monitors"], changes["sinks"]) == ([], [], [])
    changes = reload(agent, SECOND, '[sinks.more]\ntype = "jsonl"\npath = "more.jsonl"\n')
    assert (changes["sources"], changes["monitors"], changes["sinks"]) == ([], ["force"], ["more"])
    reload(agent, "learn = 13", "learn = 13\nsensitivity = 1.1")
    plant.publish("plant/arm/ft", readings[-20:])
    assert script_of(plant.wait_for_events("/grasp/verdict", LEARN + 2)) == "L" * LEARN + "X."
    wait_for(lambda: len(json_lines(agent.folder / "more.jsonl")) == 3)
    wait_for(
        lambda: plant.payloads("/force/state")[-1:] == [b""], "the removed monitor's state to be cleared"
    )
    assert list(agent.status()["monitors"]) == ["grasp"]
    assert len(agent.log("source is up")) == 1 and plant.payloads("/status") == [b"online"]


@pytest.mark.parametrize("way", ["mqtt", "serial"])
def test_no_reading_is_lost_to_reloads_under_load(mosquitto, port, make_agent, cell, way):
    source = MQTT_SOURCE if way == "mqtt" else f'type = "serial"\nport = "{port.path}"'
    agent = make_agent(
        config(
            source,
            port=mosquitto.port,
            mqtt="keepalive = 30",
            monitor="stale_after = 30",
            cycle='{ by = "count" }',
        )
    ).start()
    machine, done, script = mosquitto.client(), threading.Event(), []

    def produce():
        while not done.wait(0.002) or len(script) < 30:
            script.append("X" if len(script) > LEARN and len(script) % 5 == 0 else ".")
            readings = cell.readings(script[-1])
            machine.publish("plant/arm/ft", readings) if way == "mqtt" else port.write(as_lines(readings))

    producer = threading.Thread(target=produce)
    producer.start()
    try:
        for step in range(30, 36):
            agent.edit(f"stale_after = {step}", f"stale_after = {step + 1}")
            assert reload(agent, f"keepalive = {step}", f"keepalive = {step + 1}")["sources"] == ["arm"] * (
                way == "mqtt"
            )
    finally:
        done.set()
        producer.join()
    assert script_of(agent.events(len(script))) == "L" * LEARN + "".join(script[LEARN:])


@pytest.mark.parametrize(
    ("old", "new", "why"), [("learn", "lern", "did you mean 'learn'"), ("cell7", "cell8", "needs a restart")]
)
def test_a_bad_file_leaves_the_old_configuration_running_and_says_why(make_agent, cell, old, new, why):
    agent = make_agent(config()).start()
    assert why in reload(agent, old, new, "reload failed")["problem"]
    append(agent.folder / "a.in", cell.learning() + cell.readings("X"))
    assert script_of(agent.events(LEARN + 1))[-1] == "X"
    assert why in agent.wait_for_status(lambda status: status["health"]["warnings"])["health"]["warnings"][0]
    reload(agent, new, old)
    assert agent.status()["health"]["warnings"] == []


@pytest.mark.parametrize("state", ["changed", "lost", "lost, and the daemon stopped"])
def test_backup_and_restore(make_agent, cell, tmp_path, state):
    agent, readings = make_agent(config()).start(), cell.learning() + cell.readings("X")
    append(agent.folder / "a.in", readings)
    agent.events(LEARN + 1)
    agent.cli("backup", tmp_path / "backup.db")
    if state == "changed":
        agent.cli("relearn")
        append(agent.folder / "a.in", cell.readings("h" * (LEARN + 1)))
        assert script_of(agent.events(2 * LEARN + 2))[-1] == "."
    else:
        agent.stop()
        shutil.rmtree(agent.folder / "state")
        (agent.folder / "a.in").unlink()
        if state == "lost":
            agent.start()
    before = len(agent.events())
    agent.cli("restore", tmp_path / "backup.db")
    if "stopped" in state:
        agent.start()
    assert agent.status()["monitors"]["grasp"]["cycles"] == before
    append(agent.folder / "b.in", cell.readings(".h"))
    assert script_of(agent.events(before + 2)[before:]) == ".X"
    history = [json.loads(line) for line in agent.cli("history", "--json").stdout.splitlines()]
    assert history == agent.events()


def test_a_file_that_is_no_backup_changes_nothing(make_agent, tmp_path):
    agent = make_agent(config()).start()
    agent.cli("backup", tmp_path / "backup.db")
    for content in (b"", b"words", (tmp_path / "backup.db").read_bytes()[:6000]):
        (tmp_path / "bad.db").write_bytes(content)
        assert "cannot be restored" in agent.cli("restore", tmp_path / "bad.db", status=1).stderr
    assert agent.status()["ok"] and not list((agent.folder / "state").glob("*restor*"))


def test_a_restore_that_is_killed_leaves_nothing_behind(make_agent, cell, tmp_path, cleanup):
    """The backup comes through a pipe, which holds the command in the middle of its work."""
    agent, pipe = make_agent(config()).start(), tmp_path / "pipe"
    drafts = agent.folder / "state/restoring"
    os.mkfifo(pipe)
    for count, number in enumerate((signal.SIGTERM, signal.SIGKILL), 1):
        command = subprocess.Popen([*EPAGENT, "restore", "-c", agent.config, pipe])
        cleanup.callback(command.kill)
        with pipe.open("wb", buffering=0) as writer:
            writer.write(bytes(100))
            wait_for((drafts / "backup.db").exists)
            append(agent.folder / "a.in", cell.readings("."))
            agent.events(count)
            command.send_signal(number)
            command.wait(PATIENCE)
        assert number == signal.SIGKILL or not drafts.exists()
        wait_for(lambda: not drafts.exists())
