"""Writes CSV for downloads and for `epagent history`, in which no cell can act as a formula."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from urllib.parse import quote

from epagent.store.records import Action
from epagent.web.api.payloads import AnsweredVerdict
from epagent.web.filters import BadParameter

# Without it Excel reads UTF-8 as the local code page. Many programs would take it for part of the first
# heading, so it is written only on request.
BYTE_ORDER_MARK = "\ufeff"
_VERDICT_COLUMNS = (
    "time",
    "monitor",
    "cycle",
    "recipe",
    "result",
    "score",
    "reason",
    "id",
    "notice",
    "fault",
)
_ANSWER_COLUMNS = ("answer", "answered_fault", "answered_by", "answered_at")
_ANSWER_WORDS = {"accept": "good", "reject": "bad", "dismiss": "dismissed"}
_ACTION_COLUMNS = ("time", "origin", "command", "monitor", "ok", "message")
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


def verdict_lines(verdicts: Iterable[AnsweredVerdict], limits: Sequence[str] = ()) -> Iterator[str]:
    """Yields the heading and a line for each verdict. Each of `limits` adds a column of measured values.

    The answer comes last, so that programs which count columns keep working.
    """
    yield _line([*_VERDICT_COLUMNS, *(f"limit {name}" for name in limits), *_ANSWER_COLUMNS])
    cells_of, no_answer = attrgetter(*_VERDICT_COLUMNS), [None] * len(_ANSWER_COLUMNS)
    for verdict in verdicts:
        measured, answer = verdict.measured or {}, verdict.answer
        answered = (_ANSWER_WORDS[answer.kind], answer.name, answer.by, answer.time) if answer else no_answer
        yield _line([*cells_of(verdict), *map(measured.get, limits), *answered])


def action_lines(actions: Iterable[Action]) -> Iterator[str]:
    yield _line(_ACTION_COLUMNS)
    yield from map(_line, map(attrgetter(*_ACTION_COLUMNS), actions))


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
