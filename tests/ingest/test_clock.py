"""A machine's clock wraps, restarts or jumps: no piece passes for a cycle, however the readings arrive."""

import json
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest

from epagent.plugin import Message

STEP, REST, LENGTH, CYCLES, HIT = 100, 10_000, 20, 7, 4  # milliseconds, and the cycle that the jump hits
UNIX = 1_900_000_000_000
TIME = 'time = "t", time_unit = "ms"'
VARYING = 'sensors = ["a"]\nsamples = 0\nresample = "index"\n'
FIXED = f'sensors = ["a"]\nsamples = {LENGTH}\n'
CUTTERS = {
    "gap": VARYING + f'cycle = {{ by = "gap", gap = 2, {TIME} }}',
    "gap by time": VARYING.replace("index", "time") + f'cycle = {{ by = "gap", gap = 2, {TIME} }}',
    "gap, fixed": FIXED + f'cycle = {{ by = "gap", gap = 2, {TIME} }}',
    "count": FIXED + f'cycle = {{ by = "count", {TIME} }}',
    "id": VARYING + f'cycle = {{ by = "id", field = "c", {TIME} }}',
    "id, fixed": FIXED + f'cycle = {{ by = "id", field = "c", {TIME} }}',
    "gate": VARYING + f'cycle = {{ by = "gate", field = "on", {TIME} }}',
    "trigger": FIXED + f'cycle = {{ by = "trigger", field = "on", above = 0.5, {TIME} }}',
}
# What the clock shows at the first reading after the jump, and what it would have shown.
JUMPS = {
    "a 32-bit wrap": (0, 2**32),
    "a signed wrap": (-(2**31), 2**31),
    "a restart": (0, 5_000_000),
    "a restart soon after the last": (3_000, 55_000),
    "a date that is lost": (0, UNIX),
    "a date that is found": (UNIX, 900_000),
    "five minutes back": (UNIX - 300_000, UNIX),
    "half a minute back": (UNIX - 30_000, UNIX),
    "a second back": (UNIX - 1_050, UNIX),
    "three steps back": (UNIX - 3 * STEP, UNIX),
    "half a minute on": (UNIX + 30_000, UNIX),
    "a day on": (UNIX + 86_400_000, UNIX),
}


def record(cutter, lengths, jump, at):
    """The readings, and each cycle's values. The clock jumps before sample `at` of the cycle that it hits."""
    readings, cycles, now = [], [], 0
    for number, length in enumerate(lengths):
        cycles.append([100.0 * number + sample for sample in range(length)])
        idle = [{"on": 0}] * (cutter in ("gate", "trigger"))
        for sample, reading in enumerate(idle + [{"on": 1, "a": a} for a in cycles[-1]] + idle, -len(idle)):
            if (number, sample) == (HIT, at):
                first_after = len(readings)
            readings.append({"c": number, "a": -1, **reading, "t": now})
            now += STEP
        now += REST
    shown, due = jump
    moment = readings[first_after]["t"]
    for place, reading in enumerate(readings):
        reading["t"] += (due if place < first_after else shown) - moment
    return readings, cycles


def live(fed, readings):
    """With so long a silence between cycles that each is closed by its timeout."""
    for before, reading in zip([readings[0], *readings], readings, strict=False):
        if before["c"] != reading["c"]:
            fed.wait(60).restart()
        fed.send(reading)
    return fed.finish()


def backlog(fed, readings):
    """As an MQTT source delivers the packets of one read: separate messages with one time of arrival."""
    return fed.send(*readings, arrived=5.0).finish()


def in_lists(fed, readings, size):
    for start in range(0, len(readings), size):
        fed.send(readings[start : start + size]).restart()
    return fed.finish()


def judged(fed):
    """The values of each cycle that would be judged."""
    return [[round(value, 3) for value in result[0]] for result in fed.results if not isinstance(result, str)]


def without_the_hit(cycles):
    return cycles[:HIT] + cycles[HIT + 1 :]


@pytest.mark.parametrize("cutter", CUTTERS)
def test_a_jump_spoils_at_most_its_own_cycle_at_any_pace(line, cutter):
    keys = CUTTERS[cutter]
    for number, (name, jump) in enumerate(JUMPS.items()):
        at = (10, 1, 19, 6, 18)[(number + len(cutter)) % 5]
        readings, cycles = record(cutter, [LENGTH] * CYCLES, jump, at)
        paced = live(line(keys), readings)
        assert judged(paced) in (cycles, without_the_hit(cycles)), name
        assert len(paced.cycles) >= CYCLES and not paced.refused, name
        assert judged(paced) == cycles or "wrap" not in name
        for other in (backlog(line(keys), readings), in_lists(line(keys), readings, (7, 1000)[number % 2])):
            assert (other.ids, other.results) == (paced.ids, paced.results), name


@pytest.mark.parametrize("cutter", ["gap", "count", "id"])
def test_a_jump_between_cycles_spoils_none(line, cutter):
    for name, jump in JUMPS.items():
        readings, cycles = record(cutter, [LENGTH] * CYCLES, jump, 0)
        assert judged(backlog(line(CUTTERS[cutter]), readings)) == cycles, name
        assert judged(in_lists(line(CUTTERS[cutter]), readings, 1000)) == cycles, name


@pytest.mark.parametrize("jump", ["a restart", "a day on"])
@pytest.mark.parametrize("at", [2, 21])
def test_a_piece_that_is_as_long_as_other_cycles_is_not_judged(line, jump, at):
    readings, cycles = record("gap", [19, 22, 20, 21, 23, 19, 20], JUMPS[jump], at)
    for deliver in (live, backlog):
        assert judged(deliver(line(CUTTERS["gap"]), readings)) == without_the_hit(cycles)


@pytest.mark.parametrize("cutter", ["gap", "count"])
@pytest.mark.parametrize("lost", [3, LENGTH])
def test_a_device_that_restarts_and_loses_readings_shifts_no_later_cycle(line, cutter, lost):
    readings, cycles = record(cutter, [LENGTH] * CYCLES, JUMPS["a restart"], 8)
    readings = [each for each in readings if not 8 <= each["a"] - 100 * HIT < 8 + lost]
    assert judged(backlog(line(CUTTERS[cutter]), readings)) == without_the_hit(cycles)


@pytest.mark.parametrize("cutter", ["gap", "count"])
def test_a_16_bit_counter_of_milliseconds_costs_no_cycle(line, cutter):
    readings, cycles = record(cutter, [LENGTH] * 40, (4 * 12_000 + 5_000,) * 2, 0)
    readings = [each | {"t": each["t"] % 2**16} for each in readings]
    assert any(a["c"] == b["c"] and a["t"] > b["t"] for a, b in pairwise(readings))
    assert judged(backlog(line(CUTTERS[cutter]), readings)) == cycles


def test_counting_goes_on_over_a_restart_if_the_machine_never_rests(line):
    readings = [{"a": at, "t": STEP * (at + 5000 if at < 50 else at - 50)} for at in range(100)]
    assert judged(backlog(line(CUTTERS["count"]), readings)) == [
        list(range(first, first + LENGTH)) for first in range(0, 100, LENGTH)
    ]


def test_a_machine_that_slows_down_after_an_invalid_cycle_is_judged_again(line):
    readings, _ = record("count", [LENGTH] * CYCLES, (UNIX, UNIX), 0)
    slow = [{"a": at, "t": readings[-1]["t"] + 5000 * at} for at in range(1, 3 * LENGTH)]
    assert len(judged(backlog(line(CUTTERS["count"]), readings[:-1] + slow))) > CYCLES


@pytest.mark.parametrize("grouped", [False, True])
def test_a_list_of_tags_is_not_sorted_across_a_jump(line, grouped):
    readings, cycles = record("gate", [LENGTH] * CYCLES, JUMPS["a date that is lost"], 10)
    tags = [{"n": name, "v": each[name], "t": each["t"]} for each in readings for name in ("a", "on")]
    fed = line(CUTTERS["gate"] + '\nlong = { name = "n", value = "v" }')
    fed.send(sorted(tags, key=lambda tag: tag["n"]) if grouped else tags)
    assert judged(fed) == without_the_hit(cycles)


def test_short_cycles_are_still_judged(line):
    """One that was broken off, and a lasting fault that halves each; also where time starts with a cycle."""
    lengths = [LENGTH] * 4 + [9] + [LENGTH] * 2 + [10] * 6
    readings, cycles = record("gap", lengths, (UNIX, UNIX), 0)
    assert judged(backlog(line(CUTTERS["gap"]), readings)) == cycles
    from_zero = [each | {"t": each["a"] % 100 * 500} for each in readings]
    assert judged(backlog(line(CUTTERS["gap"]), from_zero)) == cycles
    irregular = [each | {"t": each["t"] + 3 ** each["c"] * 1000} for each in readings]
    assert cycles[-1] in judged(backlog(line(CUTTERS["gap"]), irregular))


def test_readings_that_are_only_out_of_order_are_sorted(line):
    orders = [[1, 0, *range(2, 20)], [*range(4), *range(12, 20), *range(4, 12)], [*range(13, 20), *range(13)]]
    for order in [*orders, range(19, -1, -1)]:
        fed = line(CUTTERS["id"]).send(*({"c": 1, "a": at, "t": at * STEP} for at in order))
        assert judged(fed.finish()) == [list(range(LENGTH))]


@pytest.mark.parametrize("jump", ["a day on", "a second back", "a 32-bit wrap"])
def test_a_jump_breaks_no_limit_on_the_duration(line, jump):
    limit = '\nlimits = [{ name = "time", type = "duration", low = 1.8, high = 2 }]'
    readings, _ = record("gate", [LENGTH] * CYCLES, JUMPS[jump], 10)
    fed = backlog(line(CUTTERS["gate"] + limit), readings)
    durations = [finding.value for cycle in fed.cycles for finding in cycle.findings]
    assert durations == pytest.approx([1.9] * (CYCLES if "wrap" in jump else CYCLES - 1))


@pytest.mark.parametrize(
    "write", [lambda t: t.isoformat(), lambda t: t.timestamp(), lambda t: str(t.replace(tzinfo=None))]
)
@pytest.mark.parametrize("before", [0, 1])
def test_a_pause_of_just_over_an_hour_is_no_summer_time(line, write, before):
    """Without a zone, only the length of an earlier cycle shows it."""
    night = datetime(2031, 1, 14, 1, 50, tzinfo=UTC)
    starts = [-30] * before + [0, 9 + 62]
    readings = [{"t": write(night + timedelta(minutes=s + at)), "a": at} for s in starts for at in range(10)]
    fed = line(VARYING + 'cycle = { by = "gap", gap = 300, time = "t" }').send(*readings).finish()
    has_zone = not isinstance(write(night), str) or "+" in write(night)
    assert judged(fed) == ([list(range(10))] * len(starts) if has_zone or before else [])


def test_the_pieces_raise_no_alarm(make_gateway):
    gateway = make_gateway(
        '[agent]\nname = "a"\nstate_dir = "state"\n[sources.arm]\ntype = "file"\npath = "*.in"\n'
        '[sinks.log]\ntype = "jsonl"\npath = "log"\n[monitors.m]\nsources = ["arm"]\nsensors = ["a"]\n'
        f'resample = "index"\nlearn = 13\ncycle = {{ by = "gap", gap = 2, {TIME} }}'
    )
    readings, _ = record("gap", [LENGTH] * 18, (UNIX, UNIX), 0)
    restart = readings[15 * LENGTH + 8]["t"]
    for at, each in enumerate(readings):
        each["a"] = (at % LENGTH) ** 2 + at * 7 % 11 / (10 if each["c"] < 13 else 30)
        each["t"] -= restart if each["t"] >= restart else 0
    gateway.deliver([Message(json.dumps(each).encode(), "t", arrived=5.0) for each in readings])
    gateway.wait(60)
    assert [verdict["result"] for verdict in gateway.verdicts[13:]] == [
        "ok",
        "ok",
        "invalid",
        "invalid",
        "ok",
        "ok",
    ]
