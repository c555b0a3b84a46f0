"""Every way of writing the same cycle gives the same cycle."""

import json
import struct

import pytest

CYCLE = [[1, 2, 3], [10, 20, 30]]
PAIRS = list(zip(*CYCLE, strict=True))
WHOLE = 'cycle = { by = "message" }\n'
LONG = 'long = { name = "tag", value = "v" }\n'


@pytest.mark.parametrize(
    ("monitor", "source", "payloads"),
    [
        ("", "", [{"a": a, "b": str(b)} for a, b in PAIRS]),
        ("", "", [{" A": a, "B ": b} for a, b in PAIRS]),
        ("", "", [b"\xef\xbb\xbf" + json.dumps({"a": a, "b": b}).encode() for a, b in PAIRS]),
        ("", "", [json.dumps({"a": a, "b": b}, indent=2).encode("utf-16") for a, b in PAIRS]),
        (
            'fields = { a = "d.x", b = "d.ys[-1].y" }',
            "",
            [{"d": {"x": a, "ys": [0, {"y": b}]}} for a, b in PAIRS],
        ),
        ('fields = { a = "plc.a" }', "", [{"plc.a": a, "b": b} for a, b in PAIRS]),
        ("fields = { a = 1, b = 2 }", "", PAIRS),
        ("", 'columns = ["b", "a"]', [pair[::-1] for pair in PAIRS]),
        ("fields = { b = { scale = 10, offset = -10 } }", "", [{"a": a, "b": a + 1} for a, _ in PAIRS]),
        (WHOLE, "", [{"a": CYCLE[0], "b": CYCLE[1]}]),
        (WHOLE, "", [[{"a": a, "b": b} for a, b in PAIRS]]),
        (WHOLE, "", [{"id": 4, "samples": [{"a": a, "b": b} for a, b in PAIRS]}]),
        (WHOLE + 'fields = { a = "rows[*][0]", b = "rows[*][1]" }', "", [{"rows": PAIRS}]),
        (WHOLE, 'format = "jsonl"', ["\n".join(json.dumps({"a": a, "b": b}) for a, b in PAIRS)]),
        (WHOLE, 'format = "csv"', ["b,a\n10,1\n20,2\n30,3"]),
        (
            'cycle = { by = "id", field = "c", index = "i" }',
            "",
            [{"c": 1, "i": 2, "a": [3], "b": [30]}, {"c": 1, "i": 0, "a": [1, 2], "b": [10, 20]}],
        ),
        ("", 'format = "csv"', ["a;b", "1;10", "2;20", "3;30"]),
        ("", 'format = "csv"\ncolumns = ["a", "x", "b"]', [f"{a},ok,{b}" for a, b in PAIRS]),
        ("fields = { a = 3, b = 1 }", 'format = "csv"', [f"  {b}   0  {a}" for a, b in PAIRS]),
        ("", 'format = "keyvalue"', ["a=1 b=10", 'note="x y", a = 2,b=20', "a=3,0;b=30;"]),
        (LONG, "", [{"tag": tag, "v": v} for pair in PAIRS for tag, v in zip("ab", pair, strict=True)]),
        (LONG + WHOLE, 'format = "csv"', ["tag,v\nA,1\nA,2\nA,3\nother,5\nB,10\nB,20\nB,30"]),
        (
            "",
            'format = "binary"\nframe = { fields = ["a:u8", "_:u8[3]", "b:f32"] }',
            [struct.pack("<B3xf", *p) for p in PAIRS],
        ),
        (
            WHOLE,
            'format = "binary"\nframe = { fields = ["a:i16[3]", "b:i16[3]"], byte_order = "big" }',
            [struct.pack(">6h", *CYCLE[0], *CYCLE[1])],
        ),
    ],
)
def test_messages(line, monitor, source, payloads):
    found = line(monitor, source).send(*payloads)
    assert found.results == [CYCLE]
    assert not found.refused or "other" in found.details


def test_bare_numbers_named_by_a_topic_level(line):
    found = line('long = { name = "$topic[-1]" }', 'format = "number"')
    for topic, payload in [
        ("a", "1"),
        ("a", " 2.0\n"),
        ("b", "10"),
        ("a", "3"),
        ("a", "4"),
        ("b", "2e1"),
        ("b", "30,0"),
    ]:
        found.send(payload, topic=f"plant/{topic}")
    assert found.results == [CYCLE]
    assert found.send("5", "6", topic="plant/a").send("7", "8", "9", topic="plant/b").results[1] == [
        [4, 5, 6],
        [7, 8, 9],
    ]


def test_two_sources_at_different_rates_meet_on_one_time_grid(line):
    monitor = """
        samples = 0
        resample = "time"
        cycle = { by = "id", field = "c", time = "t" }
        fields = { a = { field = "v", source = "fast" }, b = { field = "v", source = "slow" } }
    """
    found = line(monitor, fast="", slow='format = "csv"')
    found.send(*({"c": c, "t": 100 * c + t, "v": t} for c in (1, 2) for t in range(9)), source="fast")
    assert found.results == []
    found.send(
        "c,t,v", *(f"{c},{100 * c + t},{10 * t}" for c in (1, 2) for t in range(0, 9, 2)), source="slow"
    )
    assert found.results == [[list(range(9)), list(range(0, 90, 10))]]
    assert found.cycles[0].curves.duration == 8 and found.cycles[0].curves.filled is None


def test_one_key_on_two_topics(line):
    found = line(
        'fields = { a = { field = "v", topic = "+/left" }, b = { field = "v", topic = "p/right/#" } }'
    )
    found.send({"v": 1}, {"v": 2}, {"v": 3}, topic="p/left").send(
        {"v": 10}, {"v": 20}, {"v": 30}, topic="p/right"
    )
    assert found.results == [CYCLE]


def test_each_line_of_a_stream_can_hold_a_whole_cycle(line):
    lines = [{"a": CYCLE[0], "b": CYCLE[1]}, [{"a": a, "b": b} for a, b in PAIRS]] * 2
    assert line(WHOLE).stream("".join(json.dumps(each) + "\n" for each in lines)).results == [CYCLE] * 4


@pytest.mark.parametrize("marks", ['start = "AA 55"', 'end = "0D 0A"', 'start = "AA 55", end = "0D 0A"'])
def test_binary_frames_are_found_again_after_noise_and_a_lost_byte(line, marks):
    start, end = b"\xaa\x55" * ("start" in marks), b"\r\n" * ("end" in marks)
    frames = [start + struct.pack("<2h", *pair) + end for pair in PAIRS]
    found = line("", f'format = "binary"\nframe = {{ fields = ["a:i16", "b:i16"], {marks} }}')
    found.stream(
        b"\x01\x02\x03" + frames[0] + (frames[0][:-1] if start else b"\x07") + frames[1] + frames[2]
    ).stream(b"", ending="idle")
    assert found.results == [CYCLE] and found.refused["noise"]


def test_binary_frames_without_marks_begin_after_a_pause(line):
    frames = b"".join(struct.pack("<2h", *pair) for pair in PAIRS)
    found = line("", 'format = "binary"\nframe = { fields = ["a:i16", "b:i16"] }')
    found.stream(frames[1:], opening="busy").stream(b"", ending="idle").stream(frames)
    assert found.results == [CYCLE]
    assert "5 bytes" in found.send(b"12345").details


@pytest.mark.parametrize("bad", ["NaN", "-Infinity", "null", '"n/a"', "{}", "1e999"])
def test_one_bad_value_is_counted_and_filled_and_costs_nothing_else(line, bad):
    found = line("samples = 5\n" + WHOLE).send(f'{{"a": [1, 2, {bad}, 4, 5], "b": [0, 0, 0, 0, 0]}}')
    assert found.results == [[[1, 2, 3, 4, 5], [0] * 5]] and found.cycles[0].curves.filled.sum() == 1
    assert found.refused == {"bad_value": 1}


def test_a_refusal_names_the_cause_and_the_place(line):
    found = line('cycle = { by = "id", field = "c", index = "i" }')
    found.stream('{"c": 1, "i": 0, "a": 1,\n{"x": 1}\n{"a": 1, "i": 0}\n{"c": 1, "a": 1}\n')
    found.stream('{"c": 1, "i": 0, "a": "hot"}\n')
    for expected in [
        "f.csv line 1: not JSON",
        "f.csv line 2: no monitor",
        "{'x': 1}",
        "['a', 'b']",
        "f.csv line 3: no usable 'c'",
        "f.csv line 4: no usable 'i'",
        "f.csv line 5: a: 'hot'",
    ]:
        assert expected in found.details
