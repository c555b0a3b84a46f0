import os
import resource
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from tests.support import wait_for
from tests.support.agents import json_lines
from tests.support.brokers import Cable
from tests.support.cell import LEARN, MQTT_SINK, MQTT_SOURCE, append, config, script_of
from tests.support.chaos import kill_under_load
from tests.support.line import COUNTER, Line, source_table
from tests.support.line import config as station_config
from tests.support.past import Past
from tests.support.plcs import counterpart
from tests.support.unruly_plugins import ENTRY_POINTS

KILLS = int(os.environ.get("EPAGENT_KILLS", "12"))


@pytest.mark.timeout(120 + 10 * KILLS)
def test_kills_at_random_moments_change_nothing(mosquitto, make_agent):
    cycles, lessons, alarms = kill_under_load(
        mosquitto, make_agent, KILLS, seed=int(os.environ.get("EPAGENT_SEED", "0"))
    )
    print(f"{KILLS} kills, {cycles} cycles for each monitor, {lessons} lessons, alarm events: {alarms}")
    assert all(alarms.values())


@pytest.mark.parametrize("outage", ["down at boot", "restarted", "cut off"])
def test_with_no_broker_local_sources_are_judged_and_alarms_arrive_later_in_order(
    mosquitto, make_agent, cell, cleanup, outage
):
    cable, plant = Cable(mosquitto.port), mosquitto.client("epagent/#", session="plant")
    cleanup.callback(cable.close)
    if outage == "down at boot":
        mosquitto.stop()
    agent = make_agent(config(port=cable.port, more=MQTT_SINK)).start()
    append(agent.folder / "a.in", cell.learning())
    if outage != "down at boot":
        plant.wait_for_events("/verdict", LEARN)
        cable.swallow_from_client = True  # what is sent from here on is never confirmed
    append(agent.folder / "a.in", cell.readings("X..."))
    agent.events(LEARN + 4)
    cable.cut() if outage == "cut off" else mosquitto.stop()
    agent.wait_for_log("sink is down")
    append(agent.folder / "a.in", cell.readings("X...X"))
    verdicts, alarms = agent.events(LEARN + 9), agent.events(5, "event")
    cable.mend()
    if outage != "cut off":
        mosquitto.start()
    assert (
        plant.wait_for_events("/verdict", LEARN + 9) == verdicts
        and plant.wait_for_events("/alarm", 5) == alarms
    )
    plant.wait_for_latest("/grasp/state", lambda state: state["state"] == "alarm")


def test_a_link_that_falls_silent_is_noticed(broker, make_agent, cleanup):
    cable = Cable(broker.port)
    cleanup.callback(cable.close)
    agent = make_agent(config(MQTT_SOURCE, port=cable.port, mqtt='keepalive = 1\nversion = "3.1.1"')).start()
    cable.swallow_from_client = True
    agent.wait_for_log("source is down")


def test_at_the_outbox_limit_routine_verdicts_go_before_any_alarm(mosquitto, make_agent, cell):
    broker, plant = mosquitto, mosquitto.client("epagent/#", session="plant")
    broker.stop()
    agent = make_agent(config(port=broker.port, agent="outbox_limit = 20", more=MQTT_SINK)).start()
    append(agent.folder / "a.in", cell.learning() + cell.readings(("X" + "." * 30) * 5))
    status = agent.wait_for_status(lambda s: s["monitors"]["grasp"]["cycles"] == LEARN + 155)
    agent.stop()
    broker.start(), agent.start()
    assert [event["event"] for event in plant.wait_for_events("/alarm", 10)] == ["raised", "cleared"] * 5
    assert script_of(plant.wait_for_events("/verdict", 10)) == "XXXXX....."
    assert status["health"]["refused"]["outbox"]["outbox_full"] > 0


def is_fault(state):
    return state["state"] == "fault" and "cannot store the state" in state["reason"] and not state["ready"]


@pytest.fixture
def small_disk(tmp_path, cleanup):
    """A real file system for the agent's state, which can fill up or turn read-only."""
    folder = tmp_path / "agent/state"
    folder.mkdir(parents=True)
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=8m", "none", folder], capture_output=True
    ).returncode:
        pytest.skip("mounting a small file system needs root")
    cleanup.callback(subprocess.run, ["umount", "--lazy", folder], check=True)
    return folder


def fill(folder):
    with pytest.raises(OSError, match="No space"), (folder / "ballast").open("ab", buffering=0) as ballast:
        while True:
            ballast.write(bytes(4096))


def test_a_full_disk_is_a_visible_fault_that_loses_nothing_and_heals(small_disk, mosquitto, make_agent, cell):
    plant, agent = (
        mosquitto.client("epagent/#"),
        make_agent(config(MQTT_SOURCE, port=mosquitto.port, more=MQTT_SINK)),
    )
    agent.start()
    plant.publish("plant/arm/ft", cell.learning())
    plant.wait_for_latest("/grasp/state", lambda state: state["ready"])
    for round_number in (1, 2):
        fill(small_disk)
        plant.publish("plant/arm/ft", cell.readings("." * 300 + "X"))
        plant.wait_for_latest("/grasp/state", is_fault)
        assert "cannot store" in agent.cli("ack", status=1).stderr
        if round_number == 2:  # nothing was acknowledged that was not stored
            agent.kill()
            agent.launch()
        (small_disk / "ballast").unlink()
        verdicts = plant.wait_for_events("/verdict", LEARN + 301 * round_number)
        plant.wait_for_latest("/grasp/state", lambda state: state["state"] == "alarm")
    assert script_of(verdicts) == "L" * LEARN + ("." * 300 + "X") * 2


@pytest.mark.parametrize("trouble", ["read-only", "full"])
def test_a_disk_in_trouble_at_start_is_a_visible_fault_and_heals(
    small_disk, broker, make_agent, cell, trouble
):
    plant, agent = broker.client("epagent/#"), make_agent(config(port=broker.port, more=MQTT_SINK)).start()
    append(agent.folder / "a.in", cell.learning())
    agent.wait_for_status(lambda status: status["monitors"]["grasp"]["ready"])
    agent.stop()
    fill(small_disk) if trouble == "full" else subprocess.run(
        ["mount", "-o", "remount,ro", small_disk], check=True
    )
    append(agent.folder / "a.in", cell.readings("X"))
    agent.launch()
    plant.wait_for_latest("/grasp/state", is_fault)
    if trouble == "full":
        plant.wait_for_latest("/health", lambda health: health["started"])
        assert "cannot store the state" in agent.cli("status").stdout
        assert "free some space" in agent.cli("ack", status=1).stderr
    else:
        assert "judges nothing" in agent.cli("status", status=1).stderr
    subprocess.run(["mount", "-o", "remount,rw,size=16m", small_disk], check=True)
    assert script_of(plant.wait_for_events("/verdict", LEARN + 1))[-1] == "X"
    assert len(agent.log("cannot store the state")) == 1 and agent.status()["ok"]


@pytest.mark.parametrize("way", ["reload", "restart"])
def test_lowering_history_mb_ends_a_full_disk(small_disk, make_agent, cell, way):
    subprocess.run(["mount", "-o", "remount,size=32m", small_disk], check=True)
    with closing(Past(small_disk)) as past:
        for _ in range(1000):
            past.add(values=[[0.5]] * 1000)
        past.settle()
    agent = make_agent(config(agent="history_mb = 100")).start()
    wait_for((small_disk / "reserve").exists)
    append(agent.folder / "a.in", cell.learning())
    agent.events(LEARN)
    fill(small_disk)
    append(agent.folder / "a.in", cell.readings("." * 600 + "X"))
    agent.wait_for_status(lambda status: "lower agent.history_mb" in status["health"]["fault"])
    if way == "reload":  # one that does not help must come back too, and must not block the next
        assert "is waiting" in agent.cli("reload", status=1).stderr
    agent.edit("history_mb = 100", "history_mb = 3")
    if way == "restart":
        agent.stop()
        fill(small_disk)
        agent.launch()
    else:
        agent.cli("reload")
    assert script_of(agent.events(LEARN + 601))[LEARN:] == "." * 600 + "X"


def test_a_restore_or_a_backup_that_does_not_fit_leaves_nothing_behind(
    small_disk, make_agent, cell, tmp_path
):
    with closing(Past(tmp_path / "large")) as past:
        for _ in range(500):
            past.add(values=[[0.5]] * 1000)
        past.settle()
    agent = make_agent(config()).start()
    append(agent.folder / "a.in", cell.learning())
    agent.wait_for_status(lambda status: status["monitors"]["grasp"]["ready"])
    before = set(small_disk.iterdir())
    assert "is too full" in agent.cli("restore", past.folder.database, status=1).stderr  # its copy fits
    other = make_agent(config().replace('"state"', f'"{past.folder.path}"'), "other")
    other.cli("backup", small_disk / "first.db")
    complaint = other.cli("backup", small_disk / "second.db", status=1).stderr
    assert "second.db: No space left" in complaint and "state.db" not in complaint
    append(agent.folder / "a.in", cell.readings("X"))
    assert script_of(agent.events(LEARN + 1))[-1] == "X" and not agent.log("cannot store the state")
    assert set(small_disk.iterdir()) == before | {small_disk / "first.db"}


def test_a_plc_is_answered_after_a_restart_on_a_full_disk(small_disk, make_agent, tmp_path, cleanup):
    plc = counterpart("LibmodbusTcp")(tmp_path, COUNTER[0] | COUNTER[1])
    cleanup.callback(plc.kill)
    line = Line(plc, make_agent(station_config(source_table(plc, *COUNTER)))).start().learn()
    line.agent.stop()
    fill(small_disk)
    line.agent.launch()
    assert line.run(".") == "?"
    plc.kill()
    plc.start()
    assert line.run(".") == "?"
    (small_disk / "ballast").unlink()
    line.agent.wait_for_log("ready")
    assert line.run(".X") == ".X" and script_of(line.verdicts())[LEARN:] == "??.X"


def test_writes_that_fail_while_running_are_tried_again(broker, make_agent, cell):
    """A limit on file size fails every write, as a disk that turned read-only does. It needs no root."""
    plant, agent = broker.client("epagent/#"), make_agent(config(port=broker.port, more=MQTT_SINK)).start()
    before = resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    append(agent.folder / "a.in", cell.learning() + cell.readings("X"))
    plant.wait_for_latest("/grasp/state", is_fault)
    assert plant.events("/verdict") == []
    resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, before)
    assert script_of(plant.wait_for_events("/verdict", LEARN + 1)) == "L" * LEARN + "X"


@pytest.mark.parametrize("damage", ["header", "pages", "emptied"])
def test_a_damaged_database_is_kept_and_named_and_nothing_is_relearned_unasked(make_agent, cell, damage):
    agent = make_agent(config()).start()
    append(agent.folder / "a.in", cell.learning())
    agent.events(LEARN)
    agent.stop()
    (agent.folder / "a.in").unlink()
    database = agent.folder / "state/state.db"
    intact = database.read_bytes()
    damaged = {
        "header": b"x" * 99 + intact[99:],
        "pages": intact[:4096] + b"x" * (len(intact) - 4096),
        "emptied": b"",
    }
    database.write_bytes(damaged[damage])
    agent.start().stop()
    (aside,) = database.parent.glob("state.db.damaged-*Z")
    assert aside.read_bytes() == damaged[damage] and str(aside) in agent.log("state damaged")[0]["problem"]

    append(agent.folder / "b.in", cell.readings(".."))
    assert script_of(agent.start().events(LEARN + 2)[LEARN:]) == "??"
    assert (
        agent.status()["monitors"]["grasp"]["state"] == "fault" and aside.name in agent.cli("status").stdout
    )
    agent.cli("relearn")
    append(agent.folder / "b.in", cell.learning() + cell.readings("X"))
    assert script_of(agent.events(2 * LEARN + 3)[LEARN + 2 :]) == "L" * LEARN + "X"


def test_state_from_a_newer_version_is_refused_untouched(make_agent):
    agent = make_agent(config())
    agent.start().stop()
    with closing(sqlite3.connect(agent.folder / "state/state.db")) as connection:
        connection.execute("PRAGMA user_version = 99")
    before = {path: path.read_bytes() for path in (agent.folder / "state").iterdir()}
    assert "version 99" in agent.cli("run", status=1).stderr
    assert {path: path.read_bytes() for path in (agent.folder / "state").iterdir()} == before


def test_a_second_daemon_on_the_same_state_is_refused(broker, make_agent):
    plant, agent = broker.client("epagent/#"), make_agent(config(port=broker.port, more=MQTT_SINK)).start()
    plant.wait_for_status("online")
    assert "already using" in agent.cli("run", status=1).stderr
    assert agent.status()["health"]["sinks"]["plant"] == {"up": True, "problem": "", "restarts": 0}


def test_clock_jumps_change_no_verdict(make_agent, cell, tmp_path):
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None) or pytest.skip(
        "no libfaketime"
    )
    clock, readings = tmp_path / "clock", cell.learning() + cell.readings(".X...")
    clock.write_text("+0")
    env = {"LD_PRELOAD": str(library), "FAKETIME_TIMESTAMP_FILE": str(clock), "FAKETIME_NO_CACHE": "1"}
    agent = make_agent(config(), env=env | {"FAKETIME_DONT_FAKE_MONOTONIC": "1", "NO_FAKE_STAT": "1"}).start()
    for at, (start, end) in enumerate([(0, 100), (100, 200), (200, 220), (220, None)]):
        (tmp_path / "next").write_text(["+400d", "-3000d", "+1h", "-1h"][at])
        (tmp_path / "next").replace(clock)
        append(agent.folder / "a.in", readings[start:end])
        verdicts = agent.events((end or len(readings)) // 15)
    assert (
        script_of(verdicts) == "L" * LEARN + ".X..." and agent.status()["monitors"]["grasp"]["state"] == "ok"
    )
    assert len({verdict["time"][:4] for verdict in verdicts}) >= 3
    agent.stop()  # a daemon that failed after its last verdict still answers for a moment


UNRULY = """
[sources.odd]
type = "unruly"
how = "{how}"
path = "in"
restart_after = 1

[monitors.other]
sources = ["odd"]
sensors = ["v"]
samples = 3
cycle = {{ by = "message" }}

[sinks.odd]
type = "unruly"
how = "{how}"
path = "out"
"""


@pytest.mark.parametrize("how", ["raises", "exits", "cancels", "waits", "blocks"])
def test_a_plugin_that_fails_is_restarted_and_harms_no_other_monitor(make_agent, cell, tmp_path, how):
    (tmp_path / "unruly-1.dist-info").mkdir()
    (tmp_path / "unruly-1.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: unruly\nVersion: 1\n")
    (tmp_path / "unruly-1.dist-info/entry_points.txt").write_text(ENTRY_POINTS)
    install = f"import sys; sys.path.append({str(tmp_path)!r})"
    agent = make_agent(config(more=UNRULY.format(how=how)), prepare=install).start()
    append(agent.folder / "a.in", cell.learning() + cell.readings("X"))
    assert script_of(agent.events(LEARN + 1)) == "L" * LEARN + "X"
    for name in ("in", "out"):
        wait_for((agent.folder / f"{name}.failed").exists)
        (agent.folder / f"{name}.behave").touch()
    assert agent.events(LEARN + 2)[-1]["monitor"] == "other"
    wait_for(lambda: {e["id"] for e in json_lines(agent.folder / "out")} >= {e["id"] for e in agent.events()})
    agent.stop()
