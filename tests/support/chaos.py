"""Kills the real daemon at random moments under load, and compares what arrives with an unbroken run."""

import json
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np

from epagent.commands.control_socket import ask
from epagent.core.detector import teaching_of
from epagent.monitor.baseline import Learned
from epagent.plugin import Message
from tests.support.cell import MQTT_SINK, MQTT_SOURCE, Cell, append, as_csv, as_lines, config, timeless
from tests.support.gateway import Gateway

LEARN = 20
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
learn = {LEARN}

[monitors.filed]
sources = ["drop"]
sensors = ["Fx", "Fz"]
samples = 15
cycle = {{ by = "count" }}
learn = {LEARN}

[monitors.taught]
sources = ["arm"]
sensors = ["Fy", "Fz"]
samples = 15
cycle = {{ by = "count" }}
learn = {LEARN}
"""
UNTAUGHT = ("grasp", "counted", "filed")
CYCLES_PER_KILL = 25  # at most, so that a slow machine builds no endless backlog
MOST_LESSONS = 45  # none may be pushed out
KILLS_PER_BROKER_RESTART = 10


class Machine:
    """Sends each cycle over MQTT and to a file, in two pieces."""

    def __init__(self, broker, path, seed):
        self._broker, self._path, self._rng = broker, path, random.Random(seed)
        self._client, self._publishing = broker.client(), threading.Lock()
        self.cell, self.readings, self.allowed = Cell(seed), [], 2 * LEARN
        self.done = threading.Event()

    def run(self):
        while not self.done.is_set() or self.cell.number < 2 * LEARN:
            if self.cell.number < self.allowed:
                self._cycle()
            else:
                self.done.wait(0.01)

    def restart_broker(self):
        """Between two messages, as a publisher that sends one again is beyond any guarantee without ids."""
        with self._publishing:
            self._client.close()
            self._broker.stop()
            self._client = self._broker.start().client()

    def _cycle(self):
        is_learning = self.cell.number <= LEARN + 5
        cycle = self.cell.readings("." if is_learning else self._rng.choice("Xh........"))
        data, split = as_csv(cycle, header=not self.readings), self._rng.randrange(200)
        self.readings.extend(cycle)
        for part, piece in ((cycle[: split % 15], data[:split]), (cycle[split % 15 :], data[split:])):
            with self._publishing:
                self._client.publish("plant/arm/ft", part)
            append(self._path, piece)
            time.sleep(0.05 if is_learning else 0.01)  # the machine's pace; slow enough to be killed learning


class Operator:
    """Says the opposite of the latest verdict. `confirmed` are the verdicts whose lesson was answered."""

    def __init__(self, agent):
        self._agent, self._tried, self.confirmed = agent, set(), set()

    def pick(self):
        def is_new(status):
            last = status["monitors"]["taught"].get("last")
            return last and last["result"] != "learning" and last["id"] not in self._tried

        verdict = self._agent.wait_for_status(is_new)["monitors"]["taught"]["last"]
        self._tried.add(verdict["id"])
        return verdict

    def teach(self, verdict):
        request = (
            {"command": "accept"} if verdict["result"] == "alarm" else {"command": "reject", "name": "odd"}
        )
        request |= {"monitor": "taught", "cycle": verdict["id"]}
        with suppress(OSError):  # killed meanwhile
            reply = json.loads(ask(self._agent.folder / "state/control.sock", json.dumps(request).encode()))
            assert reply["ok"], reply
            self.confirmed.add(verdict["id"])


def kill_under_load(broker, make_agent, kills, seed):
    """Returns how many cycles and lessons there were, and how many alarm events each monitor had."""
    plant = broker.client("epagent/cell7/+/verdict", "epagent/cell7/+/alarm", session="plant")
    agent = make_agent(config(MQTT_SOURCE, port=broker.port, more=MORE)).start()
    machine, operator = Machine(broker, agent.folder / "arm.csv", seed), Operator(agent)
    _kill_again_and_again(agent, machine, operator, kills, random.Random(seed))

    (agent.folder / "arm.jsonl").write_bytes(as_lines(machine.readings))
    unbroken = agent.cli("replay", "--json", f"arm={agent.folder}/arm.jsonl", f"drop={agent.folder}/arm.csv")
    expected, alarms, cycles = list(map(json.loads, unbroken.stdout.splitlines())), {}, machine.cell.number
    unbroken_alarms = _alarms_of_an_unbroken_run(agent, machine.readings)
    for monitor in UNTAUGHT:
        verdicts = [verdict for verdict in expected if verdict["monitor"] == monitor]
        assert len(verdicts) == cycles
        assert timeless(plant.wait_for_events(f"/{monitor}/verdict", cycles)) == timeless(verdicts)
        wanted = [event["id"] for event in unbroken_alarms if event["monitor"] == monitor]
        assert [event["id"] for event in plant.wait_for_events(f"/{monitor}/alarm", len(wanted))] == wanted
        alarms[monitor] = len(wanted)
    taught = plant.wait_for_events("/taught/verdict", cycles)
    agent.wait_for_log("ready")
    agent.events(len(expected))
    agent.stop()
    assert sorted(event["id"] for event in agent.events()) == sorted(verdict["id"] for verdict in expected)
    return cycles, _check_lessons(agent, machine.readings, taught, operator.confirmed), alarms


def _kill_again_and_again(agent, machine, operator, kills, rng):
    per_lesson = max(3, -(-kills // MOST_LESSONS))
    with ThreadPoolExecutor() as threads:
        running = threads.submit(machine.run)
        try:
            for number in range(1, kills + 1):
                machine.allowed += CYCLES_PER_KILL
                if number % 2 or not number % per_lesson:  # the others may be killed while they start
                    agent.wait_for_log("ready")
                if number % KILLS_PER_BROKER_RESTART == 5:
                    machine.restart_broker()
                lesson = None if number % per_lesson else threads.submit(operator.teach, operator.pick())
                if lesson and not number // per_lesson % 2:  # the others race with the kill
                    lesson.result()
                time.sleep(rng.uniform(0, 0.3))
                agent.kill()
                if lesson:
                    lesson.result()
                agent.launch().wait_for_log("starting")
        finally:
            machine.done.set()
        running.result()


def _check_lessons(agent, readings, verdicts, confirmed):
    """One detector that is never restarted, and gets each stored lesson after the cycle that it records."""
    gateway = Gateway(agent.folder, agent.config.read_text())
    try:
        monitor = gateway.engine.stored.pipeline.monitors["taught"]
        learned = gateway.do(monitor.recipes[""].learned)
        notes = gateway.command("lessons", monitor="taught")["lessons"]
    finally:
        gateway.stop()
    assert confirmed and confirmed <= {note["verdict"] for note in notes}
    # Undoing the latest lesson gives exactly the lessons from before it.
    teaching, after = teaching_of(learned.detector(monitor.settings)), {}
    for note in reversed(notes):
        after.setdefault(note["after"], teaching.lessons)
        teaching.undo([note["number"]])
    detector = Learned(learned.baseline).detector(monitor.settings)
    cycles = np.array([[reading["Fy"], reading["Fz"]] for reading in readings]).reshape(-1, 15, 2)
    for cycle, verdict in list(zip(cycles, verdicts, strict=True))[LEARN:]:
        found = detector.judge(cycle)
        assert (found.score, found.notice, found.fault) == (
            verdict["score"],
            verdict["notice"],
            verdict["fault"],
        )
        if verdict["id"] in after:
            teaching_of(detector).load(after.pop(verdict["id"]))
    assert not after
    return len(notes)


def _alarms_of_an_unbroken_run(agent, readings):
    gateway = Gateway(agent.folder / "unbroken", agent.config.read_text())
    try:
        gateway.deliver([Message(as_lines(readings), "plant/arm/ft")], "arm")
        gateway.deliver([Message(as_csv(readings), "arm.csv")], "drop")
        return [event for event in gateway.events if "event" in event]
    finally:
        gateway.stop()
