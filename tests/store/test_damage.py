"""Damage to a real state file: the gateway starts, judges rightly or says why not, and has a way back."""

import gzip
import json
import os
import random
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pytest

from epagent.plugin import Message
from epagent.store import backup, history, outbox
from epagent.store.folder import Folder, StateError, connect
from epagent.store.keyvalue import with_checksum
from epagent.store.records import StoredMonitor
from tests.released import RELEASES
from tests.support import PATIENCE
from tests.support.backups import restore
from tests.support.cell import LEARN, Cell, config, script_of
from tests.support.gateway import Gateway

SECTOR = 512
CONFIG = config(monitor='machine = "robot"')
MACHINES = ("a", "b")
SEEDS = int(os.environ.get("EPAGENT_DAMAGE_SEEDS", "24"))


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Two machines with two baselines each. `a` has lessons, and half of a cycle."""
    folder, cell = tmp_path_factory.mktemp("made"), Cell()
    gateway, database = Gateway(folder, CONFIG), folder / "state/state.db"
    for robot in MACHINES:
        gateway.send(cell.learning(robot=robot))
        gateway.command("relearn", monitor=f"grasp:{robot}")
        gateway.send(cell.learning(robot=robot))
    gateway.stop()
    earlier = database.read_bytes()
    gateway.restart()
    gateway.send(cell.readings("h", robot="a"))
    gateway.command("accept", monitor="grasp:a")
    gateway.send(cell.readings("X", robot="a"))
    gateway.command("reject", monitor="grasp:a", cycle=cell.number)
    for robot in MACHINES:
        gateway.send(cell.readings("." * 6, robot=robot))
    gateway.command("clear")
    exported = {r: gateway.command("export", monitor=f"grasp:{r}")["baseline"] for r in MACHINES}
    half = cell.readings(".", robot="a")
    gateway.send(half[:7])
    gateway.stop()
    with closing(connect(database, "rw")) as connection:
        backup.copy(connection, folder / "backup.db")
    return SimpleNamespace(
        intact=database.read_bytes(),
        earlier=earlier,
        backup=folder / "backup.db",
        exported=exported,
        rest=half[7:],
    )


@pytest.fixture
def database(made, tmp_path):
    path = tmp_path / "gateway/state/state.db"
    path.parent.mkdir(parents=True)
    path.write_bytes(made.intact)
    return path


@pytest.fixture
def later():
    cell = Cell()
    cell.number = 1000
    return cell


def judge(gateway, readings):
    known = gateway.query("SELECT coalesce(max(position), 0) FROM history")[0][0]
    gateway.deliver([Message(json.dumps(reading).encode(), "t") for reading in readings])
    rows = gateway.query(f"SELECT verdict FROM history WHERE position > {known} ORDER BY position")
    return script_of(json.loads(verdict) for (verdict,) in rows)


def states(gateway):
    return {name[-1]: state["state"] for name, state in gateway.command("status")["monitors"].items()}


def change(database, query, *values):
    with closing(connect(database, "rw")) as connection:
        assert connection.execute(query, values).rowcount


def zero_part(database, table, where, column="value"):
    with closing(connect(database, "ro")) as connection:
        (value,) = connection.execute(f"SELECT {column} FROM {table} WHERE {where}").fetchone()
    at, size = len(value) // 2, min(SECTOR, len(value) // 4 + 1)
    spoilt = value[:at] + bytes(size) + value[at + size :]
    assert spoilt != value
    change(database, f"UPDATE {table} SET {column} = ? WHERE {where} AND {column} = ?", spoilt, value)


def take_way_back(gateway, way, robot, made, cell):
    monitor = f"grasp:{robot}"
    if way == "restore":
        restore(gateway, made.backup)
    elif way == "import":
        gateway.command("import", monitor=monitor, baseline=made.exported[robot], keep_faults=True)
    elif way == "rollback":
        gateway.command("rollback", monitor=monitor)
    else:
        gateway.command("relearn", monitor=monitor if robot in states(gateway) else "grasp")
        judge(gateway, cell.learning(robot=robot))


def page_size(data):
    return int.from_bytes(data[16:18])


def spoil(data, earlier, rng):
    data, size = bytearray(data), page_size(data)
    kind = rng.choice(["sector", "sector", "page", "noise", "bit", "stale", "stale", "misplaced", "cut"])
    pages = range(0, len(data), size)
    # Half of the time, among the pages that hold keyed records, which are few.
    keyed = [at for at in pages if any(word in data[at : at + size] for word in (b"/grasp", b"grasp:a/"))]
    at = rng.choice(rng.choice([pages, keyed]))
    if kind == "sector":
        at += SECTOR * rng.randrange(size // SECTOR)
        data[at : at + SECTOR] = bytes(SECTOR)
    elif kind == "bit":
        data[at + rng.randrange(size)] ^= 1 << rng.randrange(8)
    elif kind == "stale":
        at = rng.choice(
            [p for p in range(0, len(earlier), size) if earlier[p : p + size] != data[p : p + size]]
        )
        data[at : at + size] = earlier[at : at + size]
    elif kind == "cut":
        del data[at:]
    else:
        other = rng.choice(pages)
        pieces = {"page": bytes(size), "noise": rng.randbytes(size), "misplaced": data[other : other + size]}
        data[at : at + size] = pieces[kind]
    return kind, data


@pytest.mark.parametrize("seed", range(SEEDS))
def test_whatever_page_is_damaged(made, database, make_gateway, later, seed):
    rng = random.Random(seed)
    kind, data = spoil(made.intact, made.earlier, rng)
    database.write_bytes(data)
    gateway = make_gateway(CONFIG)
    before = states(gateway)
    gateway.restart()
    assert states(gateway) == before and len(list(database.parent.glob("*damaged-*[Z+]"))) <= 1
    assert judge(gateway, made.rest) in (".", "?", "")
    gateway.wait(100)
    for robot in MACHINES:
        script = judge(gateway, later.readings("..", robot=robot))
        if script == "??":
            reason = gateway.state(f"grasp:{robot}")["reason"]
            assert states(gateway)[robot] == "fault" and "relearn" in reason
            take_way_back(gateway, rng.choice(["restore", "import", "relearn"]), robot, made, later)
        elif robot == "a" and kind != "stale":
            assert gateway.state("grasp:a")["lessons"] == 2
        assert script in ("..", "??")
        assert judge(gateway, later.readings(".X", robot=robot)) == ".X"
    assert all(map(outbox.is_intact_event, gateway.query("SELECT * FROM outbox")))
    with closing(connect(database, "ro")) as connection:
        assert list(history.matching(connection, history.Search()))
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


@pytest.mark.parametrize("way", ["restore", "import", "relearn", "rollback"])
@pytest.mark.parametrize("key", ["grasp:a/2/", "grasp:a/2.derived/"])
def test_a_damaged_baseline_or_lesson_faults_its_monitor_alone(made, database, make_gateway, later, key, way):
    zero_part(database, "baselines", f"key = '{key}'")
    gateway = make_gateway(CONFIG)
    assert states(gateway) == {"a": "fault", "b": "ok"} and way in gateway.state("grasp:a")["reason"]
    assert judge(gateway, made.rest + later.readings(".X", robot="b")) == "?.X"
    assert "damaged" in gateway.command("export", monitor="grasp:a", ok=False)["message"]
    take_way_back(gateway, way, "a", made, later)
    gateway.restart()
    assert judge(gateway, later.readings(".X", robot="a")) == ".X"


def test_an_intact_state_is_left_as_it_is(made, database, make_gateway):
    gateway = make_gateway(CONFIG)
    assert not list(database.parent.glob("*damaged*")) and judge(gateway, made.rest) == "."


def test_cycles_cut_by_count_stay_in_step_when_stored_readings_are_lost(make_gateway, cell):
    gateway = make_gateway(config(cycle='{ by = "count" }'))
    gateway.send(cell.learning())
    readings = cell.readings("...X.")
    gateway.send(readings[:7])
    gateway.stop()
    zero_part(gateway.path.parent / "state/state.db", "state", "key GLOB 'rows/*'")
    gateway.restart()
    assert gateway.send(readings[7:]) == "?..X."


def test_rollback_derives_damaged_lessons_again_from_the_answers(database, make_gateway, later):
    zero_part(database, "baselines", "key = 'grasp:a/2.derived/'")
    gateway = make_gateway(CONFIG)
    assert "calculated again" in gateway.command("rollback", monitor="grasp:a")["warnings"][0]
    assert judge(gateway, later.readings("..h", robot="a"))[-2:] == ".."
    assert gateway.state("grasp:a")["lessons"] == 2


def test_rollback_does_not_give_up_a_good_baseline_for_a_damaged_one(database, make_gateway, later):
    zero_part(database, "baselines", "key = 'grasp:b/1/'")
    gateway = make_gateway(CONFIG)
    assert "is damaged; restore" in gateway.command("rollback", monitor="grasp:b", ok=False)["message"]
    assert judge(gateway, later.readings(".X", robot="b")) == ".X"


@pytest.mark.parametrize(
    ("owner", "key", "half_cycle", "way"),
    [
        ("recipe/grasp:a/", "window/*", ".", "ack"),
        ("recipe/grasp:a/", "record", "?", "rollback"),
        ("recipes/grasp:a", "*", ".", "ack"),
        ("cycles/grasp:a", "rows/*", "?", "ack"),
        ("monitor/grasp:a", "record", ".", "ack"),
    ],
)
def test_a_damaged_record_faults_its_monitor_alone(
    made, database, make_gateway, later, owner, key, half_cycle, way
):
    zero_part(database, "state", f"owner = '{owner}' AND key GLOB '{key}'")
    gateway = make_gateway(CONFIG)
    assert states(gateway) == {"a": "fault", "b": "ok"} and way in gateway.state("grasp:a")["reason"]
    judge(gateway, made.rest)
    gateway.wait(100)
    assert script_of([gateway.state("grasp:a")["last"]]) == half_cycle
    gateway.command(way, monitor="grasp:a")
    assert judge(gateway, later.readings(".h", robot="a")) == ".."
    assert states(gateway)["a"] == "ok" and gateway.state("grasp:a")["cycles"] == 2 * LEARN + 11


def test_a_record_with_a_good_checksum_that_does_not_decode(database, make_gateway):
    place = "monitor/grasp:a", "record"
    change(
        database,
        "UPDATE state SET value = ? WHERE owner = ? AND key = ?",
        with_checksum(*place, b"\xc1"),
        *place,
    )
    assert states(make_gateway(CONFIG)) == {"a": "fault", "b": "ok"}


def with_stale_index(made, index):
    with closing(connect(made.backup, "ro")) as connection:
        pages = connection.execute("SELECT pageno FROM dbstat WHERE name = ?", (index,)).fetchall()
    size = page_size(made.intact)
    starts = ((page - 1) * size for (page,) in pages)
    at = next(at for at in starts if made.earlier[at : at + size] not in (b"", made.intact[at : at + size]))
    return made.intact[:at] + made.earlier[at : at + size] + made.intact[at + size :]


@pytest.mark.parametrize("index", ["history_by_cycle", "sqlite_autoindex_baselines_1"])
def test_a_stale_index_page_costs_nothing(made, database, make_gateway, index):
    rows = "SELECT count(*) FROM history WHERE monitor = 'grasp:a'"
    database.write_bytes(with_stale_index(made, index))
    gateway = make_gateway(CONFIG)
    assert states(gateway) == {"a": "ok", "b": "ok"} and gateway.state("grasp:a")["lessons"] == 2
    assert gateway.query(rows) == [(2 * LEARN + 8,)] and judge(gateway, made.rest) == "."


def test_a_backup_with_a_stale_index_restores(made, make_gateway, tmp_path):
    gateway = make_gateway(CONFIG)
    (tmp_path / "stale.db").write_bytes(with_stale_index(made, "sqlite_autoindex_baselines_1"))
    restore(gateway, tmp_path / "stale.db")
    assert gateway.state("grasp:a")["lessons"] == 2


def test_damage_met_while_running_is_mended_at_the_next_start(made, database, make_gateway):
    gateway = make_gateway(CONFIG)
    engine = gateway.engine
    zero_part(database, "state", "owner = 'cycles/grasp:a' AND key GLOB 'rows/*'")
    engine.submit(StoredMonitor(engine.stored.database.state, "grasp:a").open_cycles.load)
    with pytest.raises(StateError, match="next start"):
        engine.finished.result(PATIENCE)
    gateway.engine = None
    gateway.restart()
    assert len(list(database.parent.glob("*damaged-*Z"))) == 1
    assert states(gateway) == {"a": "fault", "b": "ok"}


@pytest.mark.parametrize("steps", range(5))
def test_a_crash_while_mending_loses_nothing_more(database, make_gateway, monkeypatch, steps):
    zero_part(database, "state", "owner = 'monitor/grasp:a'")
    install, done = Folder._install, []

    def crash(folder, draft, path):
        if len(done) == steps:
            raise sqlite3.InterfaceError
        done.append(install(folder, draft, path))

    with monkeypatch.context() as patch, pytest.raises(sqlite3.InterfaceError):
        patch.setattr(Folder, "_install", crash)
        make_gateway(CONFIG)
    assert states(make_gateway(CONFIG)) == {"a": "fault", "b": "ok"}


def test_a_damaged_event_is_dropped_and_counted(database, make_gateway):
    zero_part(database, "outbox", "number = 5", "payload")
    gateway = make_gateway(CONFIG)
    assert gateway.query("SELECT number FROM outbox LIMIT 2 OFFSET 3") == [(4,), (6,)]
    assert gateway.refused == {"undelivered": 1} and states(gateway) == {"a": "ok", "b": "ok"}


def test_damaged_curves_in_the_history_are_not_taught(database, make_gateway):
    zero_part(database, "history", "cycle = '60'", "curves")
    reply = make_gateway(CONFIG).command("reject", monitor="grasp:a", cycle=60, ok=False)
    assert "are damaged" in reply["message"]


def test_a_damaged_verdict_in_the_history_stops_no_lesson(database, make_gateway):
    zero_part(database, "history", "cycle = '59'", "verdict")
    gateway = make_gateway(CONFIG)
    assert gateway.command("export", monitor="grasp:a")["baseline"]["passed"]
    assert "no cycle '59'" in gateway.command("reject", monitor="grasp:a", cycle=59, ok=False)["message"]


def test_a_state_of_format_1_is_mended_and_then_gets_its_checksums(tmp_path):
    folder = Folder(tmp_path)
    folder.database.write_bytes(gzip.decompress((RELEASES[0] / "state/state.db.gz").read_bytes()))
    with closing(connect(folder.database, "rw")) as connection:
        released = connection.execute("SELECT key, value FROM baselines").fetchall()
    zero_part(folder.database, "state", "owner = 'monitor/press'")
    with closing(folder.open()) as connection:
        checked = connection.execute("SELECT key, value FROM baselines").fetchall()
    checked = [row for row in checked if ".derived/" not in row[0]]
    assert released and checked == [(key, with_checksum("baselines", key, value)) for key, value in released]
    assert folder.damage().losses.owners == {"monitor/press"}
