"""A daemon that is fed a real machine's recording, under its sensors' names and units."""

import json

import numpy as np

from benchmarks import data
from tests.support.cell import FILE_SOURCE, append
from tests.support.site import Site

UNITS = {
    "screw": {"torque": "Nm", "angle": "°", "gradient": ""},
    "hydraulic": {
        **dict.fromkeys(["TS1", "TS2", "TS3", "TS4"], "°C"),
        "VS1": "mm/s",
        "CE": "%",
        "CP": "kW",
        "SE": "%",
        **dict.fromkeys(["PS1", "PS2", "PS3", "PS4", "PS5", "PS6"], "bar"),
        "EPS1": "W",
        "FS1": "l/min",
        "FS2": "l/min",
    },
}
_GRIDS = {"screw": 'resample = "index"\nsamples = 256', "hydraulic": "samples = 60"}


def _config(name, learn):
    fields = ", ".join(f'{sensor} = {{ unit = "{unit}" }}' for sensor, unit in UNITS[name].items() if unit)
    return f"""
[agent]
name = "line1"
state_dir = "state"

[sources.recording]
{FILE_SOURCE}

[monitors.{name}]
sources = ["recording"]
sensors = {json.dumps(list(UNITS[name]))}
fields = {{ {fields} }}
cycle = {{ by = "message", field = "part" }}
{_GRIDS[name]}
learn = {learn}

[sinks.log]
type = "jsonl"
path = "events.jsonl"
"""


class Recorded(Site):
    """It has learned from the first good cycles. A part's id is its place in the recording."""

    def __init__(self, make_agent, name):
        self.recording, self.units = data.load(name), UNITS[name]
        baseline = np.flatnonzero(self.recording.good)[: self.recording.baseline]
        self.later = range(baseline[-1] + 1, len(self.recording.good))
        super().__init__(make_agent, _config(name, len(baseline)))
        self.play(baseline)

    def play(self, parts):
        """Returns their verdicts."""
        before, records = len(self.agent.events()), []
        for part in parts:
            curves = zip(self.units, self.recording.cycles[part].T.tolist(), strict=True)
            records.append({"part": int(part), **dict(curves)})
        append(written := self.agent.folder / "unfinished", records)
        written.rename(written.with_name(f"{before}.in"))
        return self.agent.events(before + len(records))[before:]
