"""Lessons, answers, limits, trends, a relearn and a station's part outlast an upgrade. See `shop.py`."""

import json
import re
import sqlite3
from contextlib import closing

import pytest

from epagent import Detector
from tests.released import HERE, WITH_LESSONS, holds, read_packed, shop, unpack
from tests.released.plant import LEARN, Plant, stroke
from tests.support.cell import script_of
from tests.support.plcs.modbus import LibmodbusTcp
from tests.support.plcs.program import Program
from tests.support.site import Site

FOLDER, BACKUP, LIVE = "state folder", "backup", "backup, while it runs"
SINCE_FORMAT_3 = [folder for folder in WITH_LESSONS if folder.name != "format-2"]
PROBED = [("ok", None), ("alarm", "crack"), *[("ok", None)] * 3, ("alarm", shop.JAM), ("ok", None)]


def cases(releases, *ways):
    each = [pytest.param(folder, way, id=f"{folder.name}, {way}") for folder in releases for way in ways]
    return pytest.mark.parametrize(("release", "way"), each)


@pytest.fixture
def stored(release):
    return read_packed(release / "shop/stored.json.gz")


@pytest.fixture
def plc(tmp_path, cleanup):
    """Not started."""
    plc = LibmodbusTcp(tmp_path / "plc", shop.POINTS)
    cleanup.callback(plc.kill)
    return plc


@pytest.fixture
def site(release, way, tmp_path, broker, plc, cleanup):
    """Running on the release's state. If `way` is None, it has no state."""

    def make_plant(config):
        plant = Plant(tmp_path / "shop", config, broker)
        cleanup.callback(plant.kill)
        unpack(release / "shop", "state/*" if way == FOLDER else "backup.db", plant.folder)
        if way == BACKUP:
            plant.cli("restore", plant.folder / "backup.db")
        return plant

    config = (release / "shop/agent.toml").read_text() + f"\n[modbus]\nport = {plc.port}"
    site = Site(make_plant, config, password=None)
    if way == LIVE:
        site.agent.cli("restore", site.agent.folder / "backup.db")
    return site


def probe(plant):
    return [
        (each["result"], each["fault"]) for each in plant.judge("fit", shop.FIRST_PROBE, shop.PROBE, "bolt")
    ]


def lessons(plant, recipe="bolt"):
    return plant.order("fit", "lessons", recipe=recipe)["lessons"]


def to_review(site):
    """The cycles whose verdicts Review names."""
    status, page = site.get("/review?name=fit")
    assert status == 200
    cycles = {
        verdict["id"]: int(verdict["cycle"])
        for verdict in site.ask("/api/v1/verdicts?limit=1000").json["verdicts"]
    }
    return {cycles[each] for each in re.findall(r"fit-\d+-[0-9a-f]{8}", page)}


@pytest.mark.parametrize(("name", "version"), [("0.1.0", 1), ("format-2", 2), ("0.2.0", 3)])
def test_each_format_has_a_state_folder_and_a_backup(name, version, tmp_path):
    for pattern in ("state/state.db", "backup.db"):
        unpack(HERE / name / ("shop" if version > 1 else ""), pattern, tmp_path)
        with closing(sqlite3.connect(tmp_path / pattern)) as connection:
            assert connection.execute("PRAGMA user_version").fetchone() == (version,)


@cases(WITH_LESSONS, FOLDER, BACKUP, LIVE)
def test_the_record_is_whole_and_each_recipe_knows_its_faults(site, stored):
    plant = site.agent
    assert holds(plant.history(), stored["history"])
    assert holds(plant.history("--actions")[: len(stored["actions"])], stored["actions"])
    assert holds({recipe: lessons(plant, recipe) for recipe in shop.RECIPES}, stored["lessons"])
    found = site.ask("/api/v1/verdicts?fault=crack").json["verdicts"]
    assert [(verdict["cycle"], verdict["result"]) for verdict in found] == [("33", "ok")]
    sensors = site.ask("/api/v1/curves?monitor=fit&cycle=33").json["sensors"]
    assert [sensor["values"] for sensor in sensors] == [
        pytest.approx(each) for each in zip(*stroke(33, "c", "bolt"), strict=True)
    ]

    assert probe(plant) == PROBED
    assert [verdict["fault"] for verdict in plant.judge("fit", 300, ".X", "nut")] == [None, "cross-threaded"]

    plant.order("fit", "undo", lesson=[1, 4], recipe="bolt")
    assert script_of(plant.judge("fit", 400, ".h.X", "bolt")) == ".X.X"
    (taught,) = plant.order("fit", "reject", cycle=401, name="hard")["lessons"]
    assert taught["number"] == stored["lessons"]["bolt"][-1]["number"] + 1


@cases(WITH_LESSONS, FOLDER)
def test_a_relearn_goes_on_from_the_cycles_that_it_had(site):
    plant, missing = site.agent, LEARN - shop.RELEARNED
    assert script_of(plant.judge("fit", 300, "." * (missing - 1), "nut")) == "." * (missing - 1)
    assert holds(plant.status()["monitors"]["fit"]["learning"], {"cycles": LEARN - 1, "needed": LEARN})
    assert [verdict["fault"] for verdict in plant.judge("fit", 299 + missing, ".X", "nut")] == [
        None,
        "cross-threaded",
    ]
    cycles = plant.order("fit", "export", recipe="nut")["baseline"]["cycles"]
    learned = [int(cycle["id"]) for cycle in cycles if "lesson" not in cycle]
    assert learned == [*range(225, 225 + shop.RELEARNED), *range(300, 300 + missing)]


@cases(SINCE_FORMAT_3, FOLDER, BACKUP, LIVE)
def test_trends_limits_and_the_answers_for_groups_stand(site, stored):
    plant, trends = site.agent, stored["trends"]
    assert all(trends["points"].values()) and {"accept", "reject", "undo"} <= {
        m["kind"] for m in trends["marks"]
    }
    assert holds(shop.trends(plant.folder / "state", trends["now"]), trends)

    answered = {*shop.BURRS, *shop.OILED, shop.DISMISSED}
    waiting = to_review(site)
    assert waiting >= {shop.UNANSWERED, shop.OVERLOADED} and not waiting & answered
    assert not plant.ask("fit", "accept", cycle=shop.OVERLOADED)["ok"]
    verdicts = plant.judge("fit", 500, "ob.P", "bolt")
    assert script_of(verdicts) == ".X.X" and verdicts[1]["fault"] == "burr"
    assert verdicts[3]["deviation"]["check"] == "limit" and verdicts[3]["measured"].keys() == {
        "peak",
        "seated",
    }

    plant.order("fit", "undo", lesson=[each["number"] for each in lessons(plant) if each["name"] == "burr"])
    plant.order("fit", "dismiss", cycle=shop.DISMISSED, cancel=True)
    assert to_review(site) & answered == {*shop.BURRS, shop.DISMISSED}


@cases(SINCE_FORMAT_3, FOLDER, BACKUP)
def test_the_waiting_part_gets_its_stored_answer_and_is_not_judged_again(site, plc):
    program = Program(plc, site.agent.log_path.read_text)
    plc.set(result=1, done=shop.WAITING - 1)
    program.offer(shop.WAITING, **shop.part(shop.WAITING, "b"))
    plc.start()
    assert program.answer() == "alarm"
    assert program.run(**shop.part(shop.WAITING + 1)) == "ok"
    parts = [int(verdict["cycle"]) for verdict in site.agent.history("nest")]
    assert parts == list(range(1, shop.WAITING + 2))


@cases(WITH_LESSONS, None)
def test_an_exported_baseline_brings_its_lessons(release, site, stored):
    unpack(release / "shop", "baseline.json", site.agent.folder)
    site.agent.cli("import", "--monitor", "fit", "--recipe", "bolt", site.agent.folder / "baseline.json")
    kept = ("number", "kind", "cycle", "name", "verdict", "by", "time")
    assert holds(
        lessons(site.agent), [{key: each[key] for key in kept} for each in stored["lessons"]["bolt"]]
    )
    assert probe(site.agent) == PROBED


@pytest.mark.parametrize("release", WITH_LESSONS, ids=lambda folder: folder.name)
def test_a_detector_keeps_its_lessons(release):
    record = json.loads((release / "detectors/taught.json").read_text())
    loaded = Detector.from_bytes((release / "detectors/taught.bin").read_bytes())
    cycles = [stroke(number, kind) for number, kind in enumerate(shop.PROBE, shop.FIRST_PROBE)]
    for detector in (Detector.from_bytes(loaded.to_bytes()), loaded):
        assert [[each.number, each.kind, each.label, each.name] for each in detector.lessons] == record[
            "lessons"
        ]
        verdicts = [detector.judge(cycle) for cycle in cycles]
        assert [("alarm" if each.alarm else "ok", each.fault) for each in verdicts] == PROBED
        assert [verdict.score for verdict in verdicts] == pytest.approx(record["scores"], rel=1e-6)
    loaded.undo(1)
    loaded.undo(4)
    loaded.reset()
    assert [loaded.judge(cycle).alarm for cycle in cycles[:4]] == [False, False, False, True]
    assert loaded.reject(stroke(200, "b"), "burr").number == 5
