"""What a restore takes from a backup and what it keeps, on the real pipeline."""

import fcntl
import json
import random
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from epagent.cli import main
from epagent.daemon.control import Commands
from epagent.store import history, records
from epagent.store.folder import Folder, connect
from epagent.store.history.merging import Entry, interleave
from epagent.store.history.upkeep import Upkeep
from tests.support import PATIENCE
from tests.support.backups import back_up, restore, staged
from tests.support.cell import LEARN, config

RECIPES, MACHINES = 'recipe = "part"', 'machine = "part"'


def verdicts(gateway):
    return [json.loads(row) for (row,) in gateway.query("SELECT verdict FROM history ORDER BY position")]


def warnings(reply):
    return "\n".join(reply["warnings"])


@pytest.fixture
def backup(tmp_path):
    return tmp_path / "backup.db"


@pytest.mark.parametrize("key", [RECIPES, MACHINES])
def test_what_the_backup_does_not_know_is_kept(make_gateway, cell, backup, key):
    gateway = make_gateway(config(monitor=key))
    gateway.send(cell.learning(part="old") + cell.readings("...", part="half/way"))
    back_up(gateway, backup)
    gateway.send(cell.readings("." * (LEARN - 3), part="half/way") + cell.learning(part="new"))
    gateway.send(cell.readings("h", part="new"))
    gateway.command("accept", monitor="grasp:new" if key == MACHINES else "grasp")
    gateway.send(cell.readings("....", part="newest"))
    assert "no baseline for" in warnings(restore(gateway, backup))
    for _ in range(2):
        assert gateway.send(cell.readings("h", part="new")) == "."
        for part in ("old", "half/way", "new"):
            assert gateway.send(cell.readings("X", part=part)) == "X", part
        gateway.restart()
    assert gateway.send(cell.readings("." * (LEARN - 4) + "X", part="newest")) == "L" * (LEARN - 4) + "X"


@pytest.mark.parametrize("daemon", ["running", "stopped"])
def test_a_monitor_that_the_backup_does_not_know_is_kept(learned, make_gateway, cell, backup, daemon):
    other = make_gateway(config().replace("monitors.grasp", "monitors.other"), "other")
    gateway = learned()
    back_up(other, backup)
    gateway.engine.folder.database.chmod(0o640)
    if daemon == "running":
        restore(gateway, backup)
    else:
        gateway.stop()
        assert main(["restore", "-c", str(gateway.path), str(backup)]) == 0
        gateway.restart()
    assert gateway.engine.folder.database.stat().st_mode & 0o777 == 0o640
    assert gateway.send(cell.readings("X")) == "X"


@pytest.mark.parametrize("relearn", ["cancelled since", "under way now", "lost with the state"])
def test_no_relearn_follows_a_restored_baseline(learned, make_gateway, cell, backup, relearn):
    gateway = learned()
    if relearn == "under way now":
        back_up(gateway, backup)
    gateway.command("relearn", pause=True)
    gateway.send(cell.readings("hhh"))
    if relearn != "under way now":
        back_up(gateway, backup)
        gateway.command("relearn", cancel=True)
    if relearn == "lost with the state":
        gateway = make_gateway(config(), "new")
    assert "relearn" in warnings(restore(gateway, backup))
    assert gateway.send(cell.readings("h" * (LEARN + 1))) == "X" * (LEARN + 1)


def test_first_learning_comes_back_only_on_an_empty_gateway(make_gateway, cell, backup):
    text = config(monitor=f'{RECIPES}\nunknown_recipe = "report"')
    gateway, new = make_gateway(text), make_gateway(text, "new")
    gateway.command("relearn", recipe="a")
    gateway.send(cell.readings("...", part="a"))
    back_up(gateway, backup)
    gateway.command("forget", recipe="a")
    restore(gateway, backup)
    assert gateway.send(cell.readings("X", part="a")) == "?"
    assert "goes on learning" in warnings(restore(new, backup))
    assert new.send(cell.readings("." * (LEARN - 3) + "X", part="a")) == "L" * (LEARN - 3) + "X"


def test_a_recipe_that_may_have_been_lost_to_damage_is_not_learned(make_gateway, cell, backup):
    gateway = make_gateway(config(monitor=RECIPES))
    gateway.send(cell.learning(part="a"))
    back_up(gateway, backup)
    gateway.do(lambda: records.holds(gateway.engine.stored.database.state).put("grasp", b"it was damaged"))
    assert "relearn" in warnings(restore(gateway, backup))
    assert gateway.send(cell.readings("X", part="a") + cell.readings("X", part="b")) == "X?"


@pytest.mark.parametrize("flaw", ["other settings", "damaged"])
def test_a_baseline_that_cannot_judge_replaces_none_that_can(learned, cell, backup, flaw):
    gateway = learned()
    back_up(gateway, backup)
    if flaw == "damaged":
        with closing(connect(backup, "rw")) as connection:
            connection.execute("UPDATE baselines SET value = zeroblob(100)")
    else:
        gateway.restart('"Fx", ', "")
        gateway.command("relearn")
        gateway.send(cell.learning())
    assert "keeps its present baseline" in warnings(restore(gateway, backup))
    assert gateway.send(cell.readings("X")) == "X"


def test_imported_faults_that_go_are_named_and_the_restore_can_be_undone(learned, cell, backup):
    gateway = learned()
    back_up(gateway, backup)
    gateway.send(cell.readings("X"))
    gateway.command("reject", cycle=cell.number, name="crash")
    exported = gateway.command("export")["baseline"]
    gateway.command("undo", lesson=1)
    gateway.command("import", baseline=exported)
    assert f"1 taught fault (cycle {cell.number})" in warnings(restore(gateway, backup))
    assert gateway.state()["lessons"] == 0
    restore(gateway, gateway.path.parent / "state/before-restore.db")
    assert gateway.state()["lessons"] == 1


@pytest.mark.parametrize("work", ["accept", "import"])
def test_work_that_a_restore_overtakes_is_refused_and_leaves_no_trace(make_gateway, cell, backup, work):
    gateway, free = make_gateway(config(monitor=RECIPES)), threading.Event()
    gateway.send(cell.learning(part="a") + cell.readings("h", part="a"))
    fields = {"baseline": gateway.command("export", recipe="a")["baseline"]} if work == "import" else {}
    back_up(gateway, backup)
    if work == "import":
        gateway.command("forget", recipe="a")
    gateway.engine._calibrator.submit(lambda: free.wait(PATIENCE))
    request = json.dumps({"command": work, "recipe": "a", **fields}).encode()
    overtaken = Commands(gateway.engine).run(request, "test")
    restore(gateway, backup)
    free.set()
    reply = json.loads(overtaken.result(PATIENCE))
    assert not reply["ok"] and "restore" in reply["message"]
    gateway.restart()
    assert gateway.send(cell.readings("h", part="a")) == "X"


def test_what_happens_while_a_restore_is_prepared_is_kept(make_gateway, cell, backup):
    gateway = make_gateway(config(monitor=RECIPES))
    gateway.send(cell.learning(part="a"))
    back_up(gateway, backup)
    gateway.send(cell.learning(part="b"))
    with staged(gateway, backup):
        gateway.send(cell.readings("h", part="b"))
        gateway.command("accept")
        last = cell.readings("X", part="a")
        gateway.send(cell.learning(part="c") + last[:7])
        events = gateway.events
        gateway.command("restore")
    assert gateway.events == events
    assert gateway.send(last[7:] + cell.readings("h", part="b") + cell.readings("X", part="c")) == "X.X"
    assert verdicts(gateway) == gateway.verdicts
    actions = gateway.query("SELECT action FROM actions ORDER BY number")
    assert [json.loads(action)["command"] for (action,) in actions] == ["accept", "restore"]
    marks = gateway.query("SELECT mark FROM marks ORDER BY number")
    assert [json.loads(mark)["kind"] for (mark,) in marks] == ["learned", "learned", "accept", "learned"]


@pytest.mark.parametrize("seed", range(3))
def test_any_restores_leave_the_history_in_order(learned, make_gateway, cell, tmp_path, seed):
    rng, gateway, backups, judged = random.Random(seed), learned(), [], []
    for number in range(3):
        gateway.send(cell.readings("X..."))
        gateway.command("ack")
        backups.append(back_up(gateway, tmp_path / f"{number}.db"))
        with closing(connect(backups[-1], "rw")) as connection:  # as if the oldest had been pruned by then
            oldest = f"SELECT position FROM history ORDER BY position LIMIT {7 * number}"
            for table in ("history_index", "history"):
                connection.execute(f"DELETE FROM {table} WHERE position IN ({oldest})")
    if seed:
        judged, gateway = gateway.verdicts, make_gateway(config(), "new")
        gateway.send(cell.readings("." * seed))
    for backup in [*backups[::-1], *backups] if seed < 2 else [*backups, *rng.choices(backups, k=3)]:
        restore(gateway, backup)
        gateway.send(cell.readings(rng.choice(["X...", "."])))
    judged += gateway.verdicts
    assert verdicts(gateway) == judged and len({verdict["id"] for verdict in judged}) == len(judged)
    with closing(connect(gateway.engine.folder.database, "ro")) as connection:
        for verdict in judged:
            for name in (verdict["id"], verdict["cycle"]):
                assert history.find(connection, "grasp", name).verdict.id == verdict["id"]
        times = [action.time for action in history.actions(connection).actions.values()][::-1]
    assert times == sorted(times) and len(times) == 3 + 6
    gateway.command("accept")
    latest = [verdict["cycle"] for verdict in judged if verdict["result"] == "alarm"][-1]
    assert [lesson["cycle"] for lesson in gateway.command("lessons")["lessons"]] == [latest]


def test_a_restored_history_keeps_to_its_limit(make_gateway, past):
    for _ in range(600):
        past.add(values=[[0.5]] * 1000)
    past.settle()
    gateway = make_gateway(config(agent="history_mb = 1"))
    with staged(gateway, past.folder.database) as (left_out, _):
        gateway.command("restore")
    assert "do not fit in agent.history_mb" in left_out[0] and verdicts(gateway)[-1]["cycle"] == "600"
    retention = gateway.engine.stored.database.history.upkeep.retention
    with closing(connect(gateway.engine.folder.database, "ro")) as connection:
        counted = Upkeep(connection).retention
    assert counted.used <= 1e6 and retention.stripped_bytes == counted.stripped_bytes > 0


def test_the_latest_alarm_is_that_of_the_newer_backup(learned, make_gateway, cell, tmp_path):
    old, new = learned(), make_gateway(config(), "new")
    for name in ("older", "newer"):
        old.send(cell.readings("X..."))
        restore(new, back_up(old, tmp_path / name))
    new.command("accept", alarm=True)
    assert [lesson["cycle"] for lesson in new.command("lessons")["lessons"]] == [str(cell.number - 3)]


def test_no_verdict_number_is_given_twice(learned, make_gateway, cell, backup):
    back_up(learned(), backup)
    new = make_gateway(config(monitor=f'{RECIPES}\nunknown_recipe = "report"'), "new")
    assert new.send(cell.readings("." * 20, part="a")) == "?" * 20
    restore(new, backup)
    new.send(cell.readings(".", part="a"))
    assert new.verdicts[-1]["id"].startswith("grasp-21-")


def test_a_restore_leaves_an_active_alarm_on(make_gateway, cell, backup):
    latching = config(monitor="alarm = { latch = true }")
    gateway, busier = make_gateway(latching), make_gateway(latching, "busier")
    busier.send(cell.learning() + cell.readings("." * 10))
    gateway.send(cell.learning() + cell.readings("X."))
    alarm = gateway.state()["alarm"]
    restore(gateway, back_up(busier, backup))
    gateway.restart()
    assert alarm and gateway.state()["alarm"] == alarm
    gateway.command("ack")
    assert [event for event, _ in gateway.alarms] == ["raised", "acknowledged", "cleared"]


def files_of(gateway):
    return {path.name for path in gateway.engine.folder.path.iterdir()} - {"state.db-wal", "state.db-shm"}


def test_a_second_restore_is_refused_and_does_not_disturb_the_first(learned, backup, capsys):
    gateway = learned()
    with staged(gateway, back_up(gateway, backup)):
        assert main(["restore", "-c", str(gateway.path), str(backup)]) == 1
        assert "another restore" in capsys.readouterr().err
        gateway.command("restore")
    assert files_of(gateway) == {"state.db", "instance", "before-restore.db"}
    assert "epagent restore FILE" in gateway.command("restore", ok=False)["message"]


def test_a_restore_that_fails_at_the_last_moment_changes_nothing(learned, cell, backup, monkeypatch):
    gateway = learned()
    back_up(gateway, backup)
    gateway.send(cell.readings("h"))
    gateway.command("accept")
    monkeypatch.setattr("epagent.store.folder._SWAP_LOCK_SECONDS", 0.05)
    with (gateway.engine.folder.path / "instance").open() as gate:
        fcntl.flock(gate, fcntl.LOCK_SH)  # as a reader does that was suspended while it opened the database
        assert "nothing was restored" in restore(gateway, backup, ok=False)["message"]
    assert files_of(gateway) == {"state.db", "instance"} and gateway.send(cell.readings("hX")) == ".X"


def test_a_reader_outlasts_a_restore_and_the_state_from_before_is_whole(learned, cell, backup):
    gateway = learned()
    folder = gateway.engine.folder
    with closing(connect(folder.database, "ro")) as reader:
        back_up(gateway, backup)
        reader.execute("BEGIN")
        assert len(history.page(reader, history.Search(), 99).found) == LEARN
        gateway.command("relearn")
        gateway.send(cell.readings("h" * LEARN))
        restore(gateway, backup)
        assert gateway.send(cell.readings("h")) == "X"
        assert len(history.page(reader, history.Search(), 99).found) == LEARN
    restore(gateway, folder.before_restore)
    assert gateway.send(cell.readings("h")) == "."
    gateway.restart()
    assert verdicts(gateway) == gateway.verdicts and not list(folder.path.glob("*damaged*"))


@pytest.mark.parametrize("moves", range(5))
def test_a_kill_while_the_files_are_exchanged_leaves_one_state_or_the_other(
    learned, make_gateway, cell, backup, tmp_path, monkeypatch, moves
):
    gateway, install, done = learned(), Folder._install, []
    back_up(gateway, backup)
    gateway.command("relearn")
    gateway.send(cell.readings("h"))

    def install_and_copy(folder, *paths):
        if len(done) == moves:
            shutil.copytree(folder.path, tmp_path / "killed/state")
        done.append(install(folder, *paths))

    with closing(connect(gateway.engine.folder.database, "ro")), monkeypatch.context() as patch:
        patch.setattr(Folder, "_install", install_and_copy)  # the reader keeps the log's files there
        restore(gateway, backup)
    killed = make_gateway(config(), "killed")
    assert (killed.state()["learning"] is None) == bool(moves) and verdicts(killed) == verdicts(gateway)
    assert not [name for name in files_of(killed) if "restor" in name and "before" not in name]


def test_two_backups_to_one_file_both_succeed_and_clear_away_a_killed_one(learned, backup, monkeypatch):
    gateway, both, replace = learned(), threading.Barrier(2, timeout=PATIENCE), Path.replace
    (backup.parent / ".epagent-backup-0").mkdir()
    (backup.parent / ".epagent-backup-0/draft.db").touch()
    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as threads:
        patch.setattr(Path, "replace", lambda *paths: (both.wait(), replace(*paths)))
        list(threads.map(back_up, [gateway] * 2, [backup] * 2))
    assert not list(backup.parent.glob(".*")) and restore(gateway, backup)["warnings"] == []


def test_a_clock_that_is_behind_puts_no_verdict_before_the_backups():
    backup = [Entry("backup", place, None, f"2999-01-0{place}") for place in (1, 2)]
    present = [Entry("present", 1, None, "1970-01-01")]
    assert list(interleave(backup, present)) == backup + present
