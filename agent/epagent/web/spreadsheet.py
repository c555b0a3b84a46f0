"""CSV in which no cell can act as a formula."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence

import msgspec

VERDICT_COLUMNS = ("time", "monitor", "cycle", "recipe", "result", "score", "reason", "id", "notice", "fault")
ACTION_COLUMNS = ("time", "origin", "command", "monitor", "ok", "message")
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def as_text(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    text = " ".join(cell.split())  # a line break or a tab could begin a new cell
    # Where the semicolon is the delimiter, what follows one begins a cell too.
    return ";".join(
        f"'{part}" if part.lstrip(' "').startswith(_FORMULA_STARTS) else part for part in text.split(";")
    )


def csv_lines(columns: Sequence[str], records: Iterable[bytes], limits: Sequence[str] = ()) -> Iterator[str]:
    """From records in JSON. Those that an earlier release stored lack the later columns.

    Each of the fixed `limits` gets a column for its measured value.
    """
    yield _line([*columns, *(f"limit {name}" for name in limits)])
    for record in map(msgspec.json.decode, records):
        yield _line([*map(record.get, columns), *map(record.get("measured", {}).get, limits)])


def _line(cells: Iterable[object]) -> str:
    csv.writer(line := io.StringIO()).writerow(map(as_text, cells))
    return line.getvalue()
