"""Makes a release's folder: python -m tests.released.make

It must be run on the released commit, with that commit installed. 0.1.0 was made on e6733a4.
It refuses a folder that exists, because fixtures made again by later code would prove nothing.
"""

import gzip
import json
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

import epagent
from epagent import Detector
from tests.released import HERE, surface
from tests.released.plant import LEARN, SENSORS, Plant, csv_rows, stroke, uneven_stroke
from tests.support.brokers import Broker
from tests.support.cell import script_of

MONITOR = """
[sources.{name}]
type = "file"
path = "/proc/self/cwd/{name}.csv"
format = "csv"
poll_every = 0.02

[monitors.{name}]
sources = ["{name}"]
sensors = ["force", "travel"]
samples = 16
cycle = {{ by = "id", field = "cycle", index = "sample", timeout = 1e8 }}
learn = {learn}
{more}
"""
CONFIG = """[agent]
name = "plant"
state_dir = "state"

[sinks.log]
type = "jsonl"
path = "events.jsonl"

[sinks.broker]
type = "mqtt"
commands = true
""" + "".join(
    MONITOR.format(name=name, learn=LEARN, more=more)
    for name, more in {
        "press": "alarm.latch = true",
        "parts": 'recipe = "key"',
        "line": 'machine = "key"',
    }.items()
)


def write_json(path, value):
    path.write_text(json.dumps(value, indent=1) + "\n")


def pack(source, target):
    target.parent.mkdir(exist_ok=True)
    target.with_name(f"{target.name}.gz").write_bytes(gzip.compress(source.read_bytes(), mtime=0))


def store_plant(release, plant, broker):
    for monitor, first, key in [
        ("press", 1, ""),
        ("parts", 101, "bolt"),
        ("parts", 201, "nut"),
        ("line", 401, "left"),
        ("line", 501, "right"),
    ]:
        assert script_of(plant.judge(monitor, first, "." * (LEARN + 2), key)) == "L" * LEARN + ".."
    assert script_of(plant.judge("parts", 301, "." * 8, "pin")) == "L" * 8
    assert script_of(plant.judge("press", 23, "h")) == "X"
    plant.order("press", "accept", by="setter")
    plant.order("parts", "ack", by="operator")

    plant.client.wait_for_events("/verdict", len(plant.events()))
    broker.stop()
    plant.wait_for_status(lambda status: not status["health"]["sinks"]["broker"]["up"])
    sent = len(plant.events(having="id"))
    half_cycle = csv_rows(28, ".")
    cut = half_cycle.index("\n28,8,,") + len("\n28,8,,") + 1  # inside a number
    # One write, so that the half cycle is stored by the time of the verdict before it.
    plant.append("press", csv_rows(24, ".X..") + half_cycle[:cut])
    assert script_of([plant.verdict("press", number) for number in range(24, 28)]) == ".X.."
    plant.cli("backup", plant.folder / "backup.db")
    alarm = plant.status()["monitors"]["press"]["alarm"]
    plant.stop()

    for path in [plant.folder / "backup.db", *plant.folder.glob("*.csv"), *plant.folder.glob("state/*")]:
        pack(path, release / path.relative_to(plant.folder))
    (release / "agent.toml").write_text(CONFIG)
    history, actions = (
        [json.loads(line) for line in plant.cli("history", "--json", *flags).stdout.splitlines()]
        for flags in ((), ("--actions",))
    )
    stored = {
        "alarm": alarm,
        "rest_of_half_cycle": half_cycle[cut:],
        "unsent": plant.events(having="id")[sent:],
        "actions": actions,
    }
    write_json(release / "stored.json", stored)
    write_json(plant.folder / "history.json", history)
    pack(plant.folder / "history.json", release / "history.json")
    # Last, as its action names the user who ran it.
    plant.cli("export", "--monitor", "press", release / "baseline.json")


def store_detectors(release):
    folder = release / "detectors"
    folder.mkdir()
    good = [stroke(number) for number in range(30)]
    detectors = {
        "full": Detector.fit(good, sensors=SENSORS),
        "paper": Detector.fit(good, sensors=SENSORS, method="paper"),
        "aligned": Detector.fit([uneven_stroke(number) for number in range(30)], sensors=SENSORS),
        "accepted": Detector.fit(
            [*good, stroke(30, "h"), stroke(31, "h")], sensors=SENSORS, accepted=[30, 31]
        ),
    }
    for name, detector in detectors.items():
        (folder / f"{name}.bin").write_bytes(detector.to_bytes())
        make = uneven_stroke if name == "aligned" else stroke
        before = [detector.judge(make(number)).score for number in range(100, 107)]
        count, rows = detector.checkpoint()
        after = [detector.judge(make(number, kind)).score for number, kind in enumerate("...XX.", 107)]
        record = {"before": before, "checkpoint": [count, rows.tolist()], "after": after}
        (folder / f"{name}.json").write_text(json.dumps(record) + "\n")


def main():
    release = HERE / epagent.__version__
    release.mkdir()
    with ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        cleanup.push(lambda failure, *_: failure and shutil.rmtree(release))
        broker = Broker(scratch)
        cleanup.callback(broker.close)
        plant = Plant(scratch / "plant", CONFIG, broker.start())
        cleanup.callback(plant.kill)
        store_plant(release, plant.start(), broker)
        store_detectors(release)
        (release / "surface.json").write_text(surface.as_json(surface.describe(scratch)))


if __name__ == "__main__":
    main()
