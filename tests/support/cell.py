"""The simulated robot cell's configuration and readings."""

import json

from epagent.demo.robot import SENSORS, RobotArm

LEARN = 13
FILE_SOURCE = 'type = "file"\npath = "*.in"\npoll_every = 0.02\nsettle = 0.1'
MQTT_SOURCE = 'type = "mqtt"\ntopic = "plant/arm/ft"'
MQTT_SINK = '[sinks.plant]\ntype = "mqtt"\n'
BY_ID = '{ by = "id", field = "cycle", index = "sample" }'


def config(source=FILE_SOURCE, *, port=1883, cycle=BY_ID, agent="", mqtt="", monitor="", more=""):
    return f"""
[agent]
name = "cell7"
state_dir = "state"
{agent}

[mqtt]
port = {port}
{mqtt}

[sources.arm]
{source}

[monitors.grasp]
sources = ["arm"]
sensors = {json.dumps(SENSORS)}
samples = 15
cycle = {cycle}
learn = {LEARN}
{monitor}

[sinks.log]
type = "jsonl"
path = "events.jsonl"

{more}
"""


class Cell:
    """Makes readings. In a script, `.` is a good cycle, `X` a collision, and `h` a heavier part."""

    def __init__(self, seed=0):
        self._arm, self.number = RobotArm(seed), 0

    def cycle(self, kind):
        cycle = self._arm.collision() if kind == "X" else self._arm.grasp()
        cycle[:, SENSORS.index("Fz")] += 12 * (kind == "h")
        return cycle

    def readings(self, script, **fields):
        readings = []
        for kind in script:
            self.number += 1
            for sample, values in enumerate(self.cycle(kind).tolist()):
                readings.append(
                    {
                        "cycle": self.number,
                        "sample": sample,
                        **fields,
                        **dict(zip(SENSORS, values, strict=True)),
                    }
                )
        return readings

    def learning(self, **fields):
        return self.readings("." * LEARN, **fields)


def as_lines(readings):
    return "".join(json.dumps(reading) + "\n" for reading in readings).encode()


def as_csv(readings, header=True):
    rows = [readings[0], *(reading.values() for reading in readings)][0 if header else 1 :]
    return "".join(",".join(map(str, row)) + "\n" for row in rows).encode()


def append(path, data):
    with path.open("ab") as file:
        file.write(data if isinstance(data, bytes) else as_lines(data))


def script_of(verdicts):
    """The results as a script, with `L` for learning and `?` for invalid."""
    return "".join({"learning": "L", "ok": ".", "alarm": "X", "invalid": "?"}[v["result"]] for v in verdicts)


def timeless(verdicts):
    return [{key: value for key, value in verdict.items() if key != "time"} for verdict in verdicts]
