"""A line that begins with # is read the same way wherever in a file it stands."""

import pytest

from epagent.ingest.format_settings import Format
from epagent.ingest.formats.decoder import Decoder
from epagent.ingest.message import Message

ROWS = 1000
EARLY_AND_LATE = pytest.mark.parametrize("at", [5, 900])  # late rows are read a block at a time


def travels_with(line, at):
    rows = ["1.5;2.5"] * ROWS
    rows.insert(at, line)
    data = "\n".join(["force;travel", *rows, ""]).encode()
    decoder = Decoder(Format(format="csv"), ["travel", "force"], [], lambda *why: pytest.fail(str(why)))
    tables = decoder.decode([Message(data, "log.csv", "log.csv", "end")])
    return [cell for table in tables for cell in table.cells("travel")]


@EARLY_AND_LATE
@pytest.mark.parametrize("line", ["#1.5;99", "# limit;99", "#Name;99"])
def test_a_comment_is_no_reading(line, at):
    assert travels_with(line, at) == ["2.5"] * ROWS


@EARLY_AND_LATE
@pytest.mark.parametrize("error", ["#N/A", "#NV", "#DIV/0!", "#WERT!", "#NAME?"])
def test_a_row_that_begins_with_a_spreadsheets_error_keeps_its_place(error, at):
    assert travels_with(f"{error};99", at) == ["2.5"] * at + ["99"] + ["2.5"] * (ROWS - at)
