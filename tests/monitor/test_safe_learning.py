"""What is never learned, and the questions about cycles that were set aside."""

import json

import pytest

from tests.support import PATIENCE
from tests.support.cell import LEARN, config
from tests.support.lessons import again, faint

LIMIT = 'limits = [{ name = "load", type = "max", sensor = "Tz", high = 50%s }]'


def learned_ids(gateway, **fields):
    cycles = gateway.command("export", **fields)["baseline"]["cycles"]
    return [int(cycle["id"]) for cycle in cycles if "lesson" not in cycle]


def overloaded(cell, **fields):
    return [reading | {"Tz": 99} for reading in cell.readings(".", **fields)]


def test_a_relearn_skips_taught_faults_and_says_so(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("hhh"))
    gateway.command("reject", alarm=True, name="heavy")
    gateway.command("relearn")
    gateway.send(cell.readings(".h" * 8))
    gateway.restart()
    state = gateway.state()
    assert state["learning"] == {"recipe": "", "cycles": 8, "needed": LEARN, "skipped": {"taught_fault": 8}}
    assert "skipped 8" in state["reasons"][-1]["reason"]
    assert gateway.send(cell.readings("." * 5 + "h")) == ".....X"
    assert learned_ids(gateway) == [*range(17, 33, 2), *range(33, 38)]


@pytest.mark.parametrize("is_first", [True, False], ids=["first baseline", "relearn"])
def test_a_cycle_that_is_answered_bad_during_learning_is_not_learned(make_gateway, cell, is_first):
    gateway = make_gateway(config())
    if not is_first:
        gateway.send(cell.learning())
        gateway.command("relearn")
    gateway.send(cell.readings("...") + (bad := faint(cell)))
    gateway.command("reject", cycle=(number := cell.number))
    assert gateway.state()["learning"]["skipped"] == {"answered_bad": 1}
    gateway.send(cell.readings("." * (LEARN - 3)))
    assert len(ids := learned_ids(gateway)) == LEARN and number not in ids
    assert gateway.send(again(cell, bad)) == "X"


@pytest.mark.parametrize(
    ("command", "fields"), [("reject", {"cycle": 5}), ("answer", {"results": [{"cycle": 5, "good": False}]})]
)
def test_a_cycle_that_is_answered_bad_during_the_fit_is_not_learned(make_gateway, cell, command, fields):
    gateway = make_gateway(config())
    with gateway.background_held():
        gateway.offer(cell.learning() + cell.readings(".."))
        reply = gateway.ask(command, **fields)
        gateway.do(lambda: None)
    assert json.loads(reply.result(PATIENCE))["ok"]
    gateway.wait_for_background()
    assert gateway.send([]) == "L" * (LEARN + 1) + "."
    assert learned_ids(gateway) == [*range(1, 5), *range(6, LEARN + 2)]


def test_a_learned_cycle_that_is_answered_bad_leaves_the_baseline_until_that_is_undone(learned):
    gateway = learned()
    fitted = next(
        n for n in range(1, LEARN) if str(n) not in {q["cycle"] for q in gateway.state()["questions"]}
    )
    gateway.command("reject", cycle=fitted)
    gateway.restart()
    assert learned_ids(gateway) == [n for n in range(1, LEARN + 1) if n != fitted]
    gateway.command("rollback")
    assert learned_ids(gateway) == list(range(1, LEARN + 1))


@pytest.mark.parametrize("limited", ["grasp", "other"])
@pytest.mark.parametrize("place", [3, LEARN - 1])
def test_a_part_that_breaks_one_monitors_limit_is_learned_by_no_other(make_gateway, cell, limited, place):
    text = config(monitor="# grasp")
    other = text[text.index("[monitors.grasp]") : text.index("[sinks.log]")].replace("grasp", "other")
    gateway = make_gateway((text + other).replace(f"# {limited}", LIMIT % ""))
    gateway.send(cell.readings("." * place))
    gateway.send(overloaded(cell))
    for monitor in ("grasp", "other"):
        assert gateway.state(monitor)["learning"]["skipped"] == {"limit": 1}
    gateway.send(cell.readings("." * (LEARN - place)))
    assert learned_ids(gateway, monitor="grasp") == learned_ids(gateway, monitor="other")


def test_an_earlier_part_with_the_same_id_does_not_stand_in_for_the_one_over_a_limit(make_gateway, cell):
    text = config(monitor=LIMIT % "")
    other = text[text.index("[monitors.grasp]") : text.index("limits")].replace("grasp", "other")
    gateway = make_gateway(text + other)
    gateway.send(cell.readings("..."))
    gateway.send([reading | {"cycle": 1} for reading in overloaded(cell)])
    gateway.send(cell.learning())
    cycles = gateway.command("export", monitor="other")["baseline"]["cycles"]
    assert max(sample[-1] for cycle in cycles for sample in cycle["values"]) < 99


def test_a_new_recipe_without_the_limits_that_all_others_have_is_warned_of(make_gateway, cell):
    gateway = make_gateway(config(monitor='recipe = "part"\n' + LIMIT % ', recipe = "a"'))
    gateway.send(cell.readings(".", part="a"))
    assert gateway.state()["warnings"] == []
    gateway.send(overloaded(cell, part="b"))
    assert "'b' has no limits" in gateway.state()["warnings"][0]


@pytest.mark.parametrize("origin", ["learned", "imported"])
@pytest.mark.parametrize("command", ["accept", "reject"])
def test_a_set_aside_cycle_is_asked_about_until_it_is_answered(make_gateway, cell, origin, command):
    gateway = make_gateway(config())
    gateway.send(cell.readings(".....") + (heavy := cell.readings("h")) + cell.readings("." * (LEARN - 6)))
    if origin == "imported":
        baseline, gateway = gateway.command("export")["baseline"], make_gateway(config(), "second")
        assert "6" in [each["cycle"] for each in gateway.command("import", baseline=baseline)["questions"]]

    def question():
        return next((each for each in gateway.state()["questions"] if each["cycle"] == "6"), None)

    asked = question()
    assert "Fz" in asked["reason"] and gateway.send(again(cell, heavy)) == "X"
    gateway.command(command, cycle=asked["id"])
    gateway.restart()
    assert question() is None and gateway.send(again(cell, heavy)) == ("." if command == "accept" else "X")
    assert not any("Cycle 6 " in warning for warning in gateway.state()["warnings"])
    opposite = "reject" if command == "accept" else "accept"
    assert gateway.code(opposite, cycle=6, replace=False) == "already_answered"
    gateway.command("rollback")
    assert question() == asked


@pytest.fixture
def mixed(cell):
    """Learning cycles of which too many do not fit."""
    return lambda: cell.readings("...h" * 10)


@pytest.mark.parametrize("way_out", ["accept", "reject", "relearn"])
def test_a_baseline_in_doubt_passes_nothing_until_that_is_settled(make_gateway, cell, mixed, way_out):
    gateway = make_gateway(config().replace("learn = 13", "learn = 40"))
    gateway.send(mixed())
    gateway.restart()
    state = gateway.state()
    assert (state["state"], state["ready"], state["reason"]) == ("fault", False, state["doubt"])
    assert gateway.send(cell.readings(".X")) == "?X"
    gateway.command("clear")
    ids = [question["id"] for question in state["questions"]]
    gateway.command("dismiss", cycle=ids)
    assert gateway.state()["questions"] == state["questions"]
    if way_out == "relearn":
        gateway.command("relearn")
        assert gateway.send(cell.readings("." * 40)) == "L" * 40
    else:
        gateway.command(way_out, cycle=ids, alike=True)
    assert (gateway.state()["state"], gateway.state()["ready"], gateway.state()["doubt"]) == ("ok", True, "")
    assert gateway.send(cell.readings(".h")) == (".." if way_out == "accept" else ".X")


def test_a_relearn_that_ends_in_doubt_replaces_the_baseline_only_if_it_was_paused(make_gateway, cell, mixed):
    gateway = make_gateway(config().replace("learn = 13", "learn = 40"))
    gateway.send(cell.readings("." * 40))
    gateway.command("relearn")
    gateway.send(mixed())
    assert gateway.state()["ready"] and "earlier baseline stays" in gateway.state()["warnings"][-1]
    assert learned_ids(gateway) == list(range(1, 41))
    gateway.command("relearn", pause=True)
    gateway.send(mixed())
    assert gateway.state()["doubt"] and not gateway.state()["ready"]
