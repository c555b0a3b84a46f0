"""The cells of Excel, Parquet and TDMS files keep their types, whatever the keys for text say."""

import io
import json
from decimal import Decimal

import nptdms
import numpy as np
import pyarrow
import pytest

from epagent.cli import main
from epagent.plugin import unpack
from tests.support.packing import parquet, tdms, workbook

CSV = 'format = "csv"\n'
BY_PART = 'cycle = { by = "id", field = "part" }\nrecipe = "recipe"'
BY_TIME = 'resample = "time"\nsamples = 5\ncycle = { by = "message", time = "$time" }'
WHOLE = 'cycle = { by = "message" }'
AB = [[1.125, 2.5, 300.125], [4, 5, 6]]
PACKERS = {
    "xlsx": lambda columns: workbook({"Data": [list(columns), *zip(*columns.values(), strict=True)]}),
    "parquet": parquet,
    "tdms": tdms,
}


def typed(file):
    (member,) = unpack(io.BytesIO(file), "f", typed=True).members
    return member.data


def trickle(found, file):
    data = typed(file)
    for at in range(0, len(data), 3):
        found.stream(data[at : at + 3]).restart()
    return found.read(b"")


def waveforms(**channels):
    """Each channel is its values and its properties."""
    file = io.BytesIO()
    with nptdms.TdmsWriter(file) as writer:
        writer.write_segment(
            [nptdms.ChannelObject("run", name, np.array(v), about) for name, (v, about) in channels.items()]
        )
    return file.getvalue()


@pytest.mark.parametrize("kind", PACKERS)
@pytest.mark.parametrize(
    "keys",
    [
        CSV,
        CSV + 'decimal = ","\ndelimiter = ";"\nencoding = "cp1251"',
        CSV + 'encoding = "utf-16"\nterminator = "]"',
        'format = "json"',
    ],
)
@pytest.mark.parametrize("part", ["#17", 'Größe "7",\n8', "01\x1d21"])
def test_values_and_labels_arrive_as_they_were_saved(line, kind, keys, part):
    part = part.replace("\x1d", "") if kind == "xlsx" else part  # which Excel cannot hold
    file = PACKERS[kind]({"part": [part] * 3, "recipe": [4.125] * 3, "a": AB[0], "b": AB[1]})
    for found in (trickle(line(BY_PART, keys), file), line(BY_PART, keys).send(typed(file))):
        assert (found.results, found.ids, found.cycles[0].recipe, found.details) == (
            [AB],
            [part],
            "4.125",
            "",
        )


@pytest.mark.parametrize(
    ("cell", "kind", "label"),
    [
        (b"A1", pyarrow.binary(), "A1"),
        (b"A1\0\0", pyarrow.binary(4), "A1"),
        (b"\xff\x01", pyarrow.binary(), "ff01"),
        (4.1, pyarrow.float32(), "4.1"),
        (2**64 - 1, pyarrow.uint64(), str(2**64 - 1)),
        (Decimal("4.10"), pyarrow.decimal128(5, 2), "4.10"),
        ("007", pyarrow.string(), "007"),
        ("Offset", pyarrow.string(), "Offset"),
    ],
)
def test_a_parquet_id_of_any_type(line, cell, kind, label):
    file = parquet({"part": pyarrow.array([cell] * 3, kind), "a": AB[0], "b": AB[1]})
    assert line(BY_PART, CSV).read(typed(file)).ids == [label]


def test_nanoseconds_are_kept_and_cost_no_other_column(line):
    fine = pyarrow.array([1, 1001, 2001], pyarrow.duration("ns"))
    others = {
        "in": pyarrow.StructArray.from_arrays([fine], ["t"]),
        "at": fine.cast("int64").cast("timestamp[ns]"),
    }
    file = parquet({"t": fine, "a": AB[0], "b": AB[1], **others})
    found = line('resample = "time"\ncycle = { by = "message", time = "t" }', CSV).read(typed(file))
    assert found.results == [AB] and found.cycles[0].curves.duration == pytest.approx(2e-6)


def test_a_sheet_has_a_layout_and_only_its_text_has_a_decimal_comma(line):
    above = [["Report"], ["recipe", 4.125], [], ["t", "part", "a", "b"], ["Gain", None, 2, 2]]
    rows = [[0, 7, 1.125, "4,0"], ["mark", 7, 2.5, "5,0"], [2, 7, 300.125, 6], ["Max", None, 300.125, 6]]
    found = trickle(line(BY_PART, CSV), workbook({"Data": above + rows}))
    assert (found.results, found.cycles[0].recipe, found.details) == ([AB], "4.125", "")


@pytest.mark.parametrize(
    ("keys", "pack"),
    [
        ("curves = { a = [1, 3], b = [4, 6] }", lambda: workbook({"Data": [AB[0] + AB[1]]})),
        ("curves = { a = [1, 1], b = [2, 2] }", lambda: parquet({"a": AB[:1], "b": AB[1:]})),
        ("blocks = true", lambda: workbook({"Data": [["a"], *enumerate(AB[0]), ["b"], *enumerate(AB[1])]})),
        (
            'columns = ["a", "b"]\nskip_lines = 1',
            lambda: workbook({"Data": [[9, 9], *zip(*AB, strict=True)]}),
        ),
        ('columns = ["a", "b"]\nskip_lines = 1', lambda: parquet({"x": AB[0], "y": AB[1]})),
    ],
)
def test_the_keys_for_a_layout_apply(line, keys, pack):
    found = trickle(line(WHOLE, f'{CSV}decimal = ","\n{keys}'), pack())
    assert (found.results, found.details) == ([AB], "")


def test_missing_columns_are_named_and_their_rows_counted(line):
    found = line("", CSV).read(typed(parquet({"x": [1, 2]})))
    assert found.refused == {"no_header": 2} and "the columns are ['x']" in found.details


FAST = [0.0, 1, 2, 3, 4], {"wf_increment": 0.001}


@pytest.mark.parametrize(
    ("slow", "expected"),
    [
        (([0.0, 20, 40], {"wf_increment": 0.002}), [0, 10, 20, 30, 40]),
        (([-20.0, 0, 20, 40], {"wf_increment": 0.002, "wf_start_offset": -0.002}), None),
    ],
)
def test_channels_of_different_rates_meet_at_their_times(line, slow, expected):
    file = waveforms(a=FAST, b=slow)
    rows = [json.loads(row) for row in typed(file).splitlines()[1:]]
    assert all(b is None or b == pytest.approx(10_000 * t) for _, b, t in rows)
    assert all(a is None or a == pytest.approx(1000 * t) for a, _, t in rows)
    assert not expected or line(BY_TIME, CSV).read(typed(file)).results == [[FAST[0], expected]]


def test_a_faster_channel_that_nobody_watches_changes_nothing(line):
    slow = {"wf_increment": 0.002}
    file = waveforms(c=FAST, a=(AB[0], slow), b=(AB[1], slow), part=([7, 7, 7], {"wf_increment": 1.0}))
    found = line(BY_PART, CSV).read(typed(file))
    assert (found.results, found.ids, found.details) == ([AB], ["7"], "")


def test_channels_of_different_lengths_and_no_times_are_not_paired(line):
    found = line("", CSV).read(typed(tdms({"a": [1, 2, 3, 4, 5, 6], "b": [1, 3, 5]})))
    assert not found.results and "'b' has 3" in found.details and "'a' has 6" in found.details
    assert line("", CSV).read(typed(tdms({"a": AB[0], "b": AB[1], "c": range(9)}))).results == [AB]


def test_init_proposes_to_read_two_rates_by_time(tmp_path):
    rng, data = np.random.default_rng(0), tmp_path / "data"
    data.mkdir()
    for number in range(8):
        force = np.sin(np.linspace(0, 3, 81)) + rng.normal(0, 0.01, 81)
        travel = np.linspace(0, 3, 21) ** 2 % 5 + rng.normal(0, 0.01, 21)
        file = waveforms(force=(force, {"wf_increment": 0.001}), travel=(travel, {"wf_increment": 0.004}))
        (data / f"{number}.tdms").write_bytes(file)
    config, baseline = str(tmp_path / "c.toml"), tmp_path / "b.json"
    assert main(["init", str(data), "-o", config]) == 0
    assert main(["learn", "-c", config, str(data), "-o", str(baseline)]) == 0
    values = np.array(json.loads(baseline.read_text())["cycles"][-1]["values"])
    moments = np.linspace(0, 1, len(values))
    assert values[:, 1] == pytest.approx(np.interp(moments, np.linspace(0, 1, 21), travel), abs=1e-6)


def test_a_program_that_unpacks_a_table_still_gets_csv():
    assert unpack(io.BytesIO(tdms({"a": [1.125], "b": [2]})), "f").members == [
        ("f", b"a,b\n(N),(N)\n1.1250,2\n")
    ]
