"""Cuts a line of delimited text into cells."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator

DELIMITERS = "\t;|, "  # a comma comes late, as it may be a decimal mark
_WORD = re.compile(r"[\S\x1c-\x1f]+")  # str.split would cut at those control characters
_COMMA_NUMBER = re.compile(r"\d,\d")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]{3,10}[!?])([\t;|,]|\s*$)")
_QUOTED_LINES = 50
_BRACKETED_CELLS = 8  # that one name may have been cut into


class TypedRow(str):
    """A row of a typed table. Its text shows only what kind of line it is, and `cells` has the values."""

    cells: list[str]
    sent: str  # as it came, for storing


class TypedList(str):
    """A cell of a typed table that holds a list, such as a whole curve."""

    items: list[str]


def split_cells(line: str, delimiter: str) -> list[str]:
    if isinstance(line, TypedRow):
        return line.cells.copy()
    if delimiter == " ":
        line = line.strip(" \t")
    if '"' not in line:
        return _WORD.findall(line) if delimiter == " " else line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def trimmed(cells: list[str], keep: int = 0) -> list[str]:
    """Drops the empty cells that spreadsheets add at the end, but keeps the first `keep` cells."""
    end = len(cells)
    while end > keep and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def split_names(line: str, delimiter: str) -> list[str]:
    """A header's cells. A delimiter inside brackets, as in "Zone[1,2]", is part of the name."""
    cells = trimmed(split_cells(line.lstrip("# "), delimiter))
    if "[" not in line and "(" not in line:
        return cells
    names: list[str] = []
    at = 0
    while at < len(cells):
        depths = itertools.accumulate(map(_opened, cells[at : at + _BRACKETED_CELLS]))
        size = next((count for count, depth in enumerate(depths, 1) if depth <= 0), 1)
        name = delimiter.join(cells[at : at + size])
        if delimiter == " " and names and name.startswith(("[", "(")) and not names[-1].endswith(("]", ")")):
            name = f"{names.pop()} {name}"
        names.append(name)
        at += size
    return names


def _opened(cell: str) -> int:
    return cell.count("[") + cell.count("(") - cell.count("]") - cell.count(")")


def is_comment(line: str) -> bool:
    """Whether the line is a comment. A row whose first cell is an error, such as #N/A, is not."""
    return line.startswith("#") and not _SPREADSHEET_ERROR.match(line)


def has_text(line: str) -> bool:
    return bool(line.strip(f'"{DELIMITERS}')) and not is_comment(line)


def has_decimal_comma(text: str) -> bool:
    return bool(_COMMA_NUMBER.search(text))


def likely_delimiter(line: str) -> str:
    """Guesses the delimiter of a row that has no header."""
    for delimiter in "\t;|":
        if delimiter in line:
            return delimiter
    words = line.split()
    decimal_commas = len(words) > 1 and all(re.fullmatch(r"[^,]+(,\d[^,]*)?", word) for word in words)
    return "," if "," in line and not decimal_commas else " "


def join_quoted_lines(
    held: list[str], lines: list[str], first: int, is_full_row: Callable[[str, bool], bool], *, final: bool
) -> Iterator[tuple[int, str]]:
    """Numbers the lines, and joins those that have a line break inside quotes. A stray quote costs no row.

    Lines whose quote is still open stay in `held` for the next call. `is_full_row` is also told whether the
    line has a quote that could close the open one.
    """

    def release() -> list[str]:
        released, held[:] = held.copy(), []
        return released

    for number, line in enumerate(lines, first):
        odd, start = line.count('"') % 2, number - len(held)
        if held and odd and not is_full_row(line, True):
            yield start, " ".join([*release(), line])
            continue
        if held and (odd or len(held) >= _QUOTED_LINES or is_full_row(line, False)):
            yield from enumerate(release(), start)
        if held or (odd and re.search(r'(^|[,;\t|])\s*"[^"]*(""[^"]*)*$', line[-4096:])):
            held.append(line)
        else:
            yield number, line
    if final:
        start = first + len(lines) - len(held)
        yield from enumerate(release(), start)
