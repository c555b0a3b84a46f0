"""Describes the table in a sample of CSV, so that `init` can propose a configuration.

The parsers find a header by the configured names. Here no names are known yet, so the header is guessed from
its place above the numbers. The rows are then read by the real parser, with the guessed names.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from epagent.ingest import capacity
from epagent.ingest.format_settings import Format
from epagent.ingest.formats.csv import csv_parser
from epagent.ingest.formats.csv.blocks import TIME_FIELD, block_row, key_word, lone_name
from epagent.ingest.formats.csv.cells import (
    DELIMITERS,
    has_text,
    join_quoted_lines,
    split_cells,
    split_names,
    trimmed,
)
from epagent.ingest.formats.csv.curve_lines import curve_in
from epagent.ingest.formats.csv.properties import (
    begins_with_word,
    is_end_mark,
    names_a_property,
    notes_in,
)
from epagent.ingest.formats.parser import ParserContext
from epagent.ingest.message import Message, ignore_refusal
from epagent.ingest.settings import Field
from epagent.ingest.table import Columns
from epagent.ingest.values import looks_numeric

LONG_LINE = 30  # a line of this many numbers, with no header, is more likely a curve than a row of sensors
_PROBE_LINES = 600
_UNIT_IN_NAME = re.compile(r".+[\[(]([^\d\[\]()][^\[\]()]*|1/\w+)[\])]")
_NAME_KEY = re.compile(r"(?i)variable|signal|channel|name|tag|sensor|kanal")
_HEADER_REACH = 100  # lines above the rows
_UNIT = re.compile(
    r"[\[(].*[\])]|[mkµμunMhc]?(s|m|N|Nm|V|A|W|g|Pa|Hz|bar|l|J)([/·*^²³].*)?|"
    r"°.?|%|-|deg|rad|rpm|psi|lbf?|in|sec|(?i:seconds?|volts?)|min|1/\w+"
)
_UNIT_ROW = re.compile(r"(?i)(y[ _]?|vertical )?(units?|einheit)([ _]label)?:?")
_REMARK = re.compile(r"[^,;|\t(\[]*:\s[^,;|\t]")
_PROPERTY_LABEL = re.compile(r"(?i)(data.?)?type|comment|description|symbol.*")
_NAMES_LABEL = re.compile(r"(?i)((channel|signal) ?)?names?:?")
Lines = list[tuple[int, str]]  # each with its line number


@dataclass
class Outline:
    """The table in a sample. `fields`, `units`, each row and any `names` have an item for each column."""

    delimiter: str
    decimal: str | None = None
    preamble: dict[str, str] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    fields: list[Field] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    keys: dict[str, Any] = field(default_factory=dict)  # that the source needs, beside its format


def outline(text: str, *, skip_lines: int = 0, delimiter: str | None = None) -> Outline | None:
    """Finds the table in the text. Returns None if the text holds no rows of numbers."""
    raw = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")[skip_lines:]
    lines = list(join_quoted_lines([], raw, skip_lines + 1, lambda *_: False, final=True))
    found = Outline(delimiter or _delimiter(lines))
    given: dict[str, Any] = {"skip_lines": skip_lines, "delimiter": delimiter}
    runs = _runs(lines, found.delimiter)
    if not runs:
        return None
    longest = max(runs, key=lambda run: _weight(run, lines, found.delimiter))
    start = next(run for run in runs if _is_like(run, longest, lines, found.delimiter))[0]
    columns: list[Field]
    if blocks := _blocks(lines, runs, found.delimiter):
        found.keys["blocks"], names, start = blocks
        found.names = [TIME_FIELD, *names]
        found.fields, found.units = [*found.names], [_unit_in(name) for name in found.names]
        columns = [*names]
    else:
        rows = [trimmed(split_cells(lines[at][1], found.delimiter)) for at in longest[-_PROBE_LINES:]]
        numeric = sorted(
            {at for row in rows[len(rows) // 2 :][:20] for at, c in enumerate(row) if looks_numeric(c)}
        )
        # Settings beside the first samples end before the samples do.
        if rows[-1][:2] == ["", ""] and begins_with_word(lines[longest[0]][1], found.delimiter):
            numeric = [at for at in numeric if at > 1]
        if not numeric:
            return None
        start = _describe_columns(found, lines, start, numeric, max(map(len, rows)))
        columns = [found.fields[at] for at in numeric]
    for _, line in lines[:start][:_PROBE_LINES]:
        found.preamble |= notes_in(line, DELIMITERS)
    if len(found.fields) > capacity.CSV_COLUMNS:  # only `curves` reads such lines
        return _as_written(found, [lines[at] for at in longest])
    _read(found, text, columns, given)
    if not found.names and len(found.fields) >= LONG_LINE:
        widths = {len(curve_in(split_cells(lines[at][1], found.delimiter), 1, -1)) for at in longest[:100]}
        if len(widths) > 2 and min(widths) >= LONG_LINE:  # curves that vary in length
            return _as_written(found, [lines[at] for at in longest])
    title = next((at for at in reversed(range(start)) if _is_title(lines[at][1], found.delimiter)), None)
    if not blocks and title is not None:
        last = max(run[-1] for run in runs if _is_like(run, longest, lines, found.delimiter))
        if not found.lines or found.lines[0] < lines[title][0] or found.lines[-1] > lines[last][0]:
            found.keys["data_after"] = lines[title][1].strip(f'"{DELIMITERS}')
            _read(found, text, columns, given)
    return found if found.rows else None


def _as_written(found: Outline, lines: Lines) -> Outline:
    """Takes the rows straight from the lines, for curves that the parser of rows cannot read."""
    width = len(found.fields)
    found.rows = [(split_cells(line, found.delimiter) + [""] * width)[:width] for _, line in lines]
    found.lines = [number for number, _ in lines]
    return found


def _read(found: Outline, text: str, columns: Sequence[Field], given: dict[str, Any]) -> None:
    """Sets the outline's rows by running the real parser on the text."""
    settings = Format(format="csv", **given, **found.keys)
    others = [TIME_FIELD] if "blocks" in found.keys else []
    parser = csv_parser(ParserContext(settings, columns, others, ignore_refusal))
    message = Message(text.encode(errors="replace"), "sample", "sample", "end")
    found.rows, found.lines = [], []
    width = len(found.fields)
    for table in parser.feed(parser.state_type(), message, final=True):
        if isinstance(table, Columns):
            if others:
                cells = [table.cells(name) or [""] * len(table) for name in found.fields]
                rows = [list(row) for row in zip(*cells, strict=True)]
            else:
                rows = table.text_rows()
            found.rows += ([cell.strip() for cell in row[:width]] + [""] * (width - len(row)) for row in rows)
            found.lines += table.lines
            found.decimal = table.decimal or found.decimal


def _delimiter(lines: Lines) -> str:
    filled = [line[:2000] for _, line in lines if has_text(line)]
    probe = filled[:: len(filled) // 100 + 1]

    def score(delimiter: str) -> float:
        rows = [split_cells(line, delimiter) for line in probe if delimiter in line.strip(" ")]
        count = sum(any(map(looks_numeric, row[:50])) for row in rows)
        return count * {",": 0.6, " ": 0.4}.get(delimiter, 1)

    best = max(DELIMITERS, key=score)
    one_column = best == "," and filled and "," not in filled[0] and all(map(looks_numeric, filled[1:100]))
    return ";" if one_column or not score(best) else best


def _is_title(line: str, delimiter: str) -> bool:
    return (
        has_text(line)
        and len(trimmed(split_cells(line, delimiter))) == 1
        and begins_with_word(line, delimiter)
    )


def _runs(lines: Lines, delimiter: str) -> list[list[int]]:
    """Groups the rows of numbers that no line of text separates, as indexes into `lines`."""
    runs: list[list[int]] = [[]]
    for at, (_, line) in enumerate(lines):
        if not has_text(line):
            continue
        cells = split_cells(line, delimiter)
        is_key = len(trimmed(cells)) == 2 and re.match(r"\d+\.[^\W\d]{2}", line)
        if not is_key and any(map(looks_numeric, cells[:200])):
            runs[-1].append(at)
        elif runs[-1]:
            runs.append([])
    return [run for run in runs if run]


def _weight(run: list[int], lines: Lines, delimiter: str) -> int:
    """How likely a run is to be the table. Rows that begin with a word may be properties, so count less."""
    return len(run) * (5 if not begins_with_word(_typical(run, lines, delimiter), delimiter) else 1)


def _typical(run: list[int], lines: Lines, delimiter: str) -> str:
    """The last row, without the properties that may follow the samples."""
    texts = [lines[at][1] for at in run[-_HEADER_REACH:]]
    return next((text for text in reversed(texts) if not begins_with_word(text, delimiter)), texts[-1])


def _is_like(run: list[int], other: list[int], lines: Lines, delimiter: str) -> bool:
    """Whether a run of rows is part of the same table as `other`, which is the main run."""
    ends = [_typical(rows, lines, delimiter) for rows in (run, other)]
    shapes = {
        (len(trimmed(split_cells(line, delimiter))), begins_with_word(line, delimiter)) for line in ends
    }
    return len(shapes) == 1 and (
        len(run) * 3 >= len(other) or (run[0] <= 1 and not begins_with_word(ends[0], delimiter))
    )


def _describe_columns(found: Outline, lines: Lines, start: int, numeric: list[int], width: int) -> int:
    """Sets the names, fields and units, and returns where the preamble ends."""
    delimiter = found.delimiter
    start, names, units = _guess_header(lines, start, numeric, delimiter)
    width = max(width, len(names))
    found.names = names + [""] * (width - len(names)) if names else []
    seen: Counter[str] = Counter()
    totals = Counter(names)
    for at, name in enumerate(found.names or [""] * width):
        seen[name] += 1
        found.fields.append(at + 1 if not name else f"{name}#{seen[name]}" if totals[name] > 1 else name)
        found.units.append((units[at].strip() if at < len(units) else "") or _unit_in(name))
    return start


def _guess_header(
    lines: Lines, start: int, numeric: list[int], delimiter: str
) -> tuple[int, list[str], list[str]]:
    """Finds the header of the rows that begin at `lines[start]`, when no names are configured yet.

    `numeric` are the columns that hold numbers. Returns the header's index in `lines`, the names and the
    units. Without a header, the index is `start` and there are no names.
    """
    start, names, units = _names_and_units(lines, start, numeric, delimiter)
    if not units:
        above = (split_cells(line, delimiter) for _, line in lines[max(0, start - _HEADER_REACH) : start])
        row = next((cells for cells in above if cells and _UNIT_ROW.fullmatch(cells[0].strip())), [""])
        units = ["", *row[1:]] if len(trimmed(row)) > numeric[-1] else []
    return start, names, units


def _names_and_units(
    lines: Lines, start: int, numeric: list[int], delimiter: str
) -> tuple[int, list[str], list[str]]:
    candidates: list[tuple[int, list[str]]] = []
    units: list[str] = []
    for at in reversed(range(max(0, start - _HEADER_REACH), start)):
        line = lines[at][1]
        cells = [cell.strip() for cell in split_names(line, delimiter)]
        if candidates and not cells:
            break
        used = [cells[column] for column in numeric if column < len(cells) and cells[column]]
        if not used or any(map(looks_numeric, used)) or _REMARK.match(line):
            continue
        if _UNIT_ROW.fullmatch(cells[0]) or (
            not candidates and _are_units(used, lines[:at], cells, delimiter)
        ):
            units = units or [
                "" if _UNIT_ROW.fullmatch(c) or c == "(None)" else c.strip("[]()") for c in cells
            ]
        elif len(cells) > numeric[-1] and len(used) >= len(numeric) - 1:
            candidates.append((at, cells))
    if not candidates:
        return start, [], units
    at, names = candidates[0]
    # Below the names there may be rows of properties, each with its label in the first column.
    has_properties = begins_with_word(lines[start][1], delimiter) and 0 in numeric
    if has_properties or _PROPERTY_LABEL.fullmatch(names[0]):
        labelled = (found for found in candidates if _NAMES_LABEL.fullmatch(found[1][0]))
        others = (found for found in candidates if not names_a_property(found[1][0]))
        at, names = next(labelled, None) or next(others, candidates[-1])
    return at, names, units


def _are_units(used: Iterable[str], above: Lines, cells: list[str], delimiter: str) -> bool:
    marks = [bool(_UNIT.fullmatch(cell)) for cell in used]
    has_names = any(len(split_names(line, delimiter)) >= len(cells) for _, line in above[-4:])
    return has_names and sum(marks) * 2 >= len(marks) + (len(marks) < 3)


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text))


def _unit_in(name: str) -> str:
    return match[1] if len(name) < 200 and (match := _UNIT_IN_NAME.fullmatch(name)) else ""


def _blocks(lines: Lines, runs: list[list[int]], delimiter: str) -> tuple[str | bool, list[str], int] | None:
    """For a trace in blocks: the value of `blocks`, the variables, and the line that names the first."""
    runs = [[at for at in run if block_row(lines[at][1], None)] for run in runs]
    runs = [run for run in runs if len(run) > 2]
    if len(runs) < 2 or any(
        sum(bool(c.strip()) for c in split_cells(lines[r[0]][1], delimiter)) > 2 for r in runs
    ):
        return None
    named: list[dict[str | bool, tuple[str, int]]] = []
    for before, run in zip([[-1], *runs], runs, strict=False):
        names: dict[str | bool, tuple[str, int]] = {}
        for at in range(before[-1] + 1, run[0]):
            line = lines[at][1]
            for key, value in notes_in(line, DELIMITERS).items():
                if _NAME_KEY.search(key) and value:
                    names[key_word(key)] = value, at
            if (name := lone_name(line)) and not is_end_mark(line):
                names[True] = name, at
        named.append(names)
    for word in sorted(named[0], key=lambda key: (key is True, "name" not in str(key) and key != "variable")):
        values = [names[word][0] for names in named if word in names]
        # Names that differ only in a number after such a word count cycles.
        counts = all(
            re.match(r"(?i)(cycle|part|shot|run|test|segment|record|stroke)\W*\d", v) for v in values
        )
        if len(values) == len(named) and len(set(values)) > 1 and not counts:
            return word, list(dict.fromkeys(values))[: capacity.SENSORS], named[0][word][1]
    return None
