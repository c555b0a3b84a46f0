"""A daemon with a history to search: two presses, with recipes, units and a taught fault."""

import numpy as np

from tests.support.agents import Agent
from tests.support.cell import FILE_SOURCE, append
from tests.support.site import Site

HOSTILE = '=1+1;@"x"<img src=x onerror="document.title=1">/Ж'
FAULT = "<b>cracked</b> pin"
CONFIG = f"""
[agent]
name = "line1"
state_dir = "state"

[sources.plc]
{FILE_SOURCE}

[monitors.grasp]
sources = ["plc"]
sensors = ["force", "=heat"]
fields = {{ force = {{ unit = "kN" }}, travel = {{ unit = "mm" }} }}
resample = "travel"
samples = 15
cycle = {{ by = "message", field = "part" }}
machine = "press"
recipe = "program"
learn = 13

[sinks.log]
type = "jsonl"
path = "events.jsonl"
"""
TRAVEL = np.linspace(0, 7, 15)


class Presses(Site):
    """Press a makes parts 1 to 60 and HOSTILE, of which 41 and 50 crash. Then b learns on B1 to B3 and 41."""

    def __init__(self, folder, cleanup):
        def make_agent(text):
            agent = Agent(folder, text)
            cleanup.callback(agent.kill)
            return agent

        super().__init__(make_agent, CONFIG)
        self._random, self.sent = np.random.default_rng(0), {}
        self.press("a", "7", range(1, 46), crashed=41)
        reply = self.command("reject", monitor="grasp:a", cycle="41", name=FAULT)
        assert reply["ok"], reply
        self.press("a", "7", [*range(46, 61), HOSTILE], crashed=50)
        self.press("b", "pin", ["B1", "B2", "B3", 41])
        self.verdicts = self.agent.events()[::-1]

    def press(self, machine, program, parts, crashed=None):
        before, records = len(self.agent.events()), []
        for part in parts:
            force, heat = self._random.normal([10 * np.sin(TRAVEL / 2), -TRAVEL], 0.1).round(3)
            force[6:10] += 8 * (part == crashed)
            curves = {"travel": TRAVEL.tolist(), "force": force.tolist(), "=heat": heat.tolist()}
            records.append({"press": machine, "program": program, "part": part} | curves)
            self.sent[machine, str(part)] = curves
        append(written := self.agent.folder / "unfinished", records)
        written.rename(written.with_name(f"{before}.in"))
        self.agent.events(before + len(records))
