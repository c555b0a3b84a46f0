import time
from contextlib import closing

import numpy as np
import pytest

from epagent.demo.robot import SENSORS
from epagent.store import history
from epagent.store.folder import connect
from epagent.store.history import SPANS, Search, ValueSpread
from tests.support.backups import back_up, restore
from tests.support.cell import LEARN, config
from tests.support.past import START, Past


def trends(past, now, recipe=None):
    return {span: history.trend(past.connection, "press", recipe, span, now) for span in SPANS}


def read(gateway, gather):
    with closing(connect(gateway.engine.folder.database, "ro")) as connection:
        return gather(connection)


def month(gateway, monitor="grasp"):
    return read(gateway, lambda connection: history.trend(connection, monitor, None, "month", time.time()))


def cycles_in(points):
    return sum(sum(point.results.values()) for point in points)


def marks(gateway):
    return read(gateway, lambda connection: history.marks(connection, "grasp", None, 0, time.time() + 1))


def test_a_point_has_counts_scores_levels_and_peaks_before_and_after_it_is_stored(past):
    past.design("force", "gap")
    past.add(START, score=0.2, values=[[1, -5], [3, -1]], recipe="nut")
    past.add(START + 119, result="alarm", score=1.4, values=[[2, -4], [10, -4]], recipe="bolt")
    past.add(START + 120, result="invalid", score=None, recipe="nut")
    past.add(START, monitor="other")
    for store in (past.commit, past.settle):
        store()
        first, second = trends(past, START + 130)["shift"]
        assert (first.start, first.results) == (START, {"learning": 0, "ok": 1, "alarm": 1, "invalid": 0})
        assert first.score == pytest.approx((0.8, 0.2, 1.4))
        assert first.levels == {"force": ValueSpread(4, 2, 6), "gap": ValueSpread(-3.5, -4, -3)}
        assert first.peaks == {"force": ValueSpread(6.5, 3, 10), "gap": ValueSpread(-2.5, -4, -1)}
        assert (second.results["invalid"], second.score, second.levels) == (1, None, {})
        (nuts,) = trends(past, START + 130, "nut")["week"]
        assert (cycles_in([nuts]), nuts.peaks["force"]) == (2, (3, 3, 3))
        later = trends(past, START + 2 * 86400)
        assert not later["shift"] and later["week"]


def test_crashes_and_batches_change_no_figure(tmp_path):
    def run(name, batch, crash_every):
        rng = np.random.default_rng(0)
        with closing(Past(tmp_path / name)) as past:
            past.design("force")
            for at in range(1, 301):
                notice = "drift" if at % 140 == 0 else ""
                past.add(START + 7 * at, score=rng.random(), values=rng.random((5, 1)), notice=notice)
                if at % crash_every == 0:
                    past.database.commit()
                    past.reopen()
                elif at % batch == 0:
                    past.commit()
            past.database.commit()
            return trends(past, START + 3000), history.marks(past.connection, "press", None, 0, START + 3000)

    figures, notices = run("unbroken", 1, 1000)
    assert (figures, notices) == run("broken", 11, 47)
    assert cycles_in(figures["shift"]) == 300 and [mark.text for mark in notices] == ["drift"] * 2


def test_a_step_that_fails_is_taken_again(past):
    for _ in range(40):
        past.add()
    past.database.commit()
    past.connection.execute(f"PRAGMA max_page_count = {past.one('PRAGMA page_count')}")
    past.database.tidy()
    assert not past.one("SELECT count(*) FROM history_index")
    past.connection.execute("PRAGMA max_page_count = 100000")
    past.database.tidy()
    assert past.one("SELECT count(*) FROM history_index") == cycles_in(trends(past, START)["week"]) == 40


def test_a_clock_that_leaps_ahead_erases_no_trend(past):
    past.limit(1_000_000)
    for moment in (START, START + 10**9, START + 1):
        past.add(moment)
        past.settle()
    assert cycles_in(trends(past, START + 1)["shift"]) == 2


def test_a_changed_design_mixes_no_sensors(make_gateway, cell):
    gateway = make_gateway(config())
    gateway.send(cell.readings("."))
    (before,) = month(gateway)
    swapped = [*SENSORS[::-1]]
    gateway.restart(str(list(SENSORS)).replace("'", '"'), str(swapped).replace("'", '"'))
    assert month(gateway) == [before] and list(before.levels) == list(SENSORS)
    gateway.restart("samples =", 'fields.Fz = { field = "Fz", scale = 1000 }\nsamples =')
    assert month(gateway)[0].levels.keys() == set(SENSORS) - {"Fz"}


def test_lessons_and_baselines_are_marked(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("hX"))
    gateway.command("accept", cycle=str(LEARN + 1), dry_run=True)
    gateway.command("accept", cycle=str(LEARN + 1))
    gateway.command("reject", cycle=str(LEARN + 2), name="crash")
    gateway.command("undo", lesson=1)
    gateway.command("import", baseline=gateway.command("export")["baseline"])
    gateway.command("rollback", whole=True)
    gateway.restart()
    assert [(mark.kind, mark.text) for mark in marks(gateway)] == [
        ("learned", ""),
        ("accept", "cycle 14"),
        ("reject", "crash: cycle 15"),
        ("undo", "cycle 14"),
        ("imported", ""),
        ("rollback", ""),
    ]


def test_a_restore_counts_nothing_twice_and_finds_all(learned, cell, tmp_path):
    gateway = learned()
    backup = back_up(gateway, tmp_path / "backup.db")
    gateway.send(cell.readings(".X"))
    restore(gateway, backup)
    gateway.send(cell.readings("."))
    found = read(gateway, lambda connection: history.page(connection, Search("grasp"), 50).verdicts)
    assert [verdict.cycle for verdict in found[::-1]] == [str(n) for n in range(1, LEARN + 4)]
    assert cycles_in(month(gateway)) == LEARN + 3 and len(marks(gateway)) == 1


def test_a_new_gateway_gets_the_trends_of_a_backup(learned, make_gateway, tmp_path):
    old, new = learned(), make_gateway(config(), "new")
    restore(new, back_up(old, tmp_path / "backup.db"))
    assert (month(new), marks(new)) == (month(old), marks(old)) and cycles_in(month(new)) == LEARN


@pytest.mark.parametrize("loss", ["history_index", "history_progress"])
def test_salvage_keeps_the_trends_and_makes_the_index_anew(past, loss):
    verdicts = [past.add(START + at, notice="drift" if at == 3 else "") for at in range(50)]
    past.settle()
    before = trends(past, START + 60)
    past.connection.execute(f"DELETE FROM {loss} WHERE rowid % 2")
    past.folder.suspect_damage()
    past.reopen()
    past.settle()
    assert (
        trends(past, START + 60) == before and len(history.marks(past.connection, "press", "", 0, 2e9)) == 1
    )
    assert list(history.oldest_first(past.connection, Search("press"), 100)) == verdicts


def test_a_damaged_summary_is_left_out(past):
    past.add(START, score=0.5)
    past.add(START + 120)
    past.settle()
    stored = past.one("SELECT summary FROM trends WHERE number = 1")
    past.connection.execute(
        "UPDATE trends SET summary = ? WHERE number = 1", [stored.replace(b"\xe0", b"\xe1")]
    )
    assert [point.start for point in trends(past, START + 120)["shift"]] == [START + 120]
