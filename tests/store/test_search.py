import random
from contextlib import closing

import pytest

from epagent.clock import timestamp
from epagent.store import history
from epagent.store.history import Search
from epagent.store.records import Action
from tests.support.past import START, Past

MONITORS = ("press", "press2", "line:a", "line:b")


def pages(connection, wanted, count):
    found, before = [], None
    while True:
        page = history.page(connection, wanted, count, before)
        found += page.verdicts
        if (before := page.older) is None:
            return found


def plain_search(verdicts, wanted):
    tests = {
        "monitor": lambda v, name: v.monitor == name or v.monitor.startswith(f"{name}:"),
        "name": lambda v, name: name in (v.id, v.cycle),
        "since": lambda v, time: v.time >= timestamp(time),
        "until": lambda v, time: v.time < timestamp(time),
        "results": lambda v, results: v.result in results,
        "recipe": lambda v, recipe: v.recipe == recipe,
        "fault": lambda v, fault: v.fault == fault,
        "doubtful": lambda v, _: v.result == "alarm" or (v.result == "ok" and v.score >= 0.8),
    }
    return [v for v in reversed(verdicts) if all(tests[key](v, value) for key, value in wanted.items())]


@pytest.fixture
def mixed(past):
    """With a clock that jumps both ways, ids that repeat, and a few verdicts that are not indexed yet."""
    rng, time, verdicts = random.Random(1), START, []
    for at in range(400):
        time += rng.choice([0, 1, 1, 2]) if rng.random() < 0.95 else rng.randint(-60, 40)
        result = rng.choice(["ok", "ok", "alarm", "invalid", "learning"])
        fault = rng.choice([None, "burr", "crack"]) if result == "alarm" else None
        fields = {"cycle": str(rng.randrange(30)), "recipe": rng.choice(["", "nut", "bolt"]), "fault": fault}
        verdicts.append(past.add(time, rng.choice(MONITORS), result, rng.random(), **fields))
        if at % 50 == 29:
            past.commit()
    past.commit()
    assert 0 < past.one("SELECT count(*) FROM history_index") < len(verdicts)
    return verdicts


def test_every_combination_finds_what_a_plain_search_does(past, mixed):
    rng, total = random.Random(2), 0
    choices = {
        "monitor": [*MONITORS, "line", "pres"],
        "name": ["3", "17", "absent", "x-99999999999999999999999-0", mixed[5].id, mixed[-1].id],
        "since": range(START - 50, START + 150),
        "until": range(START - 50, START + 250),
        "results": [("ok",), ("alarm", "invalid"), ("learning",)],
        "recipe": ["", "nut", "%"],
        "fault": ["burr", "other"],
        "doubtful": [True],
    }
    for _ in range(200):
        wanted = {key: rng.choice(choices[key]) for key in rng.sample(list(choices), rng.randrange(4))}
        found = pages(past.connection, Search(**wanted), 40)
        assert found == plain_search(mixed, wanted), wanted
        total += len(found)
    assert total > 10_000


def test_several_searches_find_each_verdict_once_in_either_order(past, mixed):
    either = [Search("line"), Search(results=("alarm",))]
    wanted = [v for v in mixed if v.monitor.startswith("line:") or v.result == "alarm"]
    assert pages(past.connection, either, 40) == wanted[::-1]
    assert list(history.oldest_first(past.connection, either)) == wanted
    assert list(history.oldest_first(past.connection, either, 7)) == wanted[-7:]
    for monitor in ("line", "line:a", "press", "pres"):
        exported = list(history.oldest_first(past.connection, Search(monitor)))
        assert exported == plain_search(mixed, {"monitor": monitor})[::-1]


def test_neighbours_are_of_the_same_monitor(past, mixed):
    own = [None, *(verdict for verdict in mixed if verdict.monitor == "line:a"), None]
    for older, verdict, newer in zip(own, own[1:], own[2:], strict=False):
        assert history.neighbours(past.connection, verdict) == (older, newer)


def test_recipes_and_faults_are_listed_at_once(past, mixed):
    past.add(monitor="line:b", result="alarm", recipe="washer", fault="dent")
    past.commit()
    assert history.recipes(past.connection, "line") == ["bolt", "nut", "washer"]
    assert history.faults(past.connection, "press") == ["burr", "crack"]
    assert history.faults(past.connection, None) == ["burr", "crack", "dent"]


def test_what_is_not_in_the_status_yet_is_left_out(past):
    first, end = past.add(), past.database.history.end
    past.add()
    for store in (past.commit, past.settle):
        store()
        assert history.page(past.connection, Search("press", since=0), 5, end=end).verdicts == [first]
        assert history.neighbours(past.connection, first, end) == (None, None)


def test_a_name_that_is_not_text_finds_nothing(past, mixed):
    assert history.find(past.connection, "press", "\udcff") is None


def test_a_recipe_for_each_part_does_not_swell_the_index(past):
    refused = [past.add(result="invalid", recipe=f"part {number}") for number in range(300)]
    past.settle()
    assert past.one("SELECT count(*) FROM history_kinds") < 110
    assert history.page(past.connection, Search(recipe="part 250"), 5).verdicts == [refused[250]]


def test_the_work_of_a_read_does_not_grow_with_the_history(tmp_path):
    """Counted in SQLite's own steps. All that is looked for is rare and old."""
    reads = [
        lambda c: history.find(c, "press", "rare"),
        lambda c: history.find(c, "quiet", "same"),
        lambda c: history.find(c, None, "quiet-2-0a1b2c3d"),
        lambda c: history.page(c, [Search("press", "rare"), Search("press", "absent")], 5).found,
        lambda c: history.recent_alarms(c, None, 15),
        lambda c: list(history.oldest_first(c, Search("quiet"), 120)),
        lambda c: history.page(c, Search(until=START + 2), 50).found,
        lambda c: history.page(c, Search("press", results=("ok",), recipe="old"), 50).found,
        lambda c: history.page(c, Search(fault="burr", since=START), 50).found,
        lambda c: history.page(c, Search("press", doubtful=True), 50).found,
        lambda c: history.neighbours(c, history.find(c, "quiet", "same").verdict),
        lambda c: history.recipes(c, None),
    ]

    def steps(count):
        with closing(Past(tmp_path / str(count))) as past:
            past.add(result="alarm", cycle="rare", fault="burr")
            past.add(monitor="quiet", cycle="same")
            past.add(recipe="old")
            for at in range(count):
                past.add(START + 2 + at, cycle="same", recipe="new")
            past.settle()
            taken = []
            past.connection.set_progress_handler(lambda: taken.append(1), 1)
            for read in reads:
                read(past.connection)  # the first time takes more
                taken.clear()
                assert read(past.connection)
                yield len(taken)

    assert list(steps(6000)) == list(steps(60))


def test_a_damaged_action_hides_no_other(past):
    for command in ("ack", "clear", "shelve"):
        past.database.history.add_action(Action("", "shell", command, "press", True, ""))
    past.commit()
    past.connection.execute("UPDATE actions SET action = CAST(x'ff' AS TEXT) WHERE number = 2")
    assert [each.command for each in history.actions(past.connection).actions.values()] == ["shelve", "ack"]
    first = history.actions(past.connection, 2, None)
    assert list(first.actions) == [3] and list(history.actions(past.connection, 2, first.older).actions) == [
        1
    ]
