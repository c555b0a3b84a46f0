import json
import random
from contextlib import suppress
from datetime import datetime, timedelta

import msgspec
import pytest

from epagent.ingest.encoded_values import Hex, is_good
from epagent.ingest.paths import look_up, parse_path, write_path

TAGS = 'long = { name = "id", value = "v" }\nquality = "q"\n'
GATE = 'cycle = { by = "gate", field = "on", time = "t" }\n'
CURVES = [[1, 2, 3], [4, 5, 6]]
VARYING = 'samples = 0\nresample = "index"\n'


def tag(name, value, time, quality=True):
    return {"id": name, "v": value, "t": time, "q": quality}


def stroke(start):
    return [tag(n, v, start + at) for n, c in zip("ab", CURVES, strict=True) for at, v in enumerate(c)]


def balances(fed):
    counts = fed.assembler.counts
    placed = counts.in_cycles + counts.between_cycles + sum(counts.refused.values())
    return counts.received == placed + fed.assembler.pending


@pytest.mark.parametrize(
    "flag", [True, 1, "Good", "GOOD_LocalOverride", 192, "216", "0xC0", 0x960000, None, {"Code": 0}]
)
def test_good_quality(flag):
    assert is_good(flag, "q")


@pytest.mark.parametrize(
    "flag", [False, 0, "Bad", "Uncertain", "not good", 24, 64, 0x80310000, -2144272384, {"Symbol": "Bad"}, []]
)
def test_bad_quality(flag):
    assert not is_good(flag, "q")


def test_zero_is_good_only_as_a_status_code_or_when_listed():
    assert is_good(0, "Force.StatusCode")
    assert is_good("0", "q", 0)
    assert is_good(False, "error", False)
    assert not is_good(1, "q", 0)


@pytest.mark.parametrize("bad", [{"v": 0, "q": "Bad"}, {"q": "Bad"}])
@pytest.mark.parametrize(
    "keys", ['fields.a = { field = "v", quality = "q" }', 'fields.a = "v"\nquality = "q"']
)
def test_a_bad_value_is_filled_and_never_zero(line, keys, bad):
    fed = line(f'sensors = ["a"]\nsamples = 5\n{keys}').send({"v": 1}, {"v": 2}, bad, {"v": 4}, {"v": 5})
    assert fed.results == [[[1, 2, 3, 4, 5]]]
    assert "its quality is 'Bad'" in fed.details


@pytest.mark.parametrize("wrap", [lambda items: {"values": items}, list])
def test_a_batch_is_applied_in_time_order(line, wrap):
    items = [tag("on", False, 0), tag("on", True, 1), tag("on", False, 4), tag("on", True, 9)]
    items += [*stroke(1), *stroke(9), tag("on", False, 12), tag("a", 99, 12)]
    for seed in range(10):
        random.Random(seed).shuffle(items)
        fed = line(TAGS + GATE).send(wrap(items))
        assert fed.results == [CURVES, CURVES]
        assert balances(fed)


def test_the_gate_goes_first_in_a_scan_without_times(line):
    fed = line(TAGS + 'cycle = { by = "gate", field = "on" }')
    for at, on in enumerate([0, 1, 1, 1, 0]):
        fed.send({"values": [tag("a", at, 0), tag("on", on, 0), tag("b", at + 3, 0)]})
    assert fed.results == [CURVES]


@pytest.mark.parametrize("seed", range(6))
def test_tags_as_id_and_recipe_in_any_order_and_across_restarts(line, seed):
    keys = 'cycle = { by = "id", field = "part", time = "t" }\nrecipe = "job"\nhold = ["part", "job"]'
    items = [tag("part", 7, 1), tag("job", "M8", 1), *stroke(1), tag("part", 8, 9), *stroke(9)]
    random.Random(seed).shuffle(items)
    fed = line(TAGS + keys)
    for item in sorted(items, key=lambda item: item["t"]):
        fed.send(item).restart()
        assert balances(fed)
    assert fed.wait(2).results == [CURVES, CURVES]
    assert [(cycle.id, cycle.recipe) for cycle in fed.cycles] == [("7", "M8"), ("8", "M8")]


def test_tags_in_csv(line):
    items = sorted([*stroke(1), tag("part", 7, 1)], key=lambda item: item["t"])
    text = "id,v,t,q\n" + "".join(f"{item['id']},{item['v']},{item['t']},192\n" for item in items)
    fed = line(TAGS + 'cycle = { by = "id", field = "part", time = "t" }\nhold = ["part"]', 'format = "csv"')
    assert (fed.read(text).results, fed.ids) == ([CURVES], ["7"])


@pytest.mark.parametrize(
    "keys",
    [
        'long = { name = "$topic[-1]" }',
        "\n".join(f'fields.{name} = {{ field = "value", topic = "p/{name}" }}' for name in ("a", "b", "n")),
    ],
)
def test_a_topic_for_the_id(line, keys):
    fed = line('cycle = { by = "id", field = "n" }\nhold = ["n"]\n' + keys)
    fed.send({"value": 5}, topic="p/a").send({"value": "A1"}, topic="p/n")
    for item in sorted(stroke(0), key=lambda item: item["t"]):
        fed.send({"value": item["v"]}, topic=f"p/{item['id']}")
    assert (fed.finish().results, fed.ids) == ([CURVES], ["A1"])
    assert "id 'n'" in fed.details
    assert balances(fed)


def test_a_cycle_is_not_judged_before_its_recipe_is_known(line):
    fed = line(TAGS + GATE + 'recipe = "job"\nhold = ["job"]')
    fed.send([tag("on", 0, 0), tag("on", 1, 1), *stroke(1), tag("on", 0, 5)])
    assert "recipe is not known" in fed.results[0]


def test_delta_frames_hold_across_cycles_and_restarts(line):
    fed = line('cycle = { by = "id", field = "n" }\nhold = true')
    for frame in ({"n": 1, "a": 1, "b": 1}, {"a": 2}, {"b": 9}, {"n": 2}, {"a": 5}, {"a": 6}):
        fed.send(frame).restart()
    assert fed.results == [[[1, 2, 2], [1, 1, 9]], [[2, 5, 6], [9, 9, 9]]]
    assert balances(fed)


def test_a_held_tag_keeps_the_pace_of_the_others(line):
    items = [tag("b", 1, 0), tag("on", 0, 0), tag("on", 1, 1), *stroke(1)[:3], tag("b", 9, 2.5)]
    fed = line(TAGS + GATE + 'hold = ["b"]').send([*items, tag("on", 0, 4)])
    assert fed.results == [[[1, 2, 3], [1, 1, 9]]]
    assert balances(fed)


def test_held_values_are_steps_in_time(line):
    fed = line('samples = 0\nresample = "time"\nhold = true\ncycle = { by = "gap", gap = 20, time = "t" }')
    fed.send({"t": 0, "a": 0, "b": 1}, {"t": 1, "a": 1}, {"t": 2, "a": 2}, {"t": 8, "b": 9}).finish()
    assert fed.results == [[[0, 1, *[2] * 7], [*[1] * 8, 9]]]


def test_a_gate_that_never_comes_says_so(line):
    keys, reading = 'cycle = { by = "gate", field = "runing" }', {"a": 1, "b": 2, "running": 1}
    fed = line(keys).send(*[reading] * 130)
    assert fed.assembler.counts.refused == {"missing_field": 30}
    assert balances(fed)
    assert "gate 'runing'" in line(keys).send(reading).finish().details


@pytest.mark.parametrize("shape", [list, lambda steps: dict(enumerate(steps))])
def test_steps_are_joined(line, shape):
    steps = [{"a": [1], "b": [4]}, {"wait": 1}, {"a": [], "b": []}, {"a": [2, 3], "b": [5, 6]}]
    fed = line('cycle = { by = "message" }\nfields = { a = "steps[*].a", b = "steps[*].b" }')
    assert fed.send(json.dumps({"steps": shape(steps)})).results == [CURVES]


def test_each_tag_may_have_a_list_of_its_own(line):
    fed = line('cycle = { by = "message" }\nlong = { name = "tags[*].id", value = "tags[*].values[*].v" }')
    tags = [{"id": n, "values": [{"v": v} for v in c]} for n, c in zip("ab", CURVES, strict=True)]
    assert fed.send({"tags": tags}).results == [CURVES]


def test_batches_need_not_line_up_with_cycles(line):
    rows = [{"n": at // 3, "a": at % 3 + 1, "b": at % 3 + 4} for at in range(9)]
    fed = line('cycle = { by = "id", field = "n" }').send(*({"m": rows[at : at + 4]} for at in (0, 4, 8)))
    assert fed.results == [CURVES] * 3


def test_any_key_can_be_written_as_a_path():
    chance = random.Random(1)
    for _ in range(500):
        first, second = ("".join(chance.choices("a.[]\"'\\$*1 ", k=chance.randrange(6))) for _ in "12")
        path = write_path([first, 0, second])
        assert parse_path(path) == (first, 0, second)
        assert look_up({first: [{second: 5}]}, path) == 5
        assert isinstance(parse_path(f"a{first}{second}"), tuple)


@pytest.mark.parametrize(
    ("keys", "text", "number"),
    [
        ({}, "03E8", 1000),
        ({}, "0x03 0xe8", 1000),
        ({}, "16#0320", 800),
        ({"digits": 4, "signed": True}, "FF38", -200),
        ({"first": 3, "digits": 4, "byte_order": "little"}, "AA-E8-03-55", 1000),
        ({"bits": [2, 15], "signed": True}, "FFFB", -2),
    ],
)
def test_hexadecimal(keys, text, number):
    assert msgspec.convert(keys, Hex).read(text) == number


@pytest.mark.parametrize("cell", ["-0012", "12.50", "03", "oops", 1234, None])
def test_what_is_not_the_hexadecimal_asked_for_is_refused(cell):
    with pytest.raises(ValueError, match=r"hexadecimal|digits"):
        Hex(digits=4).read(cell)


@pytest.mark.parametrize(
    ("kind", "text"), [("csv", "a\n0010\n00FF\n03E8\n"), ("keyvalue", "a=10\na=FF\na=3E8\n")]
)
def test_hexadecimal_in_other_formats(line, kind, text):
    fed = line('sensors = ["a"]\nfields.a = { hex = true }', f'format = "{kind}"')
    assert fed.read(text).results == [[[16, 255, 1000]]]


def test_fuzzed_tags_keep_the_account(line):
    chance = random.Random(2)
    junk = [0, 1, 2, 3.5, True, None, "", "Bad", "0x1F", [], [1, [2]], {}, 1e300]
    for keys in (GATE + "hold = true", 'cycle = { by = "id", field = "on" }\nhold = ["on", "b"]'):
        fed = line(TAGS + keys + "\nfields.b = { hex = true }")
        for _ in range(200):
            items = [tag(chance.choice(["a", "b", "on"]), *chance.choices(junk, k=3)) for _ in range(3)]
            assert balances(fed.send(chance.choice([items, {"values": items}])))
    for _ in range(2000):
        text = "".join(chance.choices("0x1fF #-:h$²٣.", k=chance.randrange(24)))
        assert is_good(text, "q") in (True, False)
        with suppress(ValueError):
            assert not Hex(byte_order="little").read(text) < 0


def timed(start, count, jump_at=None, jump=0):
    moments = (start + timedelta(seconds=at + (jump if at >= (jump_at or 0) else 0)) for at in range(count))
    return [{"t": str(moment), "a": at, "b": at, "n": str(start)} for at, moment in enumerate(moments)]


@pytest.mark.parametrize("cut", ['by = "gap", gap = 5', 'by = "id", field = "n"'])
@pytest.mark.parametrize("jump", [-3600, 3600])
def test_summer_time_spoils_only_its_own_cycle(line, cut, jump):
    start = datetime(2031, 3, 30, 1, 59, 56)
    rows = timed(start, 8, 4, jump) + timed(start + timedelta(seconds=60 + jump), 8)
    fed = line(VARYING + f'cycle = {{ {cut}, time = "t" }}').send(*rows).finish()
    assert "clock" in fed.results[0] and fed.results[1:] == [[list(range(8))] * 2]


def test_a_clock_that_is_set_back_leaves_two_invalid_pieces(line):
    start, minute = datetime(2031, 5, 5, 10), timedelta(minutes=1)
    rows = timed(start, 8) + timed(start + minute, 8, 4, -200) + timed(start - 9 * minute, 8)
    fed = line(VARYING + 'cycle = { by = "gap", gap = 5, time = "t" }').send(*rows).finish()
    assert [cycle.curves is not None for cycle in fed.cycles] == [True, False, False, True]


@pytest.mark.parametrize(("first", "second", "judged"), [(5, 7, False), (12, 12, True), (5, 12, True)])
def test_a_split_id_is_told_from_one_that_is_used_again(line, first, second, judged):
    parts = enumerate([(1, first), (2, 12), (3, 12), (1, second)])
    rows = [{"n": n, "a": at, "b": k} for k, (n, size) in parts for at in range(size)]
    fed = line(VARYING + 'cycle = { by = "id", field = "n" }').send(*rows).finish()
    assert (fed.cycles[3].curves is not None) == judged


@pytest.mark.parametrize(("field", "header"), [('"a"', "a,note\n"), ("1", "")])
def test_hexadecimal_that_looks_like_words_in_csv(line, field, header):
    fed = line(f'sensors = ["a"]\nfields.a = {{ field = {field}, hex = true }}', 'format = "csv"')
    assert fed.read(header + "FF,x\nAB,x\n0A,x\n").results == [[[255, 171, 10]]]


def test_a_historian_export_with_words_for_values(line):
    items = [
        tag("on", "false", 0),
        *stroke(1),
        tag("on", "true", 1),
        tag("job", "M8", 1),
        tag("on", "off", 4),
    ]
    rows = (f"2031-01-01 10:00:0{i['t']},{i['id']},{i['v']},Good\n" for i in items)
    fed = line(TAGS + GATE + 'recipe = "job"\nhold = ["job"]', 'format = "csv"')
    assert fed.read("t,id,v,q\n" + "".join(sorted(rows))).results == [CURVES]
    assert (fed.cycles[0].recipe, fed.details) == ("M8", "")
