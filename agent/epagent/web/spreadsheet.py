"""Writes CSV for downloads and for `epagent history`, in which no cell can act as a formula."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from urllib.parse import quote

from epagent.plugin.outputs import CycleVerdict
from epagent.store.records import Action
from epagent.web.filters import BadParameter

# Without it Excel reads UTF-8 as the local code page. Many programs would take it for part of the first
# heading, so it is written only on request.
BYTE_ORDER_MARK = "\ufeff"
VERDICT_COLUMNS = ("time", "monitor", "cycle", "recipe", "result", "score", "reason", "id", "notice", "fault")
ACTION_COLUMNS = ("time", "origin", "command", "monitor", "ok", "message")
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")
_NAME_LENGTH = 80


def as_text(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    text = " ".join(cell.split())  # a line break or a tab could begin a new cell
    # Where the semicolon is the delimiter, what follows one begins a cell too.
    return ";".join(
        f"'{part}" if part.lstrip(' "').startswith(_FORMULA_STARTS) else part for part in text.split(";")
    )


def csv_lines(
    columns: Sequence[str], records: Iterable[CycleVerdict | Action], limits: Sequence[str] = ()
) -> Iterator[str]:
    """Yields the heading and a line for each record. Each of `limits` adds a column of measured values."""
    yield _line([*columns, *(f"limit {name}" for name in limits)])
    cells_of = attrgetter(*columns)
    for record in records:
        measured = getattr(record, "measured", None) or {}
        yield _line([*cells_of(record), *map(measured.get, limits)])


def columns_as_csv(headings: Sequence[str], columns: Sequence[Sequence[float]]) -> str:
    csv.writer(numbers := io.StringIO()).writerows(zip(*columns, strict=True))
    return _line(headings) + numbers.getvalue()


def take_excel_option(pairs: Iterable[tuple[str, str]]) -> tuple[list[tuple[str, str]], str]:
    """Returns a download's parameters without `excel`, and the text that the file must start with."""
    others, start = [], ""
    for key, text in pairs:
        if key != "excel":
            others.append((key, text))
        elif text == "1":
            start = BYTE_ORDER_MARK
        elif text not in ("", "0"):
            raise BadParameter(key, "it must be 0 or 1")
    return others, start


def download_headers(name: str) -> dict[str, str]:
    """Returns the headers for NAME.csv. The name may be a part's id, so unusual characters are replaced."""
    name = re.sub(r"[^\w.-]+", "_", name).lstrip(".-")[:_NAME_LENGTH]
    plain = re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)
    return {
        "Content-Type": "text/csv; charset=utf-8",
        "Content-Disposition": f"attachment; filename=\"{plain}.csv\"; filename*=UTF-8''{quote(name)}.csv",
    }


def _line(cells: Iterable[object]) -> str:
    csv.writer(line := io.StringIO()).writerow(map(as_text, cells))
    return line.getvalue()
