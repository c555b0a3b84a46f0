"""A cycle's id stays as it was sent. One that has to be made up is counted, and equals no other."""

import json
import time

import pytest

from epagent.plugin.station.contract import BadValue, LastPart, Part

CUTS = {
    "message": 'by = "message"',
    "count": 'by = "count"',
    "index": 'by = "count", index = "i"',
    "gap": 'by = "gap", gap = 5, time = "t"',
}
ABSENT = object()
UNUSABLE = ["", "  ", "\0\0\0", None, ABSENT, float("nan"), {"n": 1}, [], [1, 2], [[1]]]


def monitor(cut, more=""):
    return f'sensors = ["a"]\ncycle = {{ {cut}, field = "part" }}\n{more}'


def send(fed, ids, first=0, *, whole=False):
    """A cycle of three samples for each id, with a restart after each."""
    for number, part in enumerate(ids, first):
        named = {} if part is ABSENT else {"part": part}
        rows = [{"a": 10 * number + at, "i": at, "t": 100 * number + at} | named for at in range(3)]
        fed.send(json.dumps({"a": [row["a"] for row in rows]} | named if whole else rows)).restart()
    return fed


@pytest.mark.parametrize("cut", CUTS)
def test_an_unusable_id_is_made_up_counted_and_equals_no_other(line, cut):
    ids = [2, *UNUSABLE, 1, 3]
    fed = send(line(monitor(CUTS[cut])), ids, whole=cut == "message").finish()
    assert fed.results == [[[10 * n, 10 * n + 1, 10 * n + 2]] for n in range(len(ids))]
    assert [fed.ids[0], *fed.ids[-2:]] == ["2", "1", "3"] and len(set(fed.ids)) == len(ids)
    assert all(name.startswith("(no id ") for name in fed.ids[1:-2])
    assert fed.refused == {"unusable_id": len(UNUSABLE)} and fed.assembler.counts.made_up_ids == len(UNUSABLE)
    assert send(line(monitor(CUTS[cut])), ids, whole=cut == "message").finish().ids == fed.ids


@pytest.mark.parametrize("more", ["", 'hold = ["part"]'])
@pytest.mark.parametrize("cut", [*CUTS.values(), 'by = "id"'])
def test_long_ids_stay_apart_and_no_real_id_equals_a_made_up_one(line, cut, more):
    longest = "x" * 200
    fed = send(line(monitor(cut, more)), [longest, longest + "1", longest + "2", longest + "1", "\ud800"])
    fed = send(fed, fed.ids[1:2] + send(line(monitor(CUTS["count"])), [""]).ids, first=5).finish()
    assert fed.ids[0] == longest and fed.ids[1] == fed.ids[3] and len(set(fed.ids)) == 6
    assert (
        all(len(name.encode().decode()) <= 200 for name in fed.ids) and fed.assembler.counts.made_up_ids == 6
    )


@pytest.mark.parametrize("cut", CUTS)
def test_a_held_id_that_goes_blank_is_not_the_last_part_s(line, cut):
    fed = send(line(monitor(CUTS[cut], 'hold = ["part"]')), ["A", "", "B", None], whole=cut == "message")
    assert [name[:8] for name in fed.finish().ids] == ["A", "(no id 1", "B", "(no id 2"]


def test_cutting_by_id_refuses_and_counts_readings_without_one(line):
    fed = send(line(monitor('by = "id"')), [1, *UNUSABLE, 2]).finish()
    assert fed.ids == ["1", "2"] and fed.refused == {"missing_field": 3 * len(UNUSABLE)}


def test_ids_stay_as_they_were_sent(line):
    ids = [
        "007",
        "7",
        "1.10",
        "1.1",
        "1e3",
        "A²",
        "A2",
        "\uff11\uff17",
        "№ 5",
        "-0",
        "0",
        "9" * 30,
        "SAMPLE-1",
        "a\x1db",
    ]
    assert send(line(monitor('by = "id"')), [*ids, "7.0", "7.00"]).ids == [*ids, "7.0", "7.00"]
    text = "part,a\n" + "".join(f"{name},{at}\n" for name in ids[:-1] for at in range(3))
    assert line(monitor('by = "id"'), 'format = "csv"').read(text).ids == ids[:-1]
    assert send(line(monitor('by = "id"')), [0, 2**70, 17.0, 4.125]).ids == ["0", str(2**70), "17", "4.125"]


def test_a_monitor_without_an_id_field_numbers_its_cycles(line):
    fed = send(line('sensors = ["a"]'), ["", "A", None])
    assert (fed.ids, fed.refused, fed.assembler.counts.made_up_ids) == (["1", "2", "3"], {}, 0)


@pytest.mark.parametrize("cut", ["count", "index", "gap"])
def test_an_id_that_the_first_reading_lacks_is_taken_from_a_later_one(line, cut):
    fed = line(monitor(CUTS[cut])).send(
        *({"a": at, "i": at, "t": at, "part": "A" * bool(at)} for at in range(3))
    )
    assert fed.finish().ids == ["A"]


def test_blank_cells_neither_split_a_part_nor_join_two(line):
    keys = monitor(CUTS["message"])
    fed = line(keys).send(
        {"a": [1, 2, 3], "part": ["A", None, "A"]}, {"a": [1, 2, 3], "part": [None, "", None]}
    )
    assert fed.results == [[[1, 2, 3]]] * 2 and fed.ids[0] == "A"
    assert line(keys, 'format = "csv"').read("part,a\nA,1\n,2\n,3\n").ids == ["A"]
    fed = line(keys, 'format = "csv"').read("part,a\nA,1\nA,2\nA,3\n,4\n,5\n,6\nB,7\nB,8\nB,9\n")
    assert fed.results == [[[1, 2, 3]], [[4, 5, 6]], [[7, 8, 9]]] and fed.ids[::2] == ["A", "B"]


def test_a_station_s_parts_get_made_up_ids_that_outlast_other_settings(make_gateway):
    gateway = make_gateway(
        '[agent]\nname = "a"\nstate_dir = "state"\n[sources.plc]\ntype = "file"\npath = "*.in"\n'
        '[sinks.log]\ntype = "jsonl"\npath = "log"\n[monitors.m]\nsources = ["plc"]\nsamples = 3\n'
        + monitor(CUTS["message"])
    )

    def offer(name, **keys):
        part = Part({"part": name, "a": [1, 2, 3]}, LastPart(1, b"", b""), time.monotonic() + 1000, **keys)
        return gateway.do(lambda: gateway.engine.stored.pipeline.judge_part("plc", part))

    offer(2)
    assert offer("").result == offer([65, 66]).result == offer("y" * 201).result == "learning"
    offer("y" * 201, problem="too late")
    offer(BadValue("unreadable"), problem="unreadable")
    offer(2, problem="the read was torn", label="counter 2")
    assert gateway.refused == {"unusable_id": 6}
    gateway.restart("samples = 3", "samples = 3\nfields.a = { scale = 1, offset = 0.5 }")
    offer(BadValue("unreadable"), problem="unreadable")
    ids = [verdict["cycle"] for verdict in gateway.verdicts]
    assert ids[0] == "2" and ids[3] == ids[4] and len(set(ids)) == len(ids) - 1 == 7
    assert ids[-1].startswith("(no id 7,")
