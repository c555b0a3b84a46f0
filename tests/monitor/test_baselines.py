import threading

import pytest

from epagent.monitor import jobs
from epagent.plugin import Message
from tests.support.cell import LEARN, as_lines, config, script_of, timeless

HEAVY = "h" * LEARN


def test_a_slow_fault_never_becomes_normal(learned, cell):
    gateway = learned()
    creeping = [r | {"Fz": r["Fz"] + (r["cycle"] - LEARN) / 20} for r in cell.readings("." * 200)]
    assert gateway.send(creeping).endswith("X" * 50)


def test_a_bad_cycle_during_learning_is_set_aside_and_named(make_gateway, cell):
    gateway = make_gateway(config())
    assert gateway.send(cell.readings(".....X.......X.")) == "L" * LEARN + "X."
    assert gateway.state()["warnings"][0].startswith("Cycle 6 was set aside")


def test_accepting_widens_the_baseline_and_rollback_undoes_it(learned, cell):
    gateway = learned()
    assert gateway.send(cell.readings("h")) == "X"
    assert gateway.command("accept")["lessons"][0]["cycle"] == "14"
    assert gateway.alarms == [("raised", "14"), ("cleared", "14")]
    gateway.restart()
    assert gateway.send(cell.readings("hh.X")) == "...X"
    assert gateway.code("accept", cycle=14) == "nothing_to_teach"
    assert gateway.code("accept", cycle="15") == "not_an_alarm"
    gateway.command("rollback")
    assert gateway.send(cell.readings("h.")) == "X."
    assert gateway.code("rollback") == "no_earlier_baseline"


def test_the_old_baseline_judges_during_relearning(learned, cell):
    gateway = learned()
    gateway.command("relearn")
    assert gateway.send(cell.readings("hhh")) == "XXX"
    gateway.restart()
    assert gateway.state()["learning"] == {"recipe": "", "cycles": 3, "needed": LEARN}
    assert gateway.send(cell.readings(HEAVY + ".")) == "X" * (LEARN - 3) + "...X"
    gateway.command("rollback")
    assert gateway.send(cell.readings(".h")) == ".X"


def test_relearning_can_pause_judging_and_be_cancelled(learned, cell):
    gateway = learned()
    gateway.command("relearn", pause=True)
    assert gateway.send(cell.readings("hh")) == "LL" and not gateway.state()["ready"]
    gateway.command("relearn", cancel=True)
    assert gateway.send(cell.readings("h.")) == "X."


@pytest.fixture
def slow_calibration(monkeypatch, cleanup):
    """Calibrations wait while the returned event is clear."""
    go, calibrate = threading.Event(), jobs.fit_baseline
    go.set()
    monkeypatch.setattr(jobs, "fit_baseline", lambda *arguments: go.wait(60) and calibrate(*arguments))
    cleanup.callback(go.set)
    return go


def test_cycles_that_come_during_calibration_wait_for_it_across_a_restart(
    make_gateway, cell, slow_calibration
):
    readings = cell.learning() + cell.readings(".X.")
    unbroken, broken = make_gateway(config(), "unbroken"), make_gateway(config())
    unbroken.send(readings)
    slow_calibration.clear()
    broken.engine.deliver("arm", [Message(as_lines(readings))], {}).result(60)
    assert script_of(broken.verdicts) == "L" * LEARN
    broken.restart()
    slow_calibration.set()
    broken.send([])
    assert timeless(broken.verdicts) == timeless(unbroken.verdicts)


def test_machines_that_queue_for_a_calibration_are_each_judged_without_more_readings(
    make_gateway, cell, slow_calibration
):
    gateway = make_gateway(config(monitor='machine = "$topic[1]"'))
    slow_calibration.clear()
    for machine in "cab":
        message = Message(as_lines(cell.learning() + cell.readings(".X")), f"plant/{machine}/ft")
        gateway.engine.deliver("arm", [message], {}).result(60)
    assert script_of(gateway.verdicts) == "L" * 3 * LEARN
    slow_calibration.set()
    gateway.send([])
    for machine in "abc":
        own = [verdict for verdict in gateway.verdicts if verdict["monitor"] == f"grasp:{machine}"]
        assert script_of(own) == "L" * LEARN + ".X"


def test_an_exported_baseline_gives_the_same_scores_on_another_gateway(learned, make_gateway, cell):
    first, second = learned(), make_gateway(config(), "second")
    second.command("import", baseline=first.command("export")["baseline"])
    readings = cell.readings("..X.")
    assert first.send(readings) == second.send(readings) == "..X."
    assert [v["score"] for v in first.verdicts[LEARN:]] == [v["score"] for v in second.verdicts]


def test_a_baseline_that_does_not_fit_is_not_imported(learned, make_gateway, cell):
    exported = learned().command("export")["baseline"]
    other = make_gateway(config().replace('"Fx", ', ""), "other")
    assert other.code("import", baseline=exported) == "other_settings"
    same = make_gateway(config(), "same")
    too_few = exported | {"cycles": exported["cycles"][:2]}
    assert "there are 2 cycles" in same.command("import", baseline=too_few, ok=False)["message"]
    assert same.send(cell.readings(".")) == "L"


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ('"Fx", "Fy"', '"Fy", "Fx"', "sensors"),
        ('"Fx", ', "", "sensors"),
        ("samples = 15", 'samples = 15\nresample = "index"', "resample"),
        ("samples = 15", "samples = 15\nfields = { Fz = { scale = 2 } }", "scale and offset"),
    ],
)
def test_a_changed_design_never_reuses_the_baseline(learned, cell, old, new, named):
    gateway = learned()
    gateway.send(cell.readings("X..."))
    gateway.restart(old, new)
    assert gateway.state()["state"] == "fault" and f"was learned with {named}" in gateway.state()["reason"]
    assert set(gateway.send(cell.readings(".."))) == {"?"}
    gateway.command("relearn")
    assert gateway.send(cell.learning() + cell.readings("...")).lstrip("L").startswith(".")
    assert gateway.code("accept") == "other_settings"


def test_putting_the_design_back_brings_the_baseline_back(learned, cell):
    gateway = learned()
    gateway.restart('"Fx", "Fy"', '"Fy", "Fx"')
    gateway.restart('"Fy", "Fx"', '"Fx", "Fy"')
    assert gateway.send(cell.readings(".X")) == ".X"


@pytest.mark.parametrize(
    "setting",
    ["sensitivity = 0.1", 'method = "paper"', 'checks_off = ["offset", "curve", "spike", "shape", "gain"]'],
)
def test_detector_settings_apply_to_the_stored_baseline(learned, cell, setting):
    def offset():
        return [{key: value + 3 * (key[0] in "FT") for key, value in r.items()} for r in cell.readings(".")]

    gateway = learned()
    assert gateway.send(offset()) == "X"
    gateway.restart("learn = 13", f"learn = 13\n{setting}")
    assert gateway.send(offset()) == "."


def test_each_recipe_has_a_baseline_of_its_own_up_to_a_limit(make_gateway, cell):
    gateway = make_gateway(config(monitor='recipe = "part"\nmax_recipes = 2'))
    for _ in range(LEARN):
        assert gateway.send(cell.readings(".", part="light") + cell.readings("h", part=7)) == "LL"
    gateway.restart()
    assert gateway.send(cell.readings(".h", part="light") + cell.readings(".h", part=7)) == ".XX."
    assert gateway.send(cell.readings(".", part="third") + cell.readings(".")) == "??"
    assert (
        "max_recipes is 2" in gateway.verdicts[-2]["reason"]
        and "names no recipe" in gateway.verdicts[-1]["reason"]
    )
    gateway.command("forget", recipe="light")
    assert gateway.send(cell.readings(".", part="third") + cell.readings("h", part=7)) == "L."


def test_an_unknown_recipe_is_reported_until_it_is_taught(make_gateway, cell):
    gateway = make_gateway(config(monitor='recipe = "part"\nunknown_recipe = "report"'))
    assert gateway.send(cell.readings(".", part="new")) == "?"
    assert gateway.state()["state"] == "fault" and "recipe 'new' has no baseline" in gateway.state()["reason"]
    gateway.command("relearn", recipe="new")
    assert gateway.send(cell.learning(part="new") + cell.readings("X", part="new")) == "L" * LEARN + "X"


def test_like_machines_each_get_a_baseline_up_to_a_limit(make_gateway, cell):
    gateway = make_gateway(config(monitor='machine = "$topic[1]"\nmax_machines = 2'))
    gateway.send(cell.learning(), "plant/a/ft")
    gateway.send(cell.readings(HEAVY), "plant/b #+/ft")
    gateway.restart()
    assert (
        gateway.send(cell.readings(".h"), "plant/a/ft") + gateway.send(cell.readings(".h"), "plant/b #+/ft")
        == ".XX."
    )
    assert list(gateway.command("status")["monitors"]) == ["grasp:a", "grasp:b%20%23%2B"]
    assert gateway.send(cell.readings("."), "plant/c/ft") == "" and gateway.refused == {"too_many": 15}
    assert gateway.code("relearn", monitor="grasp") == "missing_field"
    gateway.command("forget", monitor="grasp:a")
    assert gateway.send(cell.readings("."), "plant/c/ft") == "L"
    assert list(gateway.command("status")["monitors"]) == ["grasp:b%20%23%2B", "grasp:c"]


def test_a_files_end_closes_its_own_machines_cycle_also_after_a_restart(make_gateway, cell):
    gateway = make_gateway(config(cycle='{ by = "message" }', monitor='machine = "arm"'))
    for name in "ab":
        gateway.deliver([Message(as_lines(cell.readings(".", arm=name)), f"{name}.in", stream=name)])
    gateway.restart()
    gateway.deliver(
        [
            Message(b"", "b.in", stream="b", ending="end"),
            Message(as_lines(cell.readings(".", arm="c")), "c.in", stream="c", ending="end"),
        ]
    )
    assert [verdict["monitor"] for verdict in gateway.verdicts] == ["grasp:b", "grasp:c"]


def test_a_monitor_is_ready_with_an_imported_recipe_that_no_cycle_has_named_yet(learned, make_gateway):
    gateway = make_gateway(config(monitor='recipe = "part"'), "second")
    gateway.command("import", recipe="A", baseline=learned().command("export")["baseline"])
    assert (gateway.state()["state"], gateway.state()["ready"]) == ("ok", True)
