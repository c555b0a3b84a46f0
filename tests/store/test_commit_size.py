"""A verdict waits for its commit, so no commit may take on a heap of housekeeping."""

from contextlib import closing

import numpy as np
import pytest

from epagent.ingest.cycles.curves import Curves
from epagent.plugin.outputs import CycleVerdict
from epagent.store.database import Database
from epagent.store.folder import Folder
from epagent.store.records import Recording

CURVE = Recording.of("1", Curves(np.ones((4000, 1))))  # 32 kB


@pytest.fixture
def database(tmp_path):
    with closing(Database(Folder(tmp_path))) as database:
        database.connection.execute("PRAGMA synchronous = OFF")
        yield database


def commit_a_cycle(database):
    database.history.add(CycleVerdict("press-1-0", "press", "1", "", "ok", 0.5, ""), b"{}", CURVE)
    database.commit()


def test_the_log_of_long_curves_is_folded_in_between_commits(database, tmp_path):
    file, log = tmp_path / "state.db", tmp_path / "state.db-wal"
    for _ in range(300):
        before = file.stat().st_size
        commit_a_cycle(database)
        assert file.stat().st_size == before
        database.tidy()
    assert file.stat().st_size > log.stat().st_size


def test_a_full_history_is_pruned_a_little_at_a_time(database):
    database.history.upkeep.limit_bytes, counts = 20_000_000, []
    for _ in range(620):
        commit_a_cycle(database)
        database.tidy()
    for _ in range(30):
        commit_a_cycle(database)
        database.tidy()
        counts += database.connection.execute("SELECT count(curves) FROM history").fetchone()
    assert -10 < min(np.diff(counts)) < 0
