"""Every reading is accounted for, none is altered on its way, and lasting refusals are a fault."""

import io
import json
import random
from collections import Counter
from itertools import pairwise

import pytest

from epagent.config.reader import load_config
from epagent.ingest.cycles.mapping import Mapper
from epagent.ingest.formats.json import JsonParser
from epagent.monitor import monitor as monitor_module
from epagent.monitor.pipeline import Pipeline
from epagent.monitor.refusals import Refusals
from epagent.monitor.services import Services, at_once
from epagent.plugin import Message, unpack
from epagent.store.keyvalue import State
from tests.support import packing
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
        return self.pipeline.input_health.accounts()["s"]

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


# Ids and recipes that a guess could take for something else, or for each other.
ODD_IDS = [
    "SAMPLE-1031",
    "Max",
    "Total",
    "007",
    "7",
    "1.10",
    "1.1",
    "1e3",
    "A\u00b2",
    "A2",
    "Offset",
    "nan",
    "-0",
]
TYPED_IDS = ["17.0", "17.00", "a,b", "#3", '5"', "1,5"]
PART_CUTS = [
    'samples = 6\ncycle = { by = "id", field = "id" }',
    'samples = 6\ncycle = { by = "count", field = "id" }',
    'samples = 6\ncycle = { by = "count", field = "id", index = "i" }',
    'samples = 6\ncycle = { by = "count", field = "id", time = "t" }',
    'resample = "index"\ncycle = { by = "gap", field = "id", gap = 5, time = "t" }',
]


class Shift:
    """The parts of one shift. It knows their ids and values, and writes them in each format."""

    def __init__(self, rng, odd_ids, *, needs_ids):
        names = [*rng.sample(odd_ids, 8), "x" * 201, *([] if needs_ids else ["", ""]), "1", "2", "3"]
        self.ids = ["1030", *rng.sample(names, len(names))]
        self.values = [[rng.randrange(1, 9000) / 8 for _ in range(6)] for _ in self.ids]
        self.recipe, self.refused, self._rng = rng.choice(["4.125", "1.500", "B"]), Counter(), rng
        restart = rng.randrange(2, len(self.ids))  # the machine's clock restarts before this part
        self.rows = [
            {"t": 30 * (n + 900 if n < restart else n) + i, "id": part, "i": i, "r": self.recipe, "a": value}
            for n, (part, values) in enumerate(zip(self.ids, self.values, strict=True))
            for i, value in enumerate(values)
        ]

    def _among(self, texts, reason, extra):
        """Puts a few of these between the rows, but not before the first."""
        for _ in range(self._rng.randrange(1, 4)):
            texts.insert(self._rng.randrange(1, len(texts)), extra)
            self.refused[reason] += 1
        return texts

    def json(self):
        damaged = (
            f', "spare": {self._rng.choice(["nan", "inf", "12.", "007", "ovf", "1"])}}}' for _ in self.rows
        )
        texts = [json.dumps(row)[:-1] + end for row, end in zip(self.rows, damaged, strict=True)]
        return "", "\n".join([*self._among(texts, "unreadable", "oops"), ""]).encode()

    def csv(self):
        remarks = (self._rng.choice(["", "ok", "bell\a"]) for _ in self.rows)
        texts = [",".join(map(str, [*row.values(), r])) for row, r in zip(self.rows, remarks, strict=True)]
        above = ["t,id,i,r,a,remark", "Gain,1,1,1,10,", "Offset,0,0,0,0,"]
        self.refused["skipped"] += 2
        return 'format = "csv"', "\n".join(
            [*above, *self._among(texts, "skipped", "#1,1,1,1,9,"), ""]
        ).encode()

    def csv_with_the_id_first(self):
        texts = [f"{row['id']};{row['t']};{row['i']};{row['r']};{row['a']}" for row in self.rows]
        return 'format = "csv"\ndecimal = "."', "\r\n".join(["id;t;i;r;a", *texts, ""]).encode("utf-16")

    def frames(self):
        texts = ["\2" + " ".join(f'{key}="{cell}"' for key, cell in row.items()) + "\3" for row in self.rows]
        source = 'format = "keyvalue"\nterminator = "\\u0003"'
        return source, "".join(self._among(texts, "unreadable", "\2a=9")).encode()

    def parquet(self):
        return self._typed(packing.parquet({key: [row[key] for row in self.rows] for key in self.rows[0]}))

    def workbook(self):
        return self._typed(packing.workbook({"s": [list(self.rows[0]), *([*r.values()] for r in self.rows)]}))

    def _typed(self, file):
        """The source's keys are meant for text, and would spoil these tables if they were turned into it."""
        ((_, data),) = unpack(io.BytesIO(file), "f", typed=True).members
        return 'format = "csv"\ndelimiter = ";"\ndecimal = ","\nencoding = "cp1252"', data


def outcome(plant):
    verdicts = [
        (v.id, v.cycle, v.recipe, v.result, v.reason, c and c.values.tolist()) for v, c in plant.verdicts
    ]
    return verdicts, plant.source, plant.states["a"].account


@pytest.mark.parametrize("seed", range(len(PART_CUTS)))
@pytest.mark.parametrize("form", ["json", "csv", "csv_with_the_id_first", "frames", "parquet", "workbook"])
def test_no_guess_loses_or_changes_a_reading_however_it_is_batched(tmp_path, form, seed):
    rng, keys = random.Random(f"{form} {seed}"), PART_CUTS[seed % len(PART_CUTS)] + '\nrecipe = "r"'
    is_typed = form in ("json", "parquet", "workbook")
    shift = Shift(rng, ODD_IDS + TYPED_IDS * is_typed, needs_ids='by = "id"' in keys)
    source, data = getattr(shift, form)()
    outcomes = []
    for pieces in (1, 4, 60):
        plant = Plant(tmp_path, source, a=keys)
        edges = [0, *sorted(rng.sample(range(1, len(data)), pieces - 1)), len(data)]
        messages = [Message(data[start:end], "f", "f", arrived=1.0) for start, end in pairwise(edges)]
        while messages:
            count = rng.randrange(1, 4)
            plant.send(*messages[:count])
            del messages[:count]
            if rng.random() < 0.3:
                plant.restart()
            assert_balanced(plant)
        plant.send(Message(b"", "f", "f", "end"))
        plant.wait(100)
        plant.wait(100)
        outcomes.append(outcome(plant))
    assert outcomes[1:] == outcomes[:1] * 2

    verdicts, from_source, account = outcomes[0]
    assert [curves for *_, curves in verdicts] == [[[value] for value in each] for each in shift.values]
    assert {recipe for _, _, recipe, *_ in verdicts} == {shift.recipe}
    names, usable = [name for _, name, *_ in verdicts], [0 < len(part) <= 200 for part in shift.ids]
    assert [name == part for name, part in zip(names, shift.ids, strict=True)] == usable
    assert len(set(names)) == len(names) and account.made_up_ids == usable.count(False)
    assert (from_source.taken, from_source.refused) == (len(shift.rows), shift.refused)
    assert account.received == account.in_cycles == len(shift.rows) and not plant.faults


@pytest.mark.parametrize("form", ["json", "csv", "frames"])
def test_every_byte_that_waits_is_seen(tmp_path, form):
    rng = random.Random(form)
    source, data = getattr(Shift(rng, ODD_IDS, needs_ids=True), form)()
    plant, end = Plant(tmp_path, source, a=BY_ID), b"\3" if form == "frames" else b"\n"
    edges = [0, *sorted(rng.sample(range(300, len(data)), 30))]
    for start, stop in pairwise(edges):
        plant.send(Message(data[start:stop], "f", "f"))
        unfinished = len(data[:stop].rpartition(end)[2])
        assert plant.pipeline.input_health.waiting_bytes().get("s", 0) == unfinished
    plant.send(*[Message(b"9", "f", "f")] * 3)  # a line that keeps growing, and never ends
    plant.wait(301)
    assert plant.faults == {"a"}


@pytest.mark.parametrize("keys", [*PART_CUTS, VARYING.replace(" }", ', time = "t" }')])
def test_disorderly_messages_fare_alike_one_by_one_and_as_a_backlog(tmp_path, keys):
    """Readings are lost, repeated, swapped and sent without an id, and the clock jumps."""
    rng, readings, now = random.Random(keys), [], 1_900_000_000
    for at in range(240):
        now += 30 * (at % 6 == 0) + (1 if rng.random() < 0.97 else rng.choice([-3, -500, 4000]))
        reading = {"id": at // 6 if rng.random() < 0.9 else "", "i": at % 6, "t": now, "a": rng.random()}
        readings += [reading] * rng.choice([1] * 30 + [0, 2])
        if rng.random() < 0.03:
            readings[-2:] = readings[-2:][::-1]
    outcomes = []
    for most in (1, 9, 1000):
        plant, left = Plant(tmp_path, a=keys), [json.dumps(reading).encode() for reading in readings]
        while left:
            count, arrived = rng.randint(1, most), float(len(readings) - len(left))
            plant.send(*(Message(data, "t", arrived=arrived) for data in left[:count]))
            del left[:count]
            if rng.random() < 0.1:
                plant.restart()
        outcomes.append(outcome(plant))
    assert outcomes[1:] == outcomes[:1] * 2
    assert sum(result == "learning" for _, _, _, result, *_ in outcomes[0][0]) > 10


@pytest.mark.parametrize("keys", [BY_ID, VARYING])
def test_a_dead_sensor_under_ids_that_go_round_is_judged_and_then_a_fault(tmp_path, keys):
    plant = Plant(tmp_path, a=keys)
    for number in range(60):
        plant.send(*cycle(number % 4, GOOD_CYCLE if number < 4 else [0] * 6))
    assert sum(curves is not None and not curves.values.any() for _, curves in plant.verdicts) >= 3
    plant.restart()
    assert plant.faults == {"a"} and "alive" in plant.states["a"].reason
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


@pytest.mark.parametrize(("owner", "step"), [(JsonParser, "whole_message"), (Mapper, "_few_plain_rows")])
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
