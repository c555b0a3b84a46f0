"""Makes a release's folder: python -m tests.released.make

It must be run on the released commit, with that commit installed. 0.1.0 was made on e6733a4, and
0.2.0 on 3a5f9c7. `format-2` was made on 3bf214b, by giving that folder's name as the argument.
It refuses a folder that exists, because fixtures made again by later code would prove nothing.
"""

import gzip
import json
import shutil
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import epagent
from epagent import Detector
from tests.released import HERE, shop
from tests.released.plant import LEARN, SENSORS, Plant, csv_rows, stroke, uneven_stroke
from tests.support.brokers import Broker
from tests.support.cell import script_of
from tests.support.plcs.modbus import LibmodbusTcp
from tests.support.plcs.program import Program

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
    stored = {
        "alarm": alarm,
        "rest_of_half_cycle": half_cycle[cut:],
        "unsent": plant.events(having="id")[sent:],
        "actions": plant.history("--actions"),
    }
    write_json(release / "stored.json", stored)
    write_json(plant.folder / "history.json", plant.history())
    pack(plant.folder / "history.json", release / "history.json")
    # Last, as its action names the user who ran it.
    plant.cli("export", "--monitor", "press", release / "baseline.json")


def store_detectors(release):
    folder = release / "detectors"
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


def teach_bolts(plant):
    """Lesson 3 is undone, so that the numbers have a gap."""
    assert script_of(plant.judge("fit", 1, "." * 32 + "cXXh", "bolt")) == "L" * LEARN + "." * 13 + "XXX"
    plant.order("fit", "reject", cycle=33, name="crack", by="inspector")
    plant.order("fit", "reject", cycle=34, name=shop.JAM, by="setter")
    plant.order("fit", "reject", cycle=35, name="a slip of the finger")
    plant.order("fit", "undo", lesson=3)
    plant.order("fit", "accept", cycle=36, by="setter")


def answer_groups(plant):
    assert script_of(plant.judge("fit", 40, "bbbb.oooo.dd.P.", "bolt")) == "XXXX.XXXX.XX.X."
    burrs = plant.order("fit", "reject", cycle=shop.BURRS, alike=True, name="burr", by="inspector")
    oiled = plant.order("fit", "accept", cycle=shop.OILED, alike=True, by="setter")
    assert len(burrs["lessons"]) < len(shop.BURRS) and len(oiled["lessons"]) < len(shop.OILED)
    plant.order("fit", "dismiss", cycle=[shop.DISMISSED])


def begin_to_relearn_nuts(plant):
    assert script_of(plant.judge("fit", 201, "." * 22 + "X.", "nut")) == "L" * LEARN + "..X."
    plant.order("fit", "reject", cycle=223, name="cross-threaded")
    plant.order("fit", "relearn", recipe="nut")
    assert script_of(plant.judge("fit", 225, "." * shop.RELEARNED, "nut")) == "." * shop.RELEARNED


def leave_a_part_unanswered(plant, plc):
    """The PLC refuses the write, so the part has its verdict stored and still waits for it."""
    program = Program(plc)
    answers = [program.run(**shop.part(number)) for number in range(1, shop.WAITING)]
    assert answers == ["learning"] * LEARN + ["ok"] * (shop.WAITING - LEARN - 1)
    result = int(plc.addresses["result"].partition(":")[0])
    plc.refuse(result, result + 1)
    program.offer(**shop.part(shop.WAITING, "b"))
    assert plant.verdict("nest", shop.WAITING)["result"] == "alarm" and not program.is_answered


def store_shop(folder, scratch, broker, cleanup, *, is_format_2):
    """Format 2 had no fixed limits, answers for a group, trends or stations."""
    config = shop.CONFIG if is_format_2 else shop.CONFIG + shop.LIMITS_AND_STATION
    plc = None if is_format_2 else LibmodbusTcp(scratch / "plc", shop.POINTS)
    plant = Plant(scratch / "shop", config + (f"[modbus]\nport = {plc.port}" if plc else ""), broker)
    cleanup.callback(plant.kill)
    if plc:
        cleanup.callback(plc.start().kill)
    teach_bolts(plant.start())
    if plc:
        answer_groups(plant)
    begin_to_relearn_nuts(plant)
    if plc:
        leave_a_part_unanswered(plant, plc)
    stored = {"lessons": {key: plant.order("fit", "lessons", recipe=key)["lessons"] for key in shop.RECIPES}}
    plant.client.wait_for_events("/verdict", len(plant.events()))
    plant.cli("backup", plant.folder / "backup.db")
    plant.stop()

    for path in [plant.folder / "backup.db", *plant.folder.glob("state/*")]:
        pack(path, folder / path.relative_to(plant.folder))
    (folder / "agent.toml").write_text(config)
    stored |= {"history": plant.history(), "actions": plant.history("--actions")}
    if plc:
        stored["trends"] = shop.trends(plant.folder / "state", time.time())
    write_json(plant.folder / "stored.json", stored)
    plant.cli("export", "--monitor", "fit", "--recipe", "bolt", plant.folder / "baseline.json")
    for name in ("stored.json", "baseline.json"):
        pack(plant.folder / name, folder / name)


def store_taught_detector(release):
    detector = Detector.fit([stroke(number) for number in range(1, LEARN + 1)], sensors=SENSORS)
    assert not any(detector.judge(stroke(number)).alarm for number in range(LEARN + 1, 33))
    detector.reject(stroke(33, "c"), "crack", label="33")
    detector.reject(stroke(34, "X"), shop.JAM, label="34")
    detector.undo(detector.reject(stroke(35, "b"), "a slip of the finger").number)
    detector.accept(stroke(36, "h"), label="36")
    data = detector.to_bytes()
    (release / "detectors/taught.bin").write_bytes(data)
    loaded = Detector.from_bytes(data)
    verdicts = [
        loaded.judge(stroke(number, kind)) for number, kind in enumerate(shop.PROBE, shop.FIRST_PROBE)
    ]
    record = {
        "lessons": [[each.number, each.kind, each.label, each.name] for each in loaded.lessons],
        "scores": [verdict.score for verdict in verdicts],
    }
    write_json(release / "detectors/taught.json", record)


def main(name=epagent.__version__):
    release, is_format_2 = HERE / name, name == "format-2"
    release.mkdir()
    with ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        cleanup.push(lambda failure, *_: failure and shutil.rmtree(release))
        (release / "detectors").mkdir()
        (release / "shop").mkdir()
        broker = Broker(scratch)
        cleanup.callback(broker.close)
        store_shop(release / "shop", scratch, broker.start(), cleanup, is_format_2=is_format_2)
        store_taught_detector(release)
        if is_format_2:
            return
        from tests.released import surface  # it needs the code of a numbered release

        broker = Broker(scratch)
        cleanup.callback(broker.close)
        plant = Plant(scratch / "plant", CONFIG, broker.start())
        cleanup.callback(plant.kill)
        store_plant(release, plant.start(), broker)
        store_detectors(release)
        (release / "surface.json").write_text(surface.as_json(surface.describe(scratch)))


if __name__ == "__main__":
    main(*sys.argv[1:])
