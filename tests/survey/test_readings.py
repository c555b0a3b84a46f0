import numpy as np
import pytest

from epagent.survey.proposal import Hints, Undecided
from epagent.survey.search import survey
from tests.survey import recordings
from tests.survey.recordings import KINDS, Plant, are_same, files, lines


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_invented_recordings_are_cut_into_their_cycles(kind):
    for seed in range(3):
        plant = Plant(seed)
        reading = survey(kind(plant), plant.hints)
        assert are_same(reading.cycles, plant.cycles), (seed, reading.summary)


def test_two_readings_are_both_offered_and_each_flag_decides():
    plant = Plant(1)
    plant.make()
    rows = [
        {"part": row // plant.length, "job": (row + 5) // plant.length, **v}
        for row, (*_, v) in enumerate(plant.samples())
    ]
    sample = files([plant.table(rows)])
    with pytest.raises(Undecided, match="--cycle part") as question:
        survey(sample)
    assert {reading.flags for reading in question.value.proposals} == {
        ("--cycle", "part"),
        ("--cycle", "job"),
    }
    assert are_same(survey(sample, Hints(cycle="Part")).cycles, plant.cycles)


def test_it_says_what_it_left_out_and_takes_units_from_the_file():
    plant = Plant(2)
    rows = [
        {
            "t": round(t, 3),
            "row": row,
            "part": n,
            "F [kN]": v[plant.names[0]],
            "limit": 9.5,
            "rpm": 100.5 + n % 2,
        }
        for row, (n, _, t, v) in enumerate(plant.samples())
    ]
    sample = files([plant.table(rows)])
    reading = survey(sample)
    assert reading.units == {"F [kN]": "kN"}
    assert reading.left_out == {
        "t": "a time",
        "row": "a counter",
        "limit": "never changes",
        "rpm": "stays the same within a cycle",
    }
    assert survey(sample, Hints(sensors=("F", "rpm"))).monitor["sensors"] == ["F [kN]", "rpm"]
    with pytest.raises(Undecided, match="did you mean 'rpm'"):
        survey(sample, Hints(sensors=("rmp",)))


def test_a_recording_that_starts_inside_a_cycle_learns_no_piece():
    plant = Plant(3)
    plant.make()
    rows = [{"part": n, **values} for n, _, _, values in plant.samples()]
    assert are_same(survey(files([plant.table(rows[4:-3])])).cycles, plant.cycles[1:-1])


def test_a_reading_of_bad_quality_is_never_a_zero():
    plant = Plant(4)
    plant.make(fewest=2)
    records = [
        {"part": n} | {name: {"value": v, "quality": "Good"} for name, v in values.items()}
        for n, _, _, values in plant.samples()
    ]
    records[5][plant.names[0]] = {"value": 0, "quality": "Bad"}
    assert min(cycle[:, 0].min() for cycle in survey(lines(records)).cycles) > 10


def test_it_asks_where_nothing_marks_a_cycle_or_hexadecimal_holds_several_values():
    plant = Plant(5)
    with pytest.raises(Undecided, match="Give --samples") as question:
        survey(files([plant.table([values for *_, values in plant.samples()])]))
    assert not question.value.proposals
    packed = lines({"pd": f"{37 * n:04X}00FF{91 * n:04X}"} for n in range(100))
    with pytest.raises(Undecided, match="give their digits"):
        survey(packed, Hints(samples=10))


def test_two_machines_in_one_log_are_not_read_as_one():
    plant = Plant(7)
    rows = [
        {"time": t, "press": name, "F": n + at % 7 / 3, "s": at % 5 / 7}
        for n, at, t, _ in plant.samples()
        for name in "AB"
    ]
    with pytest.raises(Undecided, match="values of press take turns"):
        survey(files([plant.table(rows)]))


def test_damaged_samples_get_a_reading_or_a_question():
    noise, outcomes = np.random.default_rng(0), set()
    for kind in KINDS:
        sample = kind(Plant(6))[:12]
        for _ in range(3):
            data = bytearray(sample[0].data[: noise.integers(1, 3000)])
            for at in noise.integers(0, len(data), 4):
                data[at] = noise.choice(list(b'\n,;"{}[]0-e. '))
            damaged = recordings.Message(bytes(data), sample[0].origin, sample[0].stream, sample[0].ending)
            try:
                outcomes.add(bool(survey([damaged, *sample[1:]]).cycles))
            except Undecided:
                outcomes.add(None)
    assert outcomes == {True, None}
