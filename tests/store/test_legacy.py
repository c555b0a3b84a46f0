"""Records of earlier releases are read in today's form. tests/released opens whole state folders."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from msgspec import msgpack, to_builtins

from epagent.config.settings import AlarmSettings
from epagent.ingest.cycles.curves import Curves
from epagent.monitor.alarm import Alarm
from epagent.plugin.outputs import CycleVerdict, Deviation
from epagent.store.keyvalue import BASELINES, Damaged, RecordMap, State
from epagent.store.records import AlarmCause, AlarmSpan, Design, Recording, StoredMonitor
from tests.released import HERE, unpack
from tests.released.shop import BURRS, JAM, OILED

CYCLE = {"id": "7", "sensors": 2, "data": np.arange(10.0).tobytes()}


def monitor_with(owner, key, record):
    RecordMap(state := State(), owner, bytes).put(key, msgpack.encode(record))
    return StoredMonitor(state, "press")


@pytest.mark.parametrize(
    ("fields", "symptoms"),
    [
        ({"deviation": Deviation("duration", None, None, None), "measured": {"peak": 1}}, ["duration"]),
        ({"deviation": Deviation("level", "force", 1, 2), "fault": "jam"}, ["fault jam", "sensor force"]),
        (
            {"deviation": Deviation("limit", "force", None, None), "measured": {"peak": 9}},
            ["limit peak", "sensor force"],
        ),
    ],
)
def test_an_active_alarm_gets_its_span_and_its_cause(fields, symptoms):
    verdict = CycleVerdict("press-7-0", "press", "7", "", "alarm", 2.5, "", **fields)
    old = {"raised_by": verdict, "latest_bad": "press-9-0", "acknowledged": True}
    alarm = monitor_with("monitor/press", "record", {"alarm": old}).record.get().alarm
    assert alarm.latest == AlarmSpan("press-7-0", "press-9-0")

    span = AlarmSpan("press-7-0", "press-11-0", 2)
    later = monitor_with("monitor/press", "record", {"alarm": old | {"latest": span}}).record.get().alarm
    assert (later.latest, later.causes) == (span, alarm.causes)
    Alarm(AlarmSettings(), alarm, print)
    assert alarm.causes == [AlarmCause(verdict, symptoms, 2.5, acknowledged=True)]


def test_a_waiting_cycle_keeps_the_places_of_its_filled_values():
    filled = (np.arange(10) % 4 == 1).reshape(5, 2)
    old = {"id": "7", "recipe": "", "problem": "", "recording": CYCLE, "filled": filled.tobytes()}
    assert (monitor_with("waiting/press", "0", old).waiting[0].recording.curves.filled == filled).all()


@pytest.mark.parametrize(
    ("method", "detector", "accepted", "needs_refit"),
    [
        ("full", {}, False, True),
        ("full", {"traits": None}, False, True),
        ("full", {}, True, True),
        ("full", {"traits": [[1], b""]}, False, False),
        ("paper", {"traits": None}, False, False),
        ("paper", {}, True, True),
    ],
)
def test_a_baseline_says_whether_it_must_be_fitted_again(method, detector, accepted, needs_refit):
    old = {
        "design": to_builtins(Design(("force", "speed"), None, None, None, ())),
        "method": method,
        "created": "",
        "origin": "learned",
        "cycles": [CYCLE | {"id": "23", "accepted": accepted}, CYCLE],
        "detector": msgpack.encode(detector),
    }
    slot = monitor_with(BASELINES, "press/1/", old).recipe("").baseline(1)
    for _ in ("as it was", "stored again"):
        baseline = slot.get()
        assert (baseline.needs_refit, baseline.detector) == (needs_refit, old["detector"])
        assert baseline.accepted == [0] * accepted
        slot.put(baseline)


def test_a_record_of_the_wrong_shape_is_damage():
    with pytest.raises(Damaged):
        monitor_with("monitor/press", "record", {"alarm": {"raised_by": 7}}).record.get()


def test_curves_without_a_checksum_are_checked_by_their_length():
    whole = Recording.of("7", Curves(np.ones((5, 2)))).data
    assert Recording("7", 2, whole).is_intact and not Recording("7", 2, whole[:-8]).is_intact


@pytest.fixture
def shop(tmp_path):
    """The database that release 0.2.0 left, and its configuration."""
    (tmp_path / "gateway").mkdir()
    unpack(HERE / "0.2.0/shop", "state/*", tmp_path / "gateway")
    return tmp_path / "gateway/state/state.db", (HERE / "0.2.0/shop/agent.toml").read_text()


def test_an_earlier_releases_group_becomes_one_answer(shop, make_gateway):
    gateway, fit = make_gateway(shop[1]), {"monitor": "fit", "recipe": "bolt"}
    burr = next(each for each in gateway.command("lessons", **fit)["lessons"] if each["name"] == "burr")
    assert burr["cycles"] == len(BURRS) and gateway.state("fit")["answers"]["false_alarms"] >= len(OILED)
    assert gateway.code("accept", cycle=BURRS, **fit) == "already_answered"
    gateway.command("undo", monitor="fit", answer=burr["answer"])
    gateway.command("reject", cycle=BURRS, replace=False, **fit)


def test_a_damaged_lesson_of_an_earlier_release_stops_its_recipe_until_a_rollback(shop, make_gateway):
    with closing(sqlite3.connect(shop[0])) as connection, connection:
        connection.execute("UPDATE baselines SET value = x'00' WHERE key GLOB 'fit/*.1/bolt'")
        connection.execute("UPDATE history SET curves = NULL")
    gateway, fit = make_gateway(shop[1]), {"monitor": "fit", "recipe": "bolt"}
    assert gateway.code("export", **fit) == "damaged"
    gateway.command("rollback", **fit)
    cycles = gateway.command("export", **fit)["baseline"]["cycles"]
    assert {cycle.get("name") for cycle in cycles} == {None, "burr", JAM}  # the first lesson was a crack
