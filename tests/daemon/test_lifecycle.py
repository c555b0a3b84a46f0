import json
import os
import pty
import re
import signal
import socket
import sqlite3
import subprocess
from contextlib import closing

import pytest

from epagent.logs import plain_lines
from tests.support import PATIENCE, wait_for
from tests.support.cell import LEARN, MQTT_SINK, MQTT_SOURCE, append, as_csv, as_lines, config, script_of


def test_topics_and_payloads(broker, make_agent, cell):
    plant = broker.client("epagent/#")
    agent = make_agent(config(MQTT_SOURCE, port=broker.port, more=MQTT_SINK)).launch()
    plant.wait_for_status("online")
    plant.publish("plant/arm/ft", cell.learning() + cell.readings(".XX..."))
    verdicts = plant.wait_for_events("epagent/cell7/grasp/verdict", LEARN + 6)
    assert script_of(verdicts) == "L" * LEARN + ".XX..."
    assert verdicts[0]["score"] is None and verdicts[-1]["score"] < 1 < verdicts[-4]["score"]
    assert verdicts[-4]["reason"].startswith("Fz is ") and verdicts[-4]["cycle"] == "16"
    raised, cleared = plant.wait_for_events("epagent/cell7/grasp/alarm", 2)
    assert (raised["event"], cleared["event"]) == ("raised", "cleared")
    assert raised["verdict"] == cleared["verdict"] == verdicts[-5]
    assert {message.qos for message in plant.heard} == {1}
    agent.stop()

    latecomer = broker.client("epagent/#")
    latecomer.wait_for_status("offline")
    state = latecomer.wait_for_latest("epagent/cell7/grasp/state", bool)
    assert (state["state"], state["cycles"], state["results"]["alarm"]) == ("ok", LEARN + 6, 2)
    assert not latecomer.payloads("/verdict") and not latecomer.payloads("/alarm")


def test_a_broker_with_only_mqtt_3_1_1_works_unconfigured(make_broker, make_agent, cell):
    broker = make_broker(embedded=True).start()
    plant = broker.client("epagent/#")
    make_agent(config(MQTT_SOURCE, port=broker.port, more=MQTT_SINK)).start()
    plant.publish("plant/arm/ft", cell.learning() + cell.readings("X"))
    assert script_of(plant.wait_for_events("/verdict", LEARN + 1)) == "L" * LEARN + "X"


def test_mqtt_5_with_a_persistent_session_is_tried_first(mosquitto, make_agent):
    make_agent(config(MQTT_SOURCE, port=mosquitto.port)).start()
    log = mosquitto.folder / f"mosquitto-{mosquitto.port}.log"
    assert "(p5, c0," in wait_for(lambda: "epagent-cell7-arm" in (text := log.read_text()) and text)


def test_many_sources_monitors_and_sinks(broker, port, make_agent, cell):
    more = f"""{MQTT_SINK}
[sources.line]
type = "serial"
port = "{port.path}"
format = "csv"

[sources.drop]
type = "file"
path = "cycles/*.csv"
format = "csv"
settle = 0.05
poll_every = 0.02

[monitors.force]
sources = ["arm"]
sensors = ["Fz"]
samples = 15
cycle = {{ by = "count" }}
learn = 13

[monitors.wired]
sources = ["line"]
sensors = ["Fz", "Ty"]
samples = 15
cycle = {{ by = "count", index = "sample" }}
learn = 13

[monitors.filed]
sources = ["drop"]
sensors = ["Fz", "Ty"]
samples = 15
cycle = {{ by = "message", field = "$file" }}
learn = 13
"""
    plant, agent = broker.client("epagent/#"), make_agent(config(MQTT_SOURCE, port=broker.port, more=more))
    (agent.folder / "cycles").mkdir()
    agent.start()
    readings = cell.learning() + cell.readings(".X")
    plant.publish("plant/arm/ft", readings)
    port.write(as_csv(readings))
    for number in range(15):
        draft = agent.folder / "draft"
        draft.write_bytes(as_csv(readings[15 * number :][:15]))
        draft.rename(agent.folder / f"cycles/part-{number:02}.csv")
    for monitor in ("grasp", "force", "wired", "filed"):
        assert script_of(plant.wait_for_events(f"/{monitor}/verdict", 15)) == "L" * LEARN + ".X"
    assert plant.events("/filed/verdict")[-1]["cycle"] == "part-14"
    assert {e["id"] for e in agent.events(60)} == {e["id"] for e in plant.events("/verdict")}


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_clean_stop_loses_and_repeats_nothing(broker, make_agent, cell, number):
    plant, readings = broker.client("epagent/#"), cell.learning() + cell.readings("X.")
    agent = make_agent(config(port=broker.port, more=MQTT_SINK)).start()
    plant.wait_for_status("online")
    append(agent.folder / "a.in", as_lines(readings)[:-1000])
    agent.events(LEARN + 1)
    agent.process.send_signal(number)
    assert agent.process.wait(PATIENCE) == 0
    plant.wait_for_status("offline")
    append(agent.folder / "a.in", as_lines(readings)[-1000:])
    assert script_of(agent.start().events(LEARN + 2)) == "L" * LEARN + "X."
    plant.wait_for_status("online")
    agent.stop()
    plant.wait_for_status("offline")
    assert script_of(map(json.loads, plant.payloads("/verdict"))) == "L" * LEARN + "X."


def test_the_log_is_readable_on_a_terminal(make_agent, cleanup):
    agent, (screen, terminal) = make_agent(config()), pty.openpty()
    cleanup.callback(os.close, screen)
    agent.process = subprocess.Popen([*agent.command, "run", "-c", agent.config], stderr=terminal)
    os.close(terminal)
    shown = b""
    while b"ready" not in shown:
        shown += os.read(screen, 4096)
    assert b"starting" in shown and b"kernel" in shown and b'"event"' not in shown


def journal_of(make_agent, **variables):
    """What a daemon with a missing serial port logs until it is ready, if its stderr is the journal."""
    prepare = (
        f"import os; os.environ.update({variables})\n"
        "os.environ['JOURNAL_STREAM'] = '{0.st_dev}:{0.st_ino}'.format(os.fstat(2))"
    )
    agent = make_agent(config('type = "serial"\nport = "/nonexistent"'), prepare=prepare).launch()
    wait_for(lambda: re.search(r'(>ready$|"ready")', agent.log_path.read_text(), re.MULTILINE))
    return agent.log_path.read_text().split("\n")[:-1]


def test_the_journal_gets_plain_lines_with_priorities(make_agent):
    lines = journal_of(make_agent)
    assert "<6>ready" in lines
    assert any(line.startswith("<3>source is down (source=arm): /nonexistent") for line in lines)
    event = {"event": "odd", "cycle": "1\n<0>x", "exception": "Traceback\n  here"}
    assert plain_lines(None, "warning", event) == "<4>odd (cycle=1\\n<0>x)\n<4>Traceback\n<4>  here"


def test_the_journal_gets_json_with_priorities_if_asked(make_agent):
    lines = journal_of(make_agent, EPAGENT_LOG_FORMAT="json")
    priorities = {json.loads(line[3:])["event"]: line[:3] for line in lines}
    assert (priorities["starting"], priorities["source is down"]) == ("<6>", "<3>")


@pytest.fixture
def systemd(cleanup):
    """A real notification socket."""
    listener = cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    listener.bind("")
    listener.settimeout(PATIENCE)
    return listener


def hear(systemd, wanted, earlier=None):
    """The next such line. `earlier` keeps the others, for lines that may come in any order."""
    lines = [] if earlier is None else earlier
    while not (found := [line for line in lines if line.startswith(wanted)]):
        lines += systemd.recv(4096).decode().split("\n")
    lines.remove(found[0])
    return found[0]


def test_systemd_hears_ready_status_and_watchdog_with_no_broker(make_broker, make_agent, systemd):
    env = {"NOTIFY_SOCKET": "@" + systemd.getsockname()[1:].decode(), "WATCHDOG_USEC": "400000"}
    agent = make_agent(config(MQTT_SOURCE, port=make_broker().port, more=MQTT_SINK), env=env).launch()
    earlier = []
    assert hear(systemd, "READY", earlier) == "READY=1"
    assert hear(systemd, "STATUS=1 stale; down: arm, plant", earlier)
    for _ in range(3):
        assert hear(systemd, "WATCHDOG") == "WATCHDOG=1"
    agent.stop()
    assert hear(systemd, "STOPPING") == "STOPPING=1"


def test_the_watchdog_starves_while_the_pipeline_is_stuck(make_agent, cell, systemd, cleanup):
    env = {"NOTIFY_SOCKET": "@" + systemd.getsockname()[1:].decode(), "WATCHDOG_USEC": "200000"}
    agent = make_agent(config(), env=env).start()
    other = cleanup.enter_context(
        closing(sqlite3.connect(agent.folder / "state/state.db", isolation_level=None))
    )
    other.execute("BEGIN IMMEDIATE")  # the next commit waits for this lock, as it would for a hung disk
    append(agent.folder / "a.in", cell.readings("."))
    systemd.settimeout(1)
    with pytest.raises(TimeoutError):
        for _ in range(400):
            hear(systemd, "WATCHDOG")
    assert agent.status()["ok"]
    other.execute("ROLLBACK")
    systemd.settimeout(PATIENCE)
    assert hear(systemd, "WATCHDOG") and agent.events(1)
