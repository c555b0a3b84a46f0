"""Import, rollback and restore bring their own lessons. Other answers stay on record, but teach nothing."""

import pytest

from tests.support.backups import back_up, staged
from tests.support.cell import config
from tests.support.lessons import again, faint, listed

WAYS = ["import", "rollback", "restore"]


class Mistaught:
    """Lesson 1 was right. Then the baseline was saved and relearned, and lessons 2 and 3 were mistakes."""

    def __init__(self, gateway, cell, folder):
        self.gateway, self._cell = gateway, cell
        gateway.send(cell.learning() + cell.readings("." * 30 + "h"))
        gateway.command("accept")
        self._exported = gateway.command("export")["baseline"]
        self._backup = back_up(gateway, folder / "backup.db")
        gateway.command("relearn")
        gateway.send(cell.learning())
        self._crash, self._harmless = [r | {"Fx": r["Fx"] - 20} for r in cell.readings(".")], faint(cell)
        gateway.send(self._crash + self._harmless)
        gateway.command("accept", cycle=58)
        gateway.command("answer", results=[{"cycle": 59, "good": False, "name": "worn pad"}])
        assert self.probe() == "..X"

    def probe(self):
        cell = self._cell
        return self.gateway.send(cell.readings("h") + again(cell, self._crash) + again(cell, self._harmless))

    def go_back(self, way):
        if way == "import":
            return self.gateway.command("import", baseline=self._exported)
        if way == "rollback":
            return self.gateway.command("rollback", whole=True)
        with staged(self.gateway, self._backup):
            return self.gateway.command("restore")


@pytest.fixture
def plant(make_gateway, cell, tmp_path):
    return Mistaught(make_gateway(config(agent="history_mb = 0.5")), cell, tmp_path)


@pytest.mark.parametrize("way", WAYS)
def test_going_back_ends_later_lessons_for_good_and_keeps_the_facts(plant, cell, way):
    gateway = plant.gateway
    assert "1 taught fault (cycle 59)" in " ".join(plant.go_back(way)["warnings"])
    gateway.kill()
    assert listed(gateway) == [(1, "accept", "44")] and plant.probe() == ".X."
    counts = gateway.state()["answers"]
    assert (counts["escapes"], counts["false_alarms"], gateway.state()["lessons"]) == (1, 2, 1)
    gateway.command("relearn")
    gateway.send(cell.learning())
    assert listed(gateway) == [(1, "accept", "44")] and plant.probe() == ".X."
    assert gateway.code("undo", lesson=2) == "unknown_lesson"


@pytest.mark.parametrize("way", WAYS)
def test_a_withdrawn_answer_can_be_given_again(plant, way):
    gateway, results = plant.gateway, [{"cycle": 59, "good": False, "name": "worn pad"}]
    plant.go_back(way)
    repeated = gateway.command("answer", results=results)
    assert repeated["unchanged"] == 1 and "replace" in repeated["warnings"][0] and plant.probe() == ".X."
    gateway.command("answer", results=results, replace=True)
    gateway.command("accept", cycle=[58], alike=True, replace=False)
    assert plant.probe() == "..X" and gateway.state()["answers"]["escapes"] == 1
    gateway.command("rollback")
    assert plant.probe() == ".XX"


@pytest.mark.parametrize("way", WAYS)
def test_going_back_brings_back_an_answer_that_was_overruled(plant, way):
    plant.gateway.command("reject", cycle=44)
    plant.go_back(way)
    assert listed(plant.gateway) == [(1, "accept", "44")] and plant.probe() == ".X."
    assert plant.gateway.state()["answers"]["false_alarms"] == 2


def test_a_fault_is_not_called_lost_while_the_file_has_some_of_its_cycles(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("XX"))
    gateway.command("reject", cycle=[14, 15], alike=True, name="jam")
    exported = gateway.command("export")["baseline"]
    exported["cycles"] = [each for each in exported["cycles"] if each["id"] != "14"]
    assert "taught fault" not in " ".join(gateway.command("import", baseline=exported)["warnings"])
    assert listed(gateway) == [(1, "reject", "15")]


@pytest.mark.parametrize("keep_faults", [False, True])
def test_undoing_an_imported_lesson_brings_back_nothing_that_the_import_replaced(learned, cell, keep_faults):
    gateway = learned()
    gateway.send(cell.readings("h"))
    gateway.command("reject", cycle=14)
    exported = gateway.command("export")["baseline"]
    gateway.command("accept", cycle=14)
    gateway.command("import", baseline=exported)
    gateway.command("import", baseline=exported, keep_faults=keep_faults)
    gateway.command("undo", lesson=1)
    assert listed(gateway) == []
    gateway.command("rollback")
    assert listed(gateway) == [(1, "reject", "14")]
    gateway.command("undo", lesson=1)
    assert listed(gateway) == []
    gateway.command("rollback")
    assert listed(gateway) == [(2, "accept", "14")] and gateway.send(cell.readings("h")) == "."


def test_a_lesson_that_is_undone_after_an_import_comes_back_with_the_earlier_baseline(plant):
    gateway, before = plant.gateway, listed(plant.gateway)
    plain = gateway.command("export")["baseline"]
    plain = plain | {"cycles": plain["cycles"][:13], "passed": []}
    plant.go_back("import")
    gateway.command("import", baseline=plain)
    assert gateway.state()["answers"]["false_alarms"] == 2
    gateway.command("rollback")
    gateway.command("undo", lesson=1)
    gateway.command("rollback")
    assert listed(gateway) == before and plant.probe() == "..X"


def test_rolling_an_import_back_brings_back_the_lessons_also_when_their_verdicts_are_gone(plant, cell):
    gateway, before = plant.gateway, listed(plant.gateway)
    plant.go_back("import")
    gateway.send(cell.readings("." * 900))
    assert gateway.code("dismiss", cycle=58) == "unknown_cycle"
    gateway.command("rollback")
    assert listed(gateway) == before and plant.probe() == "..X"
