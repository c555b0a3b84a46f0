"""A simulated press with its PLC, and the real daemon as its station."""

import json
import resource
from contextlib import contextmanager

import numpy as np

from tests.support import wait_for
from tests.support.cell import script_of
from tests.support.plcs.program import Program

LEARN = 13
SAMPLES = 32
COUNTER = {"counter": "u16", "part": "u32", "force": f"f32[{SAMPLES}]"}, {"result": "u16", "done": "u16"}
FLAG = {"flag": "bool", "part": "u32", "force": f"f32[{SAMPLES}]"}, {"result": "u16", "done": "bool"}
HANDSHAKES = {"counter": COUNTER, "flag": FLAG}
# Outputs whose usual name another point has taken.
OUTPUTS = {"part_out": "part", "beat_out": "heartbeat", "done_bit": "done"}
PRESS = f"""
[monitors.press]
sources = ["plc"]
sensors = ["force"]
samples = {SAMPLES}
cycle = {{ by = "message", field = "part" }}
learn = {LEARN}
"""


def stroke(number, kind="."):
    """The same for the same number. `X` is a jam. The noise is wider while a monitor learns."""
    noise = np.random.default_rng(number).normal(0, 0.05 if number <= LEARN else 0.02, SAMPLES)
    force = 10 * np.sin(np.linspace(0.2, 3, SAMPLES)) + noise
    force[8:14] += 9 * (kind == "X")
    return force.astype("f4").tolist()


def source_table(plc, read, write, name="plc", **keys):
    trigger = next(({"trigger": point} for point in HANDSHAKES if point in read), {})
    lines = [f"[sources.{name}]"]
    lines += [f"{key} = {json.dumps(value)}" for key, value in (plc.keys | trigger | keys).items()]
    lines += [f"read.{point} = {json.dumps(plc.addresses[point])}" for point in read]
    lines += [f"write.{OUTPUTS.get(point, point)} = {json.dumps(plc.addresses[point])}" for point in write]
    return "\n".join(lines)


def config(sources, monitors=PRESS):
    return f"""
agent = {{ name = "line1", state_dir = "state" }}
sinks.log = {{ type = "jsonl", path = "events.jsonl" }}

{sources}
{monitors}
"""


class Line:
    def __init__(self, plc, agent):
        self.plc, self.agent, self.number = plc, agent, 0
        self.program = Program(plc, lambda: agent.log_path.read_text())

    def start(self):
        self.plc.start()
        self.agent.start()
        return self

    def offer(self, kind=".", **values):
        self.number += 1
        self.program.offer(**{"part": self.number, "force": stroke(self.number, kind)} | values)

    def answer(self):
        return script_of([{"result": self.program.answer()}])

    def run(self, script=".", **values):
        """The script of the answers."""
        answers = ""
        for kind in script:
            self.offer(kind, **values)
            answers += self.answer()
        return answers

    def learn(self, **values):
        assert self.run("." * LEARN, **values) == "L" * LEARN
        self.wait_for_state(lambda state: not state["learning"])
        return self

    def wait_for_state(self, accept, monitor="press"):
        return self.agent.wait_for_status(lambda s: accept(s["monitors"][monitor]))["monitors"][monitor]

    def verdicts(self):
        """All so far, each once: after a kill, a sink may get the same event again."""
        count = sum(state["cycles"] for state in self.agent.status()["monitors"].values())

        def arrived():
            return list({event["id"]: event for event in self.agent.events()}.values())

        wait_for(lambda: len(arrived()) >= count, f"{count} verdicts")
        return arrived()

    def reason(self):
        return self.verdicts()[-1]["reason"]

    def refused(self):
        return self.agent.status()["health"]["refused"].get("sources.plc", {})

    def written(self, name):
        return [value for point, value in self.plc.writes() if point == name]

    def wait_for_outputs(self, **levels):
        def now():
            return {name: self.plc.get(name) for name in levels}

        wait_for(lambda: now() == levels, lambda: f"{levels}, with {now()}")

    def wait_for_polls(self):
        """Until the agent has seen all that was set before. Only libmodbus counts its requests."""
        enough = self.plc.memory.requests + 12
        wait_for(lambda: self.plc.memory.requests >= enough, "polls")

    @contextmanager
    def full_disk(self):
        """A limit on file size fails every write, also those to the log."""
        pid = self.agent.process.pid
        before = resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        yield
        resource.prlimit(pid, resource.RLIMIT_FSIZE, before)
