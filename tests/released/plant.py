"""An invented plant. The stored fixtures were learned from these numbers, so they must never change."""

import json
import math
import random

from tests.support import wait_for
from tests.support.agents import Agent

SENSORS = ["force", "travel"]
LEARN = 20
HEADER = "cycle,sample,key,force,travel\n"
PEAK_FORCE = {"": 50, "bolt": 50, "nut": 90, "pin": 130, "left": 50, "right": 90}
# What a kind of cycle adds to the force, by sample.
EXTRA_FORCE = {
    "c": {9: 1, 10: 1, 11: 1, 12: -1, 13: -1, 14: -1},  # a crack, which passes until it is taught
    "b": {2: 9, 3: 9},  # a burr
    "o": {4: -6, 5: -6},  # an oiled part, which is good
    "d": {0: -12},  # a dent
    "P": {7: 70},  # an overload
}


def stroke(number, kind=".", key="", samples=16, delay=0.0):
    """`.` is a good cycle, `h` one with a harder part, and `X` a jam. `key` is a recipe or a machine.

    `EXTRA_FORCE` has more kinds.
    """
    uniform = random.Random(number).random  # the one stream that Python promises to keep
    rows = []
    for sample in range(samples):
        phase = sample / (samples - 1)
        force = PEAK_FORCE[key] * math.exp(-(((phase - 0.5 - delay) / 0.2) ** 2)) + 3 * (kind == "h")
        force += EXTRA_FORCE.get(kind, {}).get(sample, 0)
        travel = 30 * phase - 60 * (kind == "X" and 0.4 < phase < 0.7)
        rows.append([round(value + uniform() + uniform() - 1, 2) for value in (force, travel)])
    return rows


def uneven_stroke(number, kind="."):
    """Varies in length, and in when the force peaks."""
    return stroke(number, kind, samples=38 + number % 5, delay=0.02 * (number * 3 % 7 - 3))


def csv_rows(first, script, key=""):
    return "".join(
        f"{number},{sample},{key},{force},{travel}\n"
        for number, kind in enumerate(script, first)
        for sample, (force, travel) in enumerate(stroke(number, kind, key))
    )


class Plant(Agent):
    """A daemon whose monitors each read a CSV file of their own name, and which takes commands over MQTT."""

    def __init__(self, folder, config, broker):
        super().__init__(folder, f"{config}\n[mqtt]\nport = {broker.port}\n")
        # File positions are stored by absolute path, and /proc/self/cwd is the same one on every machine.
        self.cwd = folder
        self.client = broker.client("epagent/#")

    def start(self):
        super().start()
        self.client.wait_for_status("online")
        return self

    def append(self, monitor, text):
        with (self.folder / f"{monitor}.csv").open("a") as file:
            file.write(text if file.tell() else HEADER + text)

    def judge(self, monitor, first, script, key=""):
        """Returns the verdicts on these cycles."""
        self.append(monitor, csv_rows(first, script, key))
        return [self.verdict(monitor, number) for number in range(first, first + len(script))]

    def verdict(self, monitor, number):
        def found():
            of_cycle = (event for event in self.events() if event["cycle"] == str(number))
            return [event for event in of_cycle if event["monitor"].partition(":")[0] == monitor]

        return wait_for(found, lambda: f"{monitor}'s cycle {number}:\n{self.log_path.read_text()}")[-1]

    def order(self, monitor, command, **fields):
        reply = self.ask(monitor, command, **fields)
        assert reply["ok"], reply
        return reply

    def ask(self, monitor, command, **fields):
        """Over MQTT, so that the record of actions names no user of this machine."""
        request_id = str(len(self.client.heard))
        request = json.dumps({"command": command, "id": request_id, **fields})
        self.client.publish(f"epagent/plant/{monitor}/command", request)
        return self.client.wait_for_latest(f"/{monitor}/reply", lambda reply: reply.get("id") == request_id)

    def history(self, *flags):
        return [json.loads(line) for line in self.cli("history", "--json", *flags).stdout.splitlines()]
