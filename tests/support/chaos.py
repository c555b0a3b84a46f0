"""Kills the real daemon at random moments under load, and compares what arrives with an unbroken run."""

import json
import random
import threading
import time

from tests.support.cell import MQTT_SINK, MQTT_SOURCE, Cell, append, as_csv, as_lines, config, timeless

# Counting, with no ids, shows any reading that is lost or taken twice.
MORE = f"""{MQTT_SINK}
[sources.drop]
type = "file"
path = "*.csv"
format = "csv"
poll_every = 0.01

[monitors.counted]
sources = ["arm"]
sensors = ["Fz", "Ty"]
samples = 15
cycle = {{ by = "count" }}
learn = 20

[monitors.filed]
sources = ["drop"]
sensors = ["Fx", "Fz"]
samples = 15
cycle = {{ by = "count" }}
learn = 20
"""
MONITORS = ("grasp", "counted", "filed")


def kill_under_load(broker, make_agent, kills, seed):
    """Returns how many cycles and alarm events each monitor had."""
    rng, cell, readings, done = random.Random(seed), Cell(seed), [], threading.Event()
    plant, machine = broker.client("epagent/cell7/+/verdict", "epagent/cell7/+/alarm"), broker.client()
    agent = make_agent(config(MQTT_SOURCE, port=broker.port, more=MORE)).start()

    def produce():
        script = random.Random(seed)
        while not done.is_set() or cell.number < 40:
            cycle = cell.readings("X" if cell.number > 25 and script.random() < 0.1 else ".")
            data, split = as_csv(cycle, header=not readings), script.randrange(200)
            readings.extend(cycle)
            for part, piece in ((cycle[: split % 15], data[:split]), (cycle[split % 15 :], data[split:])):
                machine.publish("plant/arm/ft", part)
                append(agent.folder / "arm.csv", piece)
                time.sleep(
                    0.004 if cell.number > 25 else 0.05
                )  # the machine's pace; slow enough to be killed learning

    producer = threading.Thread(target=produce)
    producer.start()
    try:
        for _ in range(kills):
            time.sleep(rng.uniform(0, 0.3))
            agent.kill()
            agent.launch().wait_for_log("starting")
    finally:
        done.set()
        producer.join()

    (agent.folder / "arm.jsonl").write_bytes(as_lines(readings))
    unbroken = agent.cli(
        "replay", "--json", f"arm={agent.folder}/arm.jsonl", f"drop={agent.folder}/arm.csv"
    ).stdout
    expected, alarms = [json.loads(line) for line in unbroken.splitlines()], {}
    for monitor in MONITORS:
        verdicts = [verdict for verdict in expected if verdict["monitor"] == monitor]
        assert len(verdicts) == cell.number
        assert timeless(plant.wait_for_events(f"/{monitor}/verdict", cell.number)) == timeless(verdicts)
        wanted = list(_alarm_ids(verdicts))
        assert [event["id"] for event in plant.wait_for_events(f"/{monitor}/alarm", len(wanted))] == wanted
        alarms[monitor] = len(wanted)
    agent.wait_for_log("ready")
    agent.events(len(expected))
    agent.stop()
    assert sorted(verdict["id"] for verdict in agent.events()) == sorted(
        verdict["id"] for verdict in expected
    )
    return cell.number, alarms


def _alarm_ids(verdicts):
    active, good = None, 0
    for verdict in verdicts:
        good = good + 1 if verdict["result"] == "ok" else 0
        if verdict["result"] == "alarm" and not active:
            active = verdict["id"]
            yield f"{active}-raised"
        elif active and good == 3:
            yield f"{active}-cleared"
            active = None
