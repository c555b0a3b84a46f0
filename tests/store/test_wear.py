import json
import sqlite3
from contextlib import closing

from epagent.plugin import Message
from epagent.store.folder import Folder
from tests.support import PATIENCE, wait_for
from tests.support.cell import config


def unhurried(gateway, readings):
    messages = [Message(json.dumps(reading).encode()) for reading in readings]
    return gateway.engine.deliver("arm", messages, {"at": readings[-1]["sample"]}, hurried=False)


def stored_position(gateway):
    return [value[0] for (value,) in gateway.query("SELECT value FROM state WHERE key = 'at'")]


def test_readings_wait_for_their_verdict_and_it_waits_for_nothing(make_gateway, cell, monkeypatch):
    gateway, readings = make_gateway(config()), cell.readings(".")
    engine = gateway.engine
    submit = engine._jobs.submit
    monkeypatch.setattr(engine._jobs, "submit", lambda job, patience=0: submit(job, 1000 * patience))
    first = unhurried(gateway, readings[:14])
    wait_for(lambda: engine.stored.pipeline.intakes["arm"].readings == 14)
    turn = engine.last_progress
    wait_for(lambda: engine.last_progress > turn)
    assert (
        not first.done()
        and not stored_position(gateway)
        and engine.board.status_and_counts()[1].readings == {"arm": 0}
    )
    unhurried(gateway, readings[14:]).result(PATIENCE)
    assert first.done() and stored_position(gateway) == [14] and len(gateway.verdicts) == 1


def test_the_wait_is_bounded(make_gateway, cell):
    gateway = make_gateway(config(agent="commit_within = 0.05"))
    unhurried(gateway, cell.readings(".")[:7]).result(PATIENCE)
    assert stored_position(gateway) == [6]


def test_only_an_alarm_that_was_sent_is_worth_a_commit_of_its_own(learned, cell):
    gateway = learned()
    for script, waiting in (("X", False), ("." * 4, False), (".", True)):
        gateway.send(cell.readings(script))
        gateway.engine.cursors["log"] = gateway.engine.board.newest_event
        gateway.do(lambda: None)
        assert (
            bool(gateway.events) == waiting and gateway.engine.board.status_and_counts()[1].outbox_depth == 0
        )
    gateway.stop()
    assert not gateway.events


def test_large_pages_are_made_small_once_no_one_else_reads_them(make_gateway, cell):
    gateway = make_gateway(config())
    gateway.send(cell.learning())
    gateway.stop()
    folder, query = (
        Folder(gateway.path.parent / "state"),
        "SELECT * FROM pragma_page_size, pragma_journal_mode",
    )
    with closing(sqlite3.connect(folder.database)) as other:
        other.executescript(
            "PRAGMA journal_mode=DELETE; PRAGMA page_size=4096; VACUUM; PRAGMA journal_mode=WAL"
        )
        before = list(other.iterdump())
        with closing(folder.open()) as connection:
            assert connection.execute(query).fetchone() == (4096, "wal")
    with closing(folder.open()) as connection:
        assert connection.execute(query).fetchone() == (512, "wal") and list(connection.iterdump()) == before
    assert not list(folder.path.glob("*resized*"))
