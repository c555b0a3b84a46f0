"""A press whose strokes are plain enough to check a chart against: half a kN for each of 20 mm."""

import numpy as np

from tests.support.cell import FILE_SOURCE, LEARN

LIMITS = """limits = [
{ name = "peak", type = "max", sensor = "force", high = 12 },
{ name = "grip", type = "value", sensor = "force", along = "travel", at = 10, low = 4, high = 6 },
{ name = "entry", type = "window", sensor = "force", along = "travel", from = 4, to = 6, low = 1, high = 3 },
{ name = "early", type = "avoid", sensor = "force", along = "travel", from = 0, to = 3, low = 5, high = 8 },
{ name = "stroke", type = "duration", along = "travel", low = 19 },
{ name = "rest", type = "min", sensor = "force", along = "samples", from = 0, to = 5, low = -1 },
{ name = "heavy", type = "max", sensor = "force", low = 20, recipe = "B" },
]"""


def press_config(keys, *, timed=False):
    return f"""
[agent]
name = "cell7"
state_dir = "state"

[sources.arm]
{FILE_SOURCE}

[sinks.log]
type = "jsonl"
path = "events.jsonl"

[monitors.press]
sources = ["arm"]
sensors = ["travel", "force"]
fields = {{ force = {{ unit = "kN" }}, travel = {{ unit = "mm" }} }}
cycle = {{ by = "message", field = "part"{', time = "t"' if timed else ""} }}
learn = {LEARN}
{keys}
"""


def stroke(part, *, samples=41, gain=1, bump=slice(0)):
    travel = np.linspace(0, 20, samples)
    force = gain * travel / 2 + np.random.default_rng(part).normal(0, 0.02, samples)
    force[bump] += 3
    return {"part": part, "travel": travel.tolist(), "force": force.round(3).tolist()}
