"""What a release stored opens whole. Wording and the limits of new fits are free to change."""

import json
from contextlib import closing
from datetime import datetime

import pytest

from epagent import Detector
from epagent.store.database import Database
from epagent.store.folder import Folder
from epagent.store.history import recent_alarms, trend
from tests.released import holds, read_packed, unpack
from tests.released.plant import HEADER, LEARN, Plant, csv_rows, stroke, uneven_stroke
from tests.support import PATIENCE, wait_for
from tests.support.cell import script_of


@pytest.fixture
def stored(release):
    history = read_packed(release / "history.json.gz")
    return json.loads((release / "stored.json").read_text()) | {"history": history}


@pytest.fixture
def plant(release, tmp_path, broker, cleanup):
    """Not started, and with no state."""
    plant = Plant(tmp_path / "plant", (release / "agent.toml").read_text(), broker)
    cleanup.callback(plant.kill)
    return plant


@pytest.fixture(params=["state folder", "backup"])
def upgraded(request, release, plant):
    """Running on all of the release's state."""
    unpack(release, "*.csv", plant.folder)
    if request.param == "backup":
        unpack(release, "backup.db", plant.folder)
        plant.cli("restore", plant.folder / "backup.db")
    else:
        unpack(release, "state/*", plant.folder)
    return plant.start()


def assert_each_recipe_and_machine_judges(plant):
    for monitor, first, key in [
        ("parts", 1100, "bolt"),
        ("parts", 1200, "nut"),
        ("line", 1400, "left"),
        ("line", 1500, "right"),
    ]:
        verdicts = plant.judge(monitor, first, "..X", key)
        assert script_of(verdicts) == "..X", key
        owner = ("parts", key) if monitor == "parts" else (f"line:{key}", "")
        assert {(verdict["monitor"], verdict["recipe"]) for verdict in verdicts} == {owner}


def assert_accepted_cycle_holds_until_rollback(plant):
    assert script_of(plant.judge("press", 40, ".h.X")) == "...X"
    plant.order("press", "rollback")
    assert script_of(plant.judge("press", 50, ".h")) == ".X"


def test_history_actions_and_unsent_events_are_there(upgraded, stored):
    assert holds(upgraded.history(), stored["history"])
    assert holds(upgraded.history("--actions"), stored["actions"])
    for topic, field in (("/verdict", "result"), ("/alarm", "event")):
        unsent = [event for event in stored["unsent"] if field in event]
        assert unsent and holds(upgraded.client.wait_for_events(topic, len(unsent)), unsent)


def test_the_half_cycle_completes_and_the_alarm_stays_latched(upgraded, stored):
    upgraded.append("press", stored["rest_of_half_cycle"])
    completed = upgraded.verdict("press", 28)
    assert (completed["result"], completed["filled"]) == ("ok", 0)
    assert script_of(upgraded.judge("press", 29, "...")) == "..."
    assert [verdict["cycle"] for verdict in upgraded.events()] == ["28", "29", "30", "31"]  # none again

    status = upgraded.wait_for_status(lambda status: status["monitors"]["press"]["cycles"] == 31)
    assert holds(status["monitors"]["press"], {"state": "alarm", "alarm": stored["alarm"]})
    upgraded.order("press", "ack")
    changes = [(change["event"], change["alarm"]) for change in upgraded.events(2, having="event")]
    assert changes == [("acknowledged", stored["alarm"]["id"]), ("cleared", stored["alarm"]["id"])]


def test_baselines_judge_and_learning_goes_on(upgraded, stored):
    upgraded.append("press", stored["rest_of_half_cycle"])
    assert_accepted_cycle_holds_until_rollback(upgraded)
    assert_each_recipe_and_machine_judges(upgraded)
    missing = LEARN - sum(verdict["recipe"] == "pin" for verdict in stored["history"])
    assert script_of(upgraded.judge("parts", 309, "." * missing + ".X", "pin")) == "L" * missing + ".X"


def test_a_cycle_from_the_stored_history_can_be_accepted(release, plant):
    unpack(release, "*.csv", plant.folder)
    unpack(release, "state/*", plant.folder)
    plant.start().order("press", "accept", cycle="25")
    cycles = plant.order("press", "export")["baseline"]["cycles"]
    accepted = [cycle["values"] for cycle in cycles if cycle.get("accepted")]
    assert accepted == [stroke(23, "h"), stroke(25, "X")]


def test_a_backup_restores_into_a_running_daemon(release, plant, stored):
    unpack(release, "backup.db", plant.folder)
    plant.start().cli("restore", plant.folder / "backup.db")
    assert holds(plant.history(), stored["history"])
    assert holds(plant.history("--actions")[: len(stored["actions"])], stored["actions"])
    assert holds(wait_for(lambda: plant.status()["monitors"]["press"]["alarm"]), stored["alarm"])
    assert_accepted_cycle_holds_until_rollback(plant)
    assert_each_recipe_and_machine_judges(plant)


def test_an_exported_baseline_imports(release, plant):
    plant.start().cli("import", "--monitor", "press", release / "baseline.json")
    assert script_of(plant.judge("press", 40, ".h.X")) == "...X"


def test_an_exported_baseline_judges_a_replay(release, plant):
    recording = plant.folder / "today.csv"
    recording.write_text(HEADER + csv_rows(40, ".h.X"))
    replay = plant.cli("replay", "--json", "--baseline", release / "baseline.json", f"press={recording}")
    assert script_of(map(json.loads, replay.stdout.splitlines())) == "...X"


def load_detector(release, name):
    path = release / "detectors" / name
    record = json.loads(path.with_suffix(".json").read_text())
    return Detector.from_bytes(path.with_suffix(".bin").read_bytes()), record


@pytest.mark.parametrize("name", ["full", "paper", "aligned"])
def test_a_detector_gives_the_same_scores_also_from_a_checkpoint(release, name):
    make = uneven_stroke if name == "aligned" else stroke
    detector, record = load_detector(release, name)
    scores = [detector.judge(make(number)).score for number in range(100, 107)]
    assert scores == pytest.approx(record["before"], rel=1e-6)

    resumed = Detector.from_bytes(detector.to_bytes())
    resumed.restore(*record["checkpoint"])
    for each in (detector, resumed):
        scores = [each.judge(make(number, kind)).score for number, kind in enumerate("...XX.", 107)]
        assert scores == pytest.approx(record["after"], rel=1e-6)


@pytest.mark.parametrize("from_checkpoint", [False, True])
def test_a_detector_keeps_its_accepted_cycles(release, from_checkpoint):
    detector, record = load_detector(release, "accepted")
    if from_checkpoint:
        detector.restore(*record["checkpoint"])
    alarms = [detector.judge(stroke(number, kind)).alarm for number, kind in enumerate(".h.X", 40)]
    assert alarms == [False, False, False, True]
    assert load_detector(release, "full")[0].judge(stroke(41, "h")).alarm


def test_the_stored_history_is_indexed_and_summarised(release, plant, stored):
    unpack(release, "state/*", plant.folder)
    verdicts = [verdict for verdict in stored["history"] if verdict["monitor"] == "press"]
    with closing(Database(Folder(plant.folder / "state"))) as database:
        database.catch_up(PATIENCE)
        connection, now = database.connection, datetime.fromisoformat(verdicts[-1]["time"]).timestamp()
        assert connection.execute("SELECT count(*) FROM history_index").fetchone() == (
            len(stored["history"]),
        )
        alarms = [verdict["id"] for verdict in verdicts[::-1] if verdict["result"] == "alarm"]
        assert alarms and [verdict.id for verdict in recent_alarms(connection, "press", 99)] == alarms
        points = trend(connection, "press", None, "month", now)
        assert sum(point.results["alarm"] for point in points) == len(alarms) and points[0].peaks
