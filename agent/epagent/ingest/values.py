"""Reads numbers, times and labels as machines and spreadsheets write them."""

import math
import re
import unicodedata
from datetime import UTC, datetime
from typing import Final, Self

from epagent.ingest import capacity
from epagent.ingest.message import excerpt
from epagent.ingest.paths import MISSING

# In a row of readings, NaN means that a sensor was not in it, and BAD that its value was unusable.
BAD: Final = math.inf
DAY: Final = 86400.0

_SPACE = " \t\n\r"  # str.strip would also take some control characters, which may stand in a digit's place
_LONGEST = 400  # characters of a number
_SWITCH = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_PLAIN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?")
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<group>[.,' ])\d{3}(?:(?P=group)\d{3})*(?:(?!(?P=group))[.,]\d*)?"
)
_ACCOUNTING = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_WHOLE = re.compile(r"(\d+)[.,]0{1,2}")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,2}):(\d\d)(?::(\d\d))?(?:[.,:](\d+))?\s*(?:([ap])\.?m\b)?", re.IGNORECASE
)
_PER_SECOND = {"days": 1 / DAY, "s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


class UnusableValue(str):
    """A cell that may serve as a label but never as a number, together with the reason."""

    why: str

    def __new__(cls, text: str, why: str) -> Self:
        # The shortcuts pass cells straight to float(), so the text must not be a number.
        cell = super().__new__(cls, f"{text} (overload)" if looks_numeric(text) else text)
        cell.why = why
        return cell


class Exact(str):
    """The digits of a value that its file stores as a number. Decimal marks need no guessing here."""

    __slots__ = ()


def _tidy(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell[:_LONGEST]).strip(_SPACE).lower().removeprefix("'")
    text = text.replace("\u2212", "-").replace("\u2019", "'")
    if text.endswith(("-", ")")) and (negative := _ACCOUNTING.fullmatch(text)):
        return f"-{negative[1] or negative[2]}"
    return text


def looks_numeric(cell: str) -> bool:
    if len(cell) <= _LONGEST and _PLAIN.fullmatch(cell):  # most cells need no tidying
        return True
    text = _tidy(cell)
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def decimal_mark(cell: str) -> str | None:
    """The decimal mark, if this number can be read in only one way."""
    text = "" if isinstance(cell, Exact) else _tidy(cell)
    marks = [character for character in text if character in ".,"]
    if marks and marks.count(marks[-1]) == 1 and looks_numeric(text) and not _AMBIGUOUS.fullmatch(text):
        return marks[-1]
    return None


def to_number(cell: object, decimal: str | None = None) -> float:
    """Returns NaN for a missing or empty cell. Raises ValueError for one that is not a finite number."""
    if cell is MISSING:
        return math.nan
    if isinstance(cell, str):
        if isinstance(cell, UnusableValue):
            raise ValueError(cell.why)
        text = _tidy(cell)
        if not text:
            return math.nan
        number = (
            _SWITCH[text]
            if text in _SWITCH
            else _from_text(text, "." if isinstance(cell, Exact) else decimal)
        )
    else:
        number = float(cell) if isinstance(cell, int | float) and abs(cell) < 1e308 else math.nan
    if not math.isfinite(number):
        raise ValueError(f"{excerpt(cell)} is not a finite number")
    return number


def _from_text(text: str, decimal: str | None) -> float:
    if _AMBIGUOUS.fullmatch(text):
        mark = text[-4]
        if mark == "," and decimal is None:
            raise ValueError(
                f'the comma in {text!r} may mark decimals or thousands; set decimal = "," or "."'
            )
        return float(text.replace(mark, "." if mark == (decimal or ".") else ""))
    if _PLAIN.fullmatch(text):
        return float(text.replace(",", "."))
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped["group"], "").replace(",", "."))
    return math.nan


def to_seconds(cell: object, unit: str | None, decimal: str | None = None) -> float:
    """Reads a time as seconds.

    Only differences matter. So of a date that is not ISO 8601 only the time of day is read, and the order of
    day and month need not be known.
    """
    if not isinstance(cell, str) or not cell.strip() or looks_numeric(cell):
        number = to_number(cell, decimal)
        return number / _PER_SECOND[unit or _unit_by_size(number)]
    text = unicodedata.normalize("NFKC", cell[:100]).strip()
    try:
        moment = datetime.fromisoformat(text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except ValueError:
        clock = _CLOCK.search(text)
    if not clock:
        raise ValueError(f"{excerpt(cell)} is not a time")
    first, second, third, fraction, half = clock.groups()
    part = float(f"0.{fraction or 0}")
    if third is None and fraction:  # a spreadsheet's minutes:seconds.tenths
        return int(first) * 60 + int(second) + part
    hour = int(first)
    if half:
        hour = hour % 12 + (12 if half.lower() == "p" else 0)
    return hour * 3600 + int(second) * 60 + int(third or 0) + part


def _unit_by_size(unix_time: float) -> str:
    for unit, least in (("ns", 1e17), ("us", 1e14), ("ms", 1e11)):
        if unix_time > least:
            return unit
    return "s"


def to_label(cell: object) -> str | None:
    """Returns a cycle id, recipe or machine as text, or None. 17, 17.0 and "17" give the same text."""
    if isinstance(cell, float):
        if not math.isfinite(cell):
            return None
        cell = int(cell) if cell.is_integer() else cell
    if not isinstance(cell, str | int | float):
        return None
    text = str(cell).strip()
    if not text.isdigit() and (whole := _WHOLE.fullmatch(text)):
        text = whole[1]
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.encode(errors="replace").decode())
    return text if 0 < len(text) <= capacity.LABEL_LENGTH else None
