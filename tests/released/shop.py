"""An invented shop whose operators have taught faults. `make.py` tells its story, and these are its facts.

The monitor `fit` has the recipes `bolt` and `nut`, and `nest` is a station. Stored fixtures depend on all of
this, so it must never change.
"""

from contextlib import closing

import msgspec

from epagent.store.folder import connect
from tests.released.plant import LEARN, stroke

RECIPES = ("bolt", "nut")
JAM = "jam (Späne)"
BURRS, OILED = [40, 41, 42, 43], [45, 46, 47, 48]  # each was answered as a group
DISMISSED, UNANSWERED, OVERLOADED = 50, 51, 53
RELEARNED = 8  # cycles that the relearn of `nut` has collected
WAITING = 23  # the part that the station has judged, but not answered
PROBE, FIRST_PROBE = ".c.h.X.", 137  # new cycles, of the kinds that were taught
POINTS = {"counter": "u16", "part": "u32", "force": "f32[16]", "result": "u16", "done": "u16"}

CONFIG = f"""[agent]
name = "plant"
state_dir = "state"

[sinks.log]
type = "jsonl"
path = "events.jsonl"

[sinks.broker]
type = "mqtt"
commands = true

[sources.fit]
type = "file"
path = "/proc/self/cwd/fit.csv"
format = "csv"
poll_every = 0.02

[monitors.fit]
sources = ["fit"]
sensors = ["force", "travel"]
samples = 16
cycle = {{ by = "id", field = "cycle", index = "sample", timeout = 1e8 }}
recipe = "key"
learn = {LEARN}
"""
LIMITS_AND_STATION = f"""limits = [
    {{ name = "peak", type = "max", sensor = "force", low = 40, high = 70, recipe = "bolt" }},
    {{ name = "peak", type = "max", sensor = "force", low = 80, high = 110, recipe = "nut" }},
    {{ name = "seated", type = "value", sensor = "travel", along = "samples", at = 15, low = 25 }},
]

[sources.plc]
type = "modbus"
host = "127.0.0.1"
word_order = "big"
trigger = "counter"
read = {{ counter = "0:u16", part = "1:u32", force = "3:f32[16]" }}
write = {{ result = "35:u16", done = "36:u16" }}

[monitors.nest]
sources = ["plc"]
sensors = ["force"]
samples = 16
cycle = {{ by = "message", field = "part" }}
learn = {LEARN}
"""


def part(number, kind="."):
    """What the PLC puts into its buffer."""
    return {"part": number, "force": [force for force, _ in stroke(number, kind)]}


def trends(state, now):
    """The points and marks of `fit`. The API shows only those of the last month, and fixtures grow old."""
    from epagent.store.history import marks, trend  # here, since the code of format 2 has neither

    with closing(connect(state / "state.db", "ro")) as connection:
        points = {
            f"{recipe}, {span}": [point._asdict() for point in trend(connection, "fit", recipe, span, now)]
            for recipe in RECIPES
            for span in ("shift", "week", "month")
        }
        found = {"now": now, "points": points, "marks": marks(connection, "fit", None, 0, now)}
    return msgspec.json.decode(msgspec.json.encode(found, enc_hook=list))
