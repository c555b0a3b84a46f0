"""Every reading is accounted for, and input that keeps being refused is a fault."""

import json
import random
from collections import Counter

import pytest

from epagent.config.reader import load_config
from epagent.ingest.cycles.mapping import Mapper
from epagent.ingest.formats.records import RecordParser
from epagent.monitor import monitor as monitor_module
from epagent.monitor.pipeline import Pipeline
from epagent.monitor.refusals import Refusals
from epagent.monitor.services import Services, at_once
from epagent.plugin import Message
from epagent.store.state import State
from tests.support.cell import config

BY_ID = 'samples = 6\ncycle = { by = "id", field = "id" }'
VARYING = 'resample = "index"\ncycle = { by = "id", field = "id" }'
GOOD_CYCLE = [0, 0, 3, 9, 4, 0]


class Memory(State):
    def owners(self, prefix):
        return [owner for owner in self._pending if owner.startswith(prefix)]


class Plant:
    """The pipeline on a state in memory, with a monitor for each sensor that is named."""

    def __init__(self, folder, source="", **monitors):
        text = f'[agent]\nname = "a"\n[sources.s]\ntype = "file"\npath = "*.in"\n{source}\n'
        for name, keys in monitors.items():
            text += f'[monitors.{name}]\nsources = ["s"]\nsensors = ["{name}"]\nlearn = 500\n{keys}\n'
        (folder / "agent.toml").write_text(text)
        self._config, self._state = load_config(folder / "agent.toml"), Memory()
        self.verdicts, self.states = [], {}
        self.restart()

    def verdict(self, verdict, curves):
        self.verdicts.append((verdict, curves))

    def alarm(self, change):
        pass

    def restart(self):
        self.pipeline = Pipeline(self._config, Services(self._state, self, Refusals(), at_once))
        self.states |= self.pipeline.save()

    def send(self, *items, topic="t"):
        encoded = (json.dumps(item).encode() if isinstance(item, dict | list) else item for item in items)
        self.pipeline.receive("s", [m if isinstance(m, Message) else Message(m, topic) for m in encoded])
        self.states |= self.pipeline.save()

    def wait(self, seconds):
        self.pipeline.wait(seconds)
        self.states |= self.pipeline.save()

    @property
    def source(self):
        return self.pipeline.accounts.shown()["s"]

    @property
    def faults(self):
        return {name for name, state in self.states.items() if state.state == "fault"}


def cycle(cycle_id, values=GOOD_CYCLE, sensor="a"):
    return [{"id": cycle_id, sensor: value} for value in values]


def lines(rows):
    return b"".join(row if isinstance(row, bytes) else json.dumps(row).encode() + b"\n" for row in rows)


def assert_balanced(plant):
    assert plant.source.received == plant.source.taken + sum(plant.source.refused.values())
    for account in (state.account for state in plant.states.values()):
        parts = [account.in_cycles, account.between_cycles, account.pending, *account.refused.values()]
        assert account.received == sum(parts) and min(parts) >= 0


@pytest.mark.parametrize("seed", range(12))
def test_the_account_equals_an_independent_count(tmp_path, seed):
    """The script knows each row's fate as it makes it. Two monitors share a source; four ids go round."""
    rng, plant = random.Random(seed), Plant(tmp_path, a=BY_ID, b=BY_ID)
    count, made = Counter(), {"a": [], "b": []}
    for step in range(40):
        name, kind = rng.choice("ab"), rng.choice(["new", "new", "new", "repeat", "rewrite", "junk"])
        if kind == "new" or not made[name]:
            # The same few values, in an order that none of the latest cycles had.
            while (values := rng.sample(GOOD_CYCLE, 6)) in [[r[name] for r in c] for c in made[name][-4:]]:
                pass
            rows = cycle(len(made[name]) % 4, values, name)
            made[name].append(rows)
            count[name, "in_cycles"] += 6
        elif kind == "junk":
            rows = [b"oops\n", {"other": 1}, {name: 5}]
            count.update(unreadable=1, missing_field=2)
        else:
            again = made[name][-4:] if kind == "rewrite" else [rng.choice(made[name][-4:])]
            rows = [row for each in again for row in each]
            count[name, "repeated"] += len(rows)
        count["sent"] += len(rows)
        if kind == "rewrite":
            data = lines(rows)
            cut = rng.randrange(len(data))
            messages = [Message(data[:cut], "f", f"{step}"), Message(data[cut:], "f", f"{step}", "end")]
        else:
            messages = [Message(lines([row]), "t") for row in rows]
        cut = rng.randrange(len(messages))
        for part in (messages[:cut], messages[cut:]):
            plant.send(*part)
            if rng.random() < 0.3:
                plant.restart()
            assert_balanced(plant)
            if part == messages[:cut] and kind == "new":
                assert plant.states[name].account.pending == cut
        assert plant.source.received == count["sent"]
        assert Counter(plant.source.refused) == Counter(
            {r: count[r] for r in ("unreadable", "missing_field")}
        )
        for name, state in plant.states.items():
            judged = [curves.values[:, 0].tolist() for v, curves in plant.verdicts if v.monitor == name]
            assert judged == [[row[name] for row in each] for each in made[name]]
            assert state.account.in_cycles == count[name, "in_cycles"]
            assert Counter(state.account.refused) == Counter(repeated=count[name, "repeated"])
        assert not plant.faults


@pytest.mark.parametrize(
    "keys",
    [
        VARYING,
        'samples = 6\ncycle = { by = "id", field = "id", index = "i" }',
        'samples = 6\ncycle = { by = "count", index = "i" }',
        'samples = 6\ncycle = { by = "count" }',
        'samples = 6\ncycle = { by = "message", field = "id" }',
        'resample = "index"\ncycle = { by = "gate", field = "on" }',
        'samples = 6\ncycle = { by = "trigger", field = "on", above = 0.5, before = 2 }',
        'resample = "index"\ncycle = { by = "gap", gap = 1, time = "n" }',
    ],
)
def test_every_way_of_cutting_balances_on_disorderly_input(tmp_path, keys):
    rng, plant, number = random.Random(keys), Plant(tmp_path, 'sequence = "n"', a=keys), 2000
    for at in range(300):
        number += rng.choice([1] * 12 + [0, 3])
        index = at % 6 if rng.random() < 0.9 else rng.randrange(6)
        plant.send({"id": at // 6 % 3, "i": index, "n": number, "a": rng.randrange(2), "on": at % 7 > 2})
        if rng.random() < 0.1:
            rng.choice([plant.restart, lambda: plant.wait(100)])()
        assert_balanced(plant)
        assert plant.source.received == plant.states["a"].account.received == at + 1
    assert plant.states["a"].account.in_cycles and "internal_error" not in plant.states["a"].account.refused


@pytest.mark.parametrize("keys", [BY_ID, VARYING])
def test_a_dead_sensor_under_ids_that_go_round_is_judged_and_then_a_fault(tmp_path, keys):
    plant = Plant(tmp_path, a=keys)
    for number in range(60):
        plant.send(*cycle(number % 4, GOOD_CYCLE if number < 4 else [0] * 6))
    assert sum(curves is not None and not curves.values.any() for _, curves in plant.verdicts) >= 3
    plant.restart()
    assert plant.faults == {"a"} and "check that the sensors are alive" in plant.states["a"].reason
    for number in range(6):
        plant.send(*cycle(number % 4, [number, 1, 2, 3, 4, 5]))
    assert not plant.faults


@pytest.mark.parametrize("odd", [[0, 0, 3, 90, 4, 0, 0], [0, 0, 9, 3, 4, 0, 0], [0] * 5])
def test_whole_numbers_under_a_reused_id_are_a_new_cycle(tmp_path, odd):
    plant = Plant(tmp_path, a=VARYING)
    plant.send(*cycle(1), *cycle(2), *cycle(3), *cycle(1, odd), *cycle(4))
    assert [curves.values[:, 0].tolist() for _, curves in plant.verdicts] == [GOOD_CYCLE] * 3 + [odd]


def test_repeats_are_no_activity_and_stale_outlasts_a_restart(tmp_path):
    plant = Plant(tmp_path, a=BY_ID)
    plant.send(*cycle(1))
    plant.wait(200)
    plant.send(*cycle(1))
    plant.wait(101)
    plant.restart()
    assert plant.states["a"].state == "stale"
    plant.send(cycle(2)[0])
    assert plant.states["a"].state == "learning"


@pytest.mark.parametrize(
    ("source", "fields", "first"),
    [("", "", b""), ("", "", b"s,a\n"), ('columns = ["s", "a"]', "", b""), ("", "fields = { a = 2 }", b"")],
)
def test_lines_that_never_parse_are_counted_and_a_fault(tmp_path, source, fields, first):
    plant = Plant(
        tmp_path, f'format = "csv"\n{source}', a=f'samples = 6\ncycle = {{ by = "count" }}\n{fields}'
    )
    plant.send(Message(first, "tty", "tty", opening="quiet"))
    for number in range(120):
        assert bool(plant.faults) == (number >= 30)
        plant.send(Message(b"ST,+00019.70  g\r\n", "tty", "tty"))
    assert plant.source.received == sum(plant.source.refused.values()) == 120
    assert plant.faults == {"a"} and "ST,+00019.70" in plant.states["a"].reason
    plant.send(Message(b"s,a\n1,2\n", "tty", "tty"))
    assert not plant.faults


def test_a_growing_file_that_never_parses_is_no_preamble(tmp_path):
    plant = Plant(tmp_path, 'format = "csv"', a=BY_ID)
    plant.send(*(Message(b"ST,+00019.70  g\n", "f", "f", arrived=second) for second in range(2, 82, 2)))
    assert plant.source.refused == {"no_header": 40} and plant.faults == {"a"}


def test_mishaps_and_rows_for_others_are_no_fault(tmp_path):
    plant = Plant(tmp_path, a=BY_ID, b=BY_ID)
    plant.send(b"oops\n" * 200)
    plant.send(Message(b"oops\n" * 200, "f", "1"), Message(b"", "f", "1", "end"))
    plant.send([{"heartbeat": 1}] * 200)
    for number in range(30):
        assert not plant.faults
        plant.send(*cycle(number, sensor="b"))
        plant.send(b"oops", *[{"heartbeat": 1}] * 20)
    plant.send(*[row for number in range(30) for row in cycle(number, sensor="b")])
    assert not plant.faults


def test_only_the_monitor_whose_input_is_refused_is_at_fault(tmp_path):
    plant = Plant(tmp_path, a=f'{BY_ID}\nmachine = "$topic[1]"\ntopic = "a/+"', b=f'{BY_ID}\ntopic = "b"')
    for topic in ("a/1", "a/2"):
        plant.send(*cycle(1), topic=topic)
    for number in range(2, 12):
        plant.send(b"oops", topic="a/1")
        plant.send(b"oops", topic="c")
        plant.send(*cycle(number), topic="a/2")
    assert plant.faults == {"a:1"}


def test_rows_without_their_id_are_a_fault_beside_a_healthy_monitor(tmp_path):
    plant = Plant(tmp_path, a=BY_ID, b=BY_ID)
    for number in range(10):
        plant.send({"a": 1}, *cycle(number, sensor="b"))
    assert plant.faults == {"a"} and "no usable 'id'" in plant.states["a"].reason


def test_a_slow_trickle_of_refusals_is_a_fault_after_stale_after(tmp_path):
    plant = Plant(tmp_path, a=BY_ID)
    for _ in range(3):
        assert not plant.faults
        plant.wait(150)
        plant.send({"renamed": 1})
    assert plant.faults == {"a"}


@pytest.mark.parametrize(("owner", "step"), [(RecordParser, "whole_document"), (Mapper, "_few_plain_rows")])
def test_a_message_that_trips_a_bug_costs_no_other(tmp_path, monkeypatch, owner, step):
    real = getattr(owner, step)

    def buggy(self, given, *more):
        return 1 / 0 if "666" in repr(getattr(given, "cells", given)) else real(self, given, *more)

    monkeypatch.setattr(owner, step, buggy)
    plant = Plant(tmp_path, a=BY_ID)
    plant.send(*cycle(1), {"id": 9, "a": 666}, *cycle(2))
    assert [verdict.cycle for verdict, _ in plant.verdicts] == ["1", "2"]
    assert (plant.source.taken, plant.source.refused) == (12, {"internal_error": 1})


def test_a_cycle_that_trips_a_bug_is_invalid_and_costs_no_other(tmp_path, monkeypatch):
    real = monitor_module.Monitor._judgement
    monkeypatch.setattr(
        monitor_module.Monitor, "_judgement", lambda m, c: 1 / 0 if c.id == "1" else real(m, c)
    )
    plant = Plant(tmp_path, a='samples = 6\ncycle = { by = "count" }')
    plant.send(*cycle(1), *cycle(2))
    assert [verdict.result for verdict, _ in plant.verdicts] == ["invalid", "learning"]


def test_the_account_and_its_fault_are_on_disk_and_cost_no_row_of_their_own(make_gateway, cell):
    gateway = make_gateway(config())
    gateway.send(cell.learning() + cell.readings("."))
    assert gateway.query("SELECT * FROM state WHERE owner = 'accounts'") == []
    gateway.send(cell.readings(".")[:4])
    gateway.deliver([Message(b"{oops", "t") for _ in range(10)])
    gateway.engine.report_refusal("arm", "skipped", "retained", 2)
    gateway.restart()
    state = gateway.state()
    assert (state["state"], state["ready"], state["account"]["pending"]) == ("fault", False, 4)
    account = {"received": 226, "taken": 214, "refused": {"unreadable": 10, "skipped": 2}}
    assert gateway.command("status")["health"]["accounts"] == {"arm": account}
    gateway.restart("samples = 15", "samples = 16")
    assert gateway.state()["account"]["refused"] == {"lost": 4}
