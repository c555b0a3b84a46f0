"""An odd id does not turn a reading into a property, and each row that is left out is counted."""

import msgspec
import pytest
import tomli

from epagent.ingest.cycles.rows import Run
from epagent.ingest.format_settings import Format
from epagent.ingest.intake import Intake
from epagent.ingest.settings import Layout
from epagent.plugin import Message

CSV = 'format = "csv"\n'
BY_PART = 'cycle = { by = "id", field = "part" }'
COUNTED = 'cycle = { by = "count" }'


def read(monitor, source, text, step):
    """The values of sensor a that reach the monitor, and the source's account."""
    keys = {"sources": ["s"], "sensors": ["a"], "samples": 3} | tomli.loads(monitor)
    layout, settings = msgspec.convert(keys, Layout), msgspec.convert(tomli.loads(source), Format)
    intake, data = Intake("s", settings, {"m": layout}, lambda *_: None), text.encode()
    pieces = [Message(data[at : at + step], "f", "f") for at in range(0, len(data), step)]
    items = list(intake.read([*pieces, Message(b"", "f", "f", "end")]))
    assert intake.counts.received == intake.counts.taken + sum(intake.counts.refused.values())
    return [v for _, run in items if isinstance(run, Run) for v in run.rows[:, 0].tolist()], intake.counts


@pytest.mark.parametrize("step", [3, 10_000])
@pytest.mark.parametrize("monitor", [BY_PART, COUNTED])
@pytest.mark.parametrize(
    "parts",
    [
        "1030 SAMPLE-1031 1032",
        "SAMPLE-1031 1032 1033",
        "1030 1031 SAMPLE-1032",
        "1030 SAMPLE-A SAMPLE-B 1033",
        "1030 Max 1032",
        "1030 1031 Type-B",
    ],
)
def test_a_part_with_a_name_like_a_property_is_a_part(monitor, parts, step):
    rows = [f"{part},{at},7\n" for at, part in enumerate(parts.split())]
    values, counts = read(monitor, CSV, "part,a,b\n" + "".join(rows), step)
    assert (values, counts.refused) == (list(range(len(rows))), {})


@pytest.mark.parametrize("after", ["", "part,a,b,c\n", "Offset,8,8,8\n"])
def test_any_word_can_be_an_id(line, after):
    found = line(f'sensors = ["a", "b", "c"]\nsamples = 1\n{BY_PART}', CSV)
    found.stream("part,a,b,c\n17,1,1,1\nTotal,2,2,2\n")
    assert found.ids == ["17", "Total"]  # without waiting for the next row
    assert found.read(after).ids[2:] == ["Offset"] * ("Offset" in after)


def test_a_spreadsheets_total_below_the_ids_is_no_part():
    values, counts = read(BY_PART, CSV, "part,time,a\n17,10:00:01,1\nTotal,,1\n", 100)
    assert (values, counts.refused) == ([1], {"skipped": 1})


def test_a_remark_that_looks_like_a_note_costs_no_row():
    text = "Program: 4\npart,a,remark\nA,1,\nB,2,Program: 5\n"
    assert read(f'{BY_PART}\nrecipe = "Program"', CSV, text, 100)[0] == [1, 2]


# The source's keys, the text, the values that are taken, and how many lines are skipped.
GUESSES = {
    "properties above": (CSV, "t,a\nGain,10\nOffset,0\n0,1\n1,2\n", [1, 2], 2),
    "properties and no rows": (CSV, "t,a\nUnit,N\nGain,10\nOffset,0\n", [], 2),
    "a total below": (CSV, "t,a\n0,1\n1,2\nTotal,3\n", [1, 2], 1),
    "the next segment's properties": (CSV, "t,a\n0,1\nSegment two\nSamples,1\nt,a\n0,2\n", [1, 2], 1),
    "rows above the header": (CSV, "Results\n7,7\n8,8\n9,9\nt,a\n0,1\n", [1], 3),
    "rows above a late header": (CSV, "7,7\n8,8\nt,a\n0,1\n", [1], 2),
    "a failed first row": (CSV, "t,a\n0,nan\n1,1\n", [1], 1),
    "a row that is commented out": (CSV, "t,a\n0,1\n#1,9\n# a remark\n2,2\n", [1, 2], 1),
    "other sections": (CSV + 'data_after = "Curve"', "Curve\nt,a\n0,1\nLimits\n0,9\n1,9\n", [1], 2),
    "text alone": (CSV, "Report\nOperator,Ann\nt,a\ns,N\n0,1\n\nt,a\n1,2\nEOF\n", [1, 2], 0),
    "curves": (CSV + "curves = { a = [1, 4] }", "0,1,2,3\n5,6,7,8\n#9,9,9,9\n", [5, 6, 7, 8], 2),
    "blocks": (CSV + "blocks = true", "0;9\n[a]\n0;1\n1;2\nMax;2\n[b]\n0;7\n", [1, 2], 2),
    "pairs": ('format = "keyvalue"', "# logger 2.1\na=1\n#a=9\n", [1], 1),
}


@pytest.mark.parametrize("step", [3, 10_000])
@pytest.mark.parametrize("guess", GUESSES)
def test_what_a_guess_skips_is_in_the_account(guess, step):
    source, text, taken, skipped = GUESSES[guess]
    values, counts = read(COUNTED, source, text, step)
    assert (values, counts.refused) == (taken, {"skipped": skipped} if skipped else {})


@pytest.mark.parametrize("remark", ["a is too high", "# a is too high", "# a, zeroed"])
def test_a_remark_that_names_a_sensor_is_no_header(remark):
    assert read(COUNTED, CSV, f"t,a\n0,1\n{remark}\n1,2\n", 100)[0] == [1, 2]


def test_a_row_is_counted_once_where_no_header_comes():
    _, counts = read(COUNTED, CSV, "x,y\n1,2\n3,4\n5,6\n", 100)
    assert counts.refused == {"no_header": 4}
