import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

BY_ID = 'sensors = ["a"]\nsamples = 10\ncycle = { by = "id", field = "c", index = "i" }'
BY_INDEX = 'sensors = ["a"]\nsamples = 10\ncycle = { by = "count", index = "i" }'
VARYING = BY_ID.replace("samples = 10", 'samples = 0\nresample = "index"')
GATE = 'sensors = ["a"]\nsamples = 0\nresample = "index"\ncycle = { by = "gate", field = "on" }'
TRIGGER = 'sensors = ["a"]\nsamples = 5\ncycle = { by = "trigger", field = "a", above = 10, before = 2 }'


def rows(cycle, indices=range(10), level=None):
    return [{"c": cycle, "i": i, "a": 100 * (cycle if level is None else level) + i} for i in indices]


def curve(level, length=10):
    return [[100 * level + i for i in range(length)]]


@pytest.mark.parametrize("monitor", [BY_ID, BY_INDEX])
@pytest.mark.parametrize("first", [0, 1])
def test_starting_in_mid_cycle_shifts_nothing(line, monitor, first):
    readings = [r | {"i": r["i"] + first} for r in rows(1, range(6, 10)) + rows(2) + rows(3)]
    invalid, *whole = line(monitor).send(*readings).results
    assert "a lacks 6" in invalid and whole == [curve(2), curve(3)]


@pytest.mark.parametrize("monitor", [BY_ID, BY_INDEX])
def test_swapped_and_repeated_samples_change_nothing(line, monitor):
    found = (
        line(monitor)
        .send(*rows(1, [1, 0, 2, 3, 3, 5, 4, 4, 6, 7, 9, 8]), *rows(1, [8, 9]), *rows(2))
        .finish()
    )
    assert found.results == [curve(1), curve(2)] and found.refused == {"repeated": 2}


def test_a_sample_may_come_after_the_next_cycle_has_begun(line):
    found = line(BY_ID).send(*rows(1, range(9)), *rows(2, range(3)), *rows(1, [9]), *rows(2, range(3, 10)))
    assert found.results == [curve(1), curve(2)]


def test_a_short_gap_is_filled_and_flagged_and_a_long_one_is_invalid(line):
    found = line(BY_ID).send(*rows(1, [0, 1, 2, 5, 6, 7, 8, 9]), *rows(2, [0, 1, 5, 6, 7, 8, 9]), *rows(3))
    first, invalid, last = found.results
    assert (first, last) == (curve(1), curve(3)) and "a lacks 3" in invalid and "2 and 4" in invalid
    assert np.flatnonzero(found.cycles[0].curves.filled).tolist() == [3, 4]
    assert (found.send(*rows(1, [3])).finish().ids, found.refused) == (["1", "2", "3"], {"late": 1})


def test_contradicting_samples_are_invalid(line):
    found = line(BY_ID).send(*rows(1, range(5)), *rows(1, range(4, 10), level=7))
    [problem] = found.results
    assert "sample 4" in problem and "twice" in problem


def test_extra_samples_are_counted_with_advice(line):
    found = line(BY_ID).send(*rows(1, range(13)), *rows(2))
    assert found.ids == ["1", "2"] and found.refused == {"late": 3} and 'resample = "index"' in found.details


@pytest.mark.parametrize("monitor", [BY_ID, VARYING])
def test_redelivery_of_whole_cycles_is_harmless(line, monitor):
    found = line(monitor).send(*rows(1), *rows(2), *rows(3, range(5)))
    found.restart()
    found.send(*rows(1, range(4, 10)), *rows(2), *rows(3), *rows(4)).finish()
    assert found.results == [curve(1), curve(2), curve(3), curve(4)]


def test_an_id_in_use_again_is_a_new_cycle(line):
    restarted = line(BY_ID).send(*rows(1), *rows(2), *rows(1, [0]), *rows(1, range(1, 10), level=5))
    assert restarted.ids == ["1", "2", "1"]
    wrapped = line(BY_ID).send(*(row for cycle in [*range(40), *range(40)] for row in rows(cycle)))
    assert len(wrapped.ids) == 80 and not wrapped.refused


def test_an_aborted_cycle_is_reported_and_the_next_is_whole(line):
    found = line(BY_INDEX).send(*rows(1, range(3)), *rows(1, [0]), *rows(1, range(1, 10), level=2))
    assert "lacks 7 of 10" in found.results[0] and found.results[1] == [[100, *curve(2)[0][1:]]]


def test_a_cycle_that_stops_gets_its_verdict_after_the_timeout(line):
    found = line(BY_ID).send(*rows(1, range(4)))
    assert found.wait(25).results == [] and "lacks 6" in found.wait(25).results[0]


def test_cycles_of_varying_length_keep_it(line):
    assert line(VARYING).send(*rows(1, range(7)), *rows(2, range(30))).finish().results == [
        curve(1, 7),
        curve(2, 30),
    ]
    assert "a lacks 4 samples" in line(VARYING).send(*rows(1, range(5, 30))).finish().results[0]


def test_a_pause_realigns_counting(line):
    found = line('sensors = ["a"]\nsamples = 10').send(*rows(1, range(4))).wait(60).send(*rows(2))
    assert "a has 4 samples" in found.results[0] and found.results[1] == curve(2)


def test_sequence_numbers_report_a_gap_and_keep_the_count_in_step(line):
    readings = [row | {"n": 100 + at} for at, row in enumerate(rows(1) + rows(2) + rows(3))]
    found = line('sensors = ["a"]\nsamples = 10', 'sequence = "n"')
    found.send(*readings[:4], *readings[5:12], *readings[10:12], *readings[17:])
    first, invalid, last = found.results
    assert (first, last) == (curve(1), curve(3)) and "a lacks 5" in invalid and "2 and 6" in invalid
    assert found.refused == {"lost": 6, "late": 2} and "jumps from 103 to 105" in found.details


@pytest.mark.parametrize("wrapped", [[65534, 65535, 0, 1, 2], [40, 41, 1, 2, 3], [200, 201, 3, 4, 5]])
def test_a_sequence_that_wraps_or_restarts_loses_nothing(line, wrapped):
    found = line('sensors = ["a"]\nsamples = 5', 'sequence = "n"').send(
        *({"n": n, "a": a} for a, n in enumerate(wrapped))
    )
    assert found.results == [[[0, 1, 2, 3, 4]]] and not found.refused


def test_a_gate(line):
    found = line(GATE).send(*({"on": on == "1", "a": at} for at, on in enumerate("110011101111001")))
    assert "had begun" in found.results[0] and found.results[1:] == [[[4, 5, 6]], [[8, 9, 10, 11]]]
    assert "gate was on" in found.wait(60).results[3]


def test_a_gate_on_a_topic_of_its_own(line):
    found = line(GATE + '\nlong = { name = "$topic" }', 'format = "number"')
    for topic, payload in [
        ("on", "off"),
        ("a", "9"),
        ("on", "on"),
        ("a", "1"),
        ("a", "2"),
        ("a", "3"),
        ("on", "0"),
    ]:
        found.send(payload, topic=topic)
    assert found.results == [[[1, 2, 3]]]


def test_a_trigger_keeps_the_samples_before_it_and_waits_to_be_armed(line):
    values = [20, 21, 0, 1, 2, 11, 12, 13, 14, 15, 3, 16, 17, 4, 5, 18]
    found = line(TRIGGER).send(*({"a": a} for a in values)).finish()
    *whole, problem = found.results
    assert whole == [[[1, 2, 11, 12, 13]], [[15, 3, 16, 17, 4]]] and "2 samples" in problem


def test_an_idle_gap_by_the_readings_time_or_by_arrival(line):
    monitor = 'sensors = ["a"]\ncycle = { by = "gap", gap = 2 }'
    timed = line(monitor.replace(" }", ', time = "t" }')).send(
        *({"t": t, "a": t} for t in (0, 2, 1, 2, 9, 10, 11, 20))
    )
    assert timed.results == [[[0, 1, 2]], [[9, 10, 11]]]
    arriving = line(monitor)
    for t in (0, 1, 2, 9, 10, 11):
        arriving.send({"a": t}, arrived=t)
    assert arriving.wait(2).results == timed.results


def test_resampling_by_time_evens_out_jitter_and_refuses_a_hole(line):
    monitor = 'sensors = ["a"]\nresample = "time"\ncycle = { by = "message", time = "t", time_unit = "ms" }'
    found = line(monitor).send(*({"t": t, "a": t} for t in ([0, 11, 19, 30, 40], [0, 10, 20, 90, 100, 110])))
    whole, invalid = found.results
    assert whole == [[0, 10, 20, 30, 40]] and "a lacks 6" in invalid and "0.02 s" in invalid
    assert found.cycles[0].curves.duration == 0.04


def test_a_clock_with_whole_seconds(line):
    monitor = 'sensors = ["a"]\nresample = "time"\ncycle = { by = "message", time = "t" }'
    assert line(monitor).send({"t": [5, 5, 6, 6, 7, 7], "a": [1, 1, 2, 3, 4, 4]}).results == [
        [[1, 1, 2, 3, 4, 4]]
    ]


@pytest.mark.parametrize("direction", [1, -1])
def test_force_over_distance_is_the_same_at_any_speed(line, direction):
    found = line('sensors = ["a"]\nsamples = 5\nresample = "x"\ncycle = { by = "message" }')
    for stroke in ([0, 1, 2, 3, 4, 5, 6, 7, 8, 4, 0], [0, 0, 0.5, 3, 8]):
        found.send({"x": [direction * x for x in stroke], "a": [10 * x for x in stroke]})
    assert found.results == [[[0, 20, 40, 60, 80]]] * 2 and found.cycles[0].curves.duration == 8
    assert found.send({"x": [1, 1, 1], "a": [1, 2, 3]}).results[2] == "x does not move"


def test_a_fixed_range_of_distance(line):
    found = line('sensors = ["a"]\nresample = "x"\nresample_range = [2, 6]\ncycle = { by = "message" }')
    assert found.send({"x": [0, 4, 8], "a": [0, 40, 80]}).results == [[[20, 40, 60]]]


MONITORS = [
    BY_ID,
    BY_INDEX,
    VARYING,
    GATE,
    TRIGGER,
    'sensors = ["a"]',
    'sensors = ["a"]\ncycle = { by = "gap", gap = 3, time = "i" }',
]


@given(
    monitor=st.sampled_from(MONITORS),
    mishaps=st.lists(
        st.sampled_from([*"." * 12, "drop", "again", "swap", "blank", "old"]), min_size=60, max_size=60
    ),
    cuts=st.sets(st.integers(1, 70)),
)
def test_neither_batching_nor_restarts_change_a_cycle(line, monitor, mishaps, cuts):
    clean, readings = [row for cycle in range(6) for row in rows(cycle)], []
    for row, mishap in zip(clean, mishaps, strict=True):
        row = row | {"a": row["a"] % 17, "on": row["i"] > 2}
        others = {
            "drop": [],
            "again": [row, row],
            "blank": [row | {"a": None}],
            "old": [row, *readings[-14:-13]],
        }
        readings += others.get(mishap, [row])
        if mishap == "swap":
            readings[-2:] = readings[-2:][::-1]
    whole, pieces = line(monitor).send(*readings).finish(), line(monitor)
    for start, end in zip([0, *sorted(cuts)], [*sorted(cuts), None], strict=True):
        pieces.send(*readings[start:end]).restart()
    assert (pieces.finish().ids, pieces.results) == (whole.ids, whole.results)
