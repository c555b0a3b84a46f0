"""A released baseline takes lessons."""

import pytest

from epagent.plugin import Message
from epagent.store import schema
from tests.released import unpack
from tests.released.plant import HEADER, csv_rows
from tests.support.cell import script_of


@pytest.fixture
def gateway(release, tmp_path, make_gateway):
    (tmp_path / "gateway").mkdir()
    unpack(release, "state/*", tmp_path / "gateway")
    return make_gateway((release / "agent.toml").read_text())


def judge(gateway, first, script):
    gateway.deliver([Message((HEADER + csv_rows(first, script)).encode(), "new", str(first), "end")], "press")
    return script_of([v for v in gateway.verdicts if first <= int(v["cycle"]) < first + len(script)])


def cycles_taught(gateway):
    return [
        (note["number"], note["cycle"]) for note in gateway.command("lessons", monitor="press")["lessons"]
    ]


def test_the_state_is_marked_with_the_present_format(gateway):
    assert gateway.query("PRAGMA user_version") == [(schema.VERSION,)] != [(1,)]


def test_its_accepted_cycle_is_a_lesson_that_can_be_undone(gateway):
    assert cycles_taught(gateway) == [(1, "23")] and judge(gateway, 40, ".h") == ".."
    gateway.command("undo", monitor="press", lesson=1)
    gateway.restart()
    assert cycles_taught(gateway) == [] and judge(gateway, 50, ".h") == ".X"


def test_it_is_fitted_again_at_its_first_lesson_and_not_before(gateway):
    stored = gateway.query("SELECT * FROM baselines")
    gateway.command("reject", monitor="press", cycle=25, dry_run=True)
    assert gateway.query("SELECT * FROM baselines") == stored
    gateway.command("reject", monitor="press", cycle=25, name="jam")
    gateway.restart()
    assert cycles_taught(gateway) == [(1, "23"), (2, "25")] and judge(gateway, 40, ".hX") == "..X"
    gateway.command("rollback", monitor="press")
    assert cycles_taught(gateway) == [(1, "23")]
    gateway.command("rollback", monitor="press")
    assert judge(gateway, 50, ".h") == ".X"
