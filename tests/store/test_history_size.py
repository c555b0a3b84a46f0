import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from epagent.store import history, schema
from epagent.store.history import Search
from epagent.store.restoring import stage
from tests.support.past import START, Past

LIMIT = 1_000_000
CURVES = np.ones((128, 3))


def fill(past, count, seconds=10, values=CURVES, **fields):
    for _ in range(count):
        past.add(START + seconds * past.number, values=values, **fields)
        if past.number % 5 == 0:
            past.commit()
    past.commit()


def file_size(past):
    return past.one("PRAGMA page_count") * past.one("PRAGMA page_size")


def counted(past, span):
    points = history.trend(past.connection, "press", None, span, START + 10 * past.number)
    return sum(point.results["ok"] for point in points)


def test_verdicts_outlive_their_curves_and_trends_their_verdicts(past):
    past.limit(LIMIT)
    past.design("a", "b", "c")
    fill(past, 1, recipe="gone")
    fill(past, 1000)
    past.settle()
    assert 0.9 * LIMIT < file_size(past) <= LIMIT
    assert history.find(past.connection, "press", "950").recording
    assert history.find(past.connection, "press", "600").recording is None
    assert history.find(past.connection, "press", "100") is None
    assert counted(past, "month") == 1001 and history.recipes(past.connection, None) == []
    assert past.one("SELECT count(*) FROM history_index") == past.one("SELECT count(*) FROM history")


def test_a_damaged_row_holds_up_no_pruning(past):
    past.limit(LIMIT)
    fill(past, 10)
    past.connection.execute("UPDATE history SET cycle = CAST(x'ff' AS TEXT), verdict = CAST(x'ff' AS TEXT)")
    fill(past, 400)
    assert file_size(past) <= LIMIT and history.oldest(past.connection).cycle == "11"


def test_many_monitors_and_notices_stay_within_the_limit(past):
    past.limit(LIMIT)
    for at in range(1500):
        past.add(START + 600 * at, f"line:{at % 100}", notice="drift " * 100)
        if at % 10 == 0:
            past.commit()
    assert file_size(past) <= LIMIT and past.one("SELECT count(*) FROM history") > 200


def test_baselines_take_no_room_from_the_history(past):
    past.database.state.put("baselines", "large", bytes(2 * LIMIT))
    past.commit()
    past.reopen()
    past.limit(LIMIT)
    fill(past, 400)
    assert 2.9 * LIMIT < file_size(past) < 3.05 * LIMIT


@pytest.mark.parametrize(("limit", "kept"), [(0, 0), (1000, 1)])
def test_a_limit_that_cannot_be_met_causes_no_writes_when_idle(past, limit, kept):
    past.limit(limit)
    fill(past, 10)
    past.settle()
    before = past.connection.total_changes
    past.database.tidy()
    assert past.connection.total_changes == before and past.one("SELECT count(*) FROM history") == kept


@pytest.mark.slow
def test_an_ordinary_machine_keeps_a_month_of_trends(past):
    """Ten recipes in turn, with twelve sensors, for a month and a half."""
    past.limit(100_000_000)
    past.design(*(f"sensor {number}" for number in range(12)))
    for at in range(45 * 720):
        past.add(START + 120 * at, recipe=f"recipe {at % 10}", values=np.ones((40, 12)))
        if at % 100 == 0:
            past.commit()
    past.commit()
    assert 90e6 < file_size(past) <= 100e6
    for span, scale in history.SPANS.items():
        points = history.trend(past.connection, "press", None, span, START + 120 * at)
        assert len(points) > scale.seconds / scale.step


def as_format_2(past, path):
    path.mkdir()
    with closing(sqlite3.connect(path / "state.db", isolation_level=None)) as connection:
        connection.execute("PRAGMA page_size = 512")
        schema.migrate(connection, 2)
        connection.execute("ATTACH ? AS later", (str(past.folder.database),))
        for table in ("state", "history"):
            connection.execute(f"INSERT INTO main.{table} SELECT * FROM later.{table}")
        assert history.page(connection, Search("press", "7"), 5).found  # as a command reads it
    return path


def everything(past):
    return past.connection.execute("SELECT verdict, curves FROM history ORDER BY position").fetchall()


@pytest.mark.parametrize("samples", [15, 128])
def test_a_full_history_opens_whole_after_an_upgrade_and_shrinks_as_cycles_come(past, tmp_path, samples):
    past.design("a", "b", "c")
    fill(past, 1200, values=CURVES[:samples])
    limit = past.database.history.end  # it just fitted in format 2
    with closing(Past(as_format_2(past, tmp_path / "earlier"), past.number)) as upgraded:
        for _ in range(2):
            upgraded.reopen()
            upgraded.limit(limit)
            upgraded.settle()
            assert everything(upgraded) == everything(past) and counted(upgraded, "week") == 1200
        at_first, steps = file_size(upgraded), []
        assert at_first > limit

        upgraded.connection.set_trace_callback(steps.append)
        fill(upgraded, 100, values=CURVES[:samples])
        assert history.find(upgraded.connection, "press", "210").recording
        assert sum("REPLACE INTO history_progress" in step for step in steps) <= 6  # as flash wears
        fill(upgraded, 520, values=CURVES[:samples])
        assert file_size(upgraded) < 1.1 * at_first
        upgraded.reopen()
        assert upgraded.database.history.upkeep.retention.used <= limit


def test_a_limit_that_is_lowered_with_an_upgrade_holds_at_once(past, tmp_path):
    fill(past, 1200)
    with closing(Past(as_format_2(past, tmp_path / "earlier"), past.number)) as upgraded:
        upgraded.limit(LIMIT)
        upgraded.settle()
        upgraded.reopen()
        assert file_size(upgraded) < 1.3 * LIMIT


def test_a_full_backup_of_an_earlier_format_is_restored_whole(past, tmp_path):
    fill(past, 300)
    path = as_format_2(past, tmp_path / "earlier") / "state.db"
    with closing(Past(tmp_path / "new")) as restored:
        limit = past.database.history.end
        with stage(restored.folder, path, limit) as staged:
            assert staged.warnings == []
            restored.database.replace_with(restored.folder.restoring / "ready.db")
        restored.reopen()
        restored.limit(limit)
        restored.settle()
        assert everything(restored) == everything(past)


KILLED_IN_ITS_SECOND_STEP = """
import os, pathlib, sys
from tests.support.past import Past

def watch(statement, steps=[]):
    steps += [1] if statement.startswith("REPLACE INTO history_progress") else []
    if len(steps) == 2:
        os.kill(os.getpid(), 9)

past = Past(pathlib.Path(sys.argv[1]))
past.connection.set_trace_callback(watch)
past.settle()
"""


def test_an_upgrade_that_is_killed_or_runs_out_of_time_goes_on(past, tmp_path):
    for at in range(4500):
        past.add(START + 10 * at)
    past.database.commit()
    path = as_format_2(past, tmp_path / "earlier")
    assert subprocess.run([sys.executable, "-c", KILLED_IN_ITS_SECOND_STEP, path]).returncode == -9
    with closing(Past(path, past.number)) as upgraded:
        upgraded.database.catch_up(0)
        assert 0 < upgraded.one("SELECT count(*) FROM history_index") < 4000
        assert history.find(upgraded.connection, "press", "7") and history.find(
            upgraded.connection, "press", "4400"
        )
        for _ in range(10):
            upgraded.database.tidy()
        assert upgraded.one("SELECT count(*) FROM history_index") == counted(upgraded, "month") == 4500
