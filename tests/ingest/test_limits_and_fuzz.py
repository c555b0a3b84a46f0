import itertools
import json
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epagent.ingest import capacity
from epagent.ingest.cycles import mapping
from epagent.plugin import Message

GOOD = '{"a":1,"b":2}\n' * 3


def test_an_oversized_message_is_refused_and_the_next_is_read(line):
    found = line().send(b" " * (capacity.MESSAGE_BYTES + 1), GOOD)
    assert found.refused == {"too_large": 1} and len(found.results) == 1


@pytest.mark.parametrize(
    "piece", [b"1" * 2**18, b"[\n" + b"1,\n" * 2**10 + b" " * 2**18 + b"\n"], ids=["line", "document"]
)
def test_endless_input_is_refused_in_bounded_memory(line, piece):
    found = line()
    tracemalloc.start()
    for _ in range(150):
        found.stream(piece)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.refused["too_large"] and peak < 3 * capacity.MESSAGE_BYTES
    assert len(found.stream("\n" + GOOD).results) == 1


@pytest.mark.parametrize("depth", [capacity.JSON_DEPTH + 1, 100_000])
def test_deep_nesting_is_refused(line, depth):
    assert line().send("[" * depth + "]" * depth).refused == {"too_large": 1}
    assert not line().send({"a": 1, "b": 2, "note": "[" * depth}).refused


def test_open_cycles_are_bounded_and_each_gets_a_verdict(line):
    found = line('samples = 1000\ncycle = { by = "id", field = "c" }').send(
        *({"c": c, "a": 1, "b": 1} for c in range(200))
    )
    assert found.assembler.open_cycles == capacity.OPEN_CYCLES
    assert found.refused == {"too_many": 200 - capacity.OPEN_CYCLES} and len(found.finish().results) == 200


def test_a_cycle_that_never_ends_is_reported_once_and_no_longer_kept(line):
    found = line('resample = "index"\ncycle = { by = "id", field = "c" }', 'format = "csv"').stream("c,a,b\n")
    found.stream(*["1,2,3\n" * 50_000] * 6)
    assert len(found.results) == 1 and "too long" in found.results[0]
    assert sum(len(rows or b"") for rows in found.assembler.save().pieces.values()) == 0
    assert len(found.stream("2,2,3\n" * 5).finish().results) == 2


def test_bytes_at_the_wrong_baud_rate_get_a_hint_and_reading_resumes(line):
    noise = (
        np.random.default_rng(0).choice(np.frombuffer(b"\x00\x80\xf8\xfe\x1c\xe0", np.uint8), 3000).tobytes()
    )
    found = line().stream(b"\xff\xfe" + noise, opening="busy")
    assert "wrong baud rate" in found.details
    assert len(found.stream("\n" + GOOD).results) == 1


SOURCES = [
    *(
        f'format = "{name}"\nsequence = "i"'
        for name in ("json", "jsonl", "csv", "keyvalue", "number", "text")
    ),
    'format = "csv"\ncolumns = ["c", "i", "a", "b"]\nskip_lines = 1',
    'format = "csv"\nencoding = "cp932"\ndelimiter = " "',
    'format = "binary"\nframe = { fields = ["c:u8", "i:i8", "a:f32", "b:u64[2]"] }',
    'format = "binary"\nframe = { fields = ["c:u8", "i:u8", "a:i8", "b:i8"], start = "31", end = "0a" }',
    'format = "binary"\nframe = { fields = ["a:u8", "b:u8"], end = "2c" }',
]
MONITORS = [
    "",
    "fields = { a = 1, b = { field = 2, scale = 1e300 } }",
    'long = { name = "c", value = "a" }\nrecipe = "b"',
    'cycle = { by = "id", field = "c", index = "i" }\nmachine = "$topic[0]"',
    'cycle = { by = "id", field = "c", index = "i", time = "t" }\nresample = "time"',
    'cycle = { by = "count", index = "i" }\nresample = "index"',
    'cycle = { by = "message", index = "i" }',
    'cycle = { by = "message", time = "t" }\nresample = "c"',
    'cycle = { by = "gate", field = "c", time = "t", index = "i" }\nresample = "index"',
    'cycle = { by = "trigger", field = "c", below = 1, before = 1 }',
    'cycle = { by = "gap", gap = 1, time = "t" }\nresample = "time"',
]
WORDS = [
    *"abcit,;|\t \n\n\n\r\"'{}[]:=#-.0129\0\ufeff",
    "1e308",
    "-1e308",
    "nan",
    "12:30:01",
    "\\ud800",
    "sep=",
    "c,i,t,a,b\n",
    "1,2,3,4,5\n",
    '{"a":1,"b":',
    "9" * 400,
    "ä",
    "٣",
]
SCALARS = st.one_of(
    st.integers(-1, 4),
    st.integers(0, 4),
    st.floats(),
    st.integers(),
    st.sampled_from([None, True, "", "a", "b", "\ud800", {}, [[]]]),
)
RECORDS = st.fixed_dictionaries(
    dict.fromkeys("cita", SCALARS | st.lists(SCALARS, max_size=4)),
    optional={"b": SCALARS | st.lists(SCALARS, max_size=4)},
)
TIDY = st.fixed_dictionaries(dict.fromkeys("citab", st.integers(0, 3) | st.sampled_from([None, 1e300, 0.5])))
TEXT = st.lists(st.sampled_from(WORDS), max_size=40).map("".join)
DATA = st.one_of(
    st.binary(max_size=40),
    st.builds(str.encode, TEXT, st.sampled_from(["utf-8", "utf-8", "utf-16"])),
    st.lists(RECORDS | TIDY, max_size=6).map(
        lambda records: "".join(json.dumps(r) + "\n" for r in records).encode()
    ),
    st.lists(TIDY, max_size=9).map(lambda records: json.dumps(records).encode()),
)
MESSAGES = st.builds(
    Message,
    DATA,
    st.just("t"),
    st.sampled_from([None, "1", "1"]),
    st.sampled_from([None, None, "idle", "end"]),
    st.sampled_from([None, None, None, "quiet", "busy"]),
)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("monitor", range(len(MONITORS)))
@given(source=st.sampled_from([*SOURCES, "", "", ""]), messages=st.lists(MESSAGES, max_size=6))
def test_no_input_crashes_a_decoder_or_reaches_a_detector_unusable(line, monitor, source, messages):
    found = line(MONITORS[monitor], source)
    for message in messages:
        found.receive(message).restart()
    for cycle in found.finish().cycles:
        (cycle.id + cycle.recipe + cycle.problem + found.details).encode()
        assert bool(cycle.problem) != bool(cycle.curves)
        if cycle.curves:
            assert cycle.curves.values.shape[1] == 2 and (np.abs(cycle.curves.values) <= 1e100).all()
            assert cycle.curves.duration is None or (
                type(cycle.curves.duration) is float and 0 < cycle.curves.duration < np.inf
            )


NEARLY_PLAIN = st.fixed_dictionaries(
    dict.fromkeys("cita", st.sampled_from([0, 1, 2, -0.0, 0.5, "2", True] * 6 + [None, 1e300, [1, 2, 3]])),
    optional={"b": st.floats(-9, 9)},
)


@pytest.mark.parametrize(
    "monitor",
    [*MONITORS, 'topic = "t"', "fields = { b = { scale = 1e308, offset = 2 } }"],
    ids=itertools.count(),
)
@given(batches=st.lists(st.tuples(st.sampled_from("ttu"), st.lists(NEARLY_PLAIN, max_size=3)), max_size=9))
def test_the_quick_way_for_a_few_readings_gives_what_the_general_one_does(line, monitor, batches):
    outcomes = []
    for few in (0, 32):
        with mock.patch.object(mapping, "_FEW_ROWS", few):
            found = line(monitor)
            for topic, records in batches:
                found.send(*records, topic=topic, arrived=0.0)
            outcomes.append((found.finish().results, found.ids, found.details))
    assert outcomes[0] == outcomes[1]
