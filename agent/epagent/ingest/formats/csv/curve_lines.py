"""Reads CSV in which each line holds a whole cycle."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from epagent.ingest import capacity
from epagent.ingest.formats.csv.base import CsvParser
from epagent.ingest.formats.csv.cells import (
    TypedList,
    has_text,
    likely_delimiter,
    split_cells,
    split_names,
    trimmed,
)
from epagent.ingest.formats.csv.properties import is_end_mark
from epagent.ingest.formats.csv.state import CurveLineState
from epagent.ingest.formats.framing import CUT_LINE, has_controls, refuse_noise
from epagent.ingest.message import Message, excerpt, place
from epagent.ingest.paths import MISSING
from epagent.ingest.settings import Field
from epagent.ingest.table import Records
from epagent.ingest.values import Exact, looks_numeric

LINE_FIELD = "$line"
_LONGEST_PREAMBLE = 1000  # lines
_PROBE = 50  # cells of a curve that show whether it holds numbers


class _CurveRecords(Records):
    """Records whose keys are whole fields, so that a position or a dotted name is not taken for a path."""

    def _cells(self, field: Field) -> Sequence[Any]:
        return [record.get(field, MISSING) for record in self._records]


class CurveLineParser(CsvParser[CurveLineState]):
    """Reads each line as a record that holds the curves which the key `curves` describes."""

    state_type = CurveLineState

    def end_message(self, stream: CurveLineState, message: Message, *, final: bool) -> Iterable[Records]:
        if final and stream.preamble and not stream.has_data:
            problem = f"no line has numbers in the columns of `curves`, such as {stream.preamble_sample}"
            self._refuse("unreadable", f"{message.origin}: {problem}", stream.preamble)
            stream.preamble, stream.preamble_sample = 0, ""
        return ()

    def read(
        self, stream: CurveLineState, lines: Iterable[tuple[int, str]], message: Message
    ) -> Iterator[Records]:
        table = _CurveRecords(None)
        for number, line in lines:
            if has_text(line) and not is_end_mark(line):
                record = self._record(stream, line, number, place(message.origin, number))
                if record is not None:
                    table.add([record], message.origin, number, message.arrived)
                    cells = (cell for name in self._settings.curves for cell in record[name][:200])
                    mark = self._settings.decimal or stream.find_decimal(cells, line)
                    table.decimal = mark or table.decimal
                continue
            if not stream.has_data:
                stream.header_line = number
            if _has_numbers(self._curves(split_cells(line, stream.delimiter or likely_delimiter(line)))):
                self._refuse("skipped", f"{place(message.origin, number)}: {excerpt(line)} is a comment")
        if len(table):
            yield table

    def _record(self, stream: CurveLineState, line: str, number: int, where: str) -> dict[Field, Any] | None:
        if number == stream.cut_line:
            self._refuse("unreadable", f"{where}: {CUT_LINE}")
            return None
        if not stream.has_data:
            stream.delimiter = self._settings.delimiter or likely_delimiter(line)
        cells = trimmed(split_cells(line, stream.delimiter), len(stream.header))
        numeric = _has_numbers(curves := self._curves(cells))
        # In a curve, a control character may have replaced a delimiter, which would shift every later sample.
        if has_controls(line) and (not numeric or any(has_controls("".join(c)) for c in curves.values())):
            refuse_noise(self._refuse, line, where)
            return None
        if (
            not stream.has_data
            and stream.preamble < _LONGEST_PREAMBLE
            and (not numeric or self._is_header(cells))
        ):
            stream.header = split_names(line, stream.delimiter)[: capacity.CSV_COLUMNS]
            stream.header_line, stream.preamble_sample = number, excerpt(line)
            if numeric:
                self._skip_header(line, where)
            else:
                stream.preamble += 1
            return None
        if (
            stream.header
            and cells[:_PROBE] == stream.header[:_PROBE]
            and (not numeric or self._is_header(cells))
        ):
            if numeric:
                self._skip_header(line, where)
            return None
        if not numeric:
            self._refuse("unreadable", f"{where}: no numbers in the columns of `curves`: {excerpt(line)}")
            return None
        stream.has_data, stream.preamble, stream.preamble_sample = True, 0, ""
        places = self._headers.places(self._settings.columns or stream.header)
        places = places | {field: field - 1 for field in self._headers.fields if isinstance(field, int)}
        record: dict[Field, Any] = {field: cells[at] for field, at in places.items() if at < len(cells)}
        record[LINE_FIELD] = number - stream.header_line
        record.update(curves.items())
        return record

    def _curves(self, cells: list[str]) -> dict[str, list[str]]:
        return {name: curve_in(cells, *span) for name, span in self._settings.curves.items()}

    def _skip_header(self, line: str, where: str) -> None:
        self._refuse("skipped", f"{where}: the numbers in {excerpt(line)} are read as a header")

    def _is_header(self, cells: list[str]) -> bool:
        first, last = min(self._settings.curves.values())[0], max(self._settings.curves.values())[1]
        return self._headers.is_numbered_header(cells[: first - 1], curve_in(cells, first, last))


def _has_numbers(curves: dict[str, list[str]]) -> bool:
    return any(looks_numeric(cell) for curve in curves.values() for cell in curve[:_PROBE])


def curve_in(cells: list[str], first: int, last: int) -> list[str]:
    cell = cells[first - 1] if first == last and first <= len(cells) else None
    if isinstance(cell, TypedList):
        samples = cell.items.copy()
    elif cell is not None and not isinstance(cell, Exact):
        packed = cell.strip(" []{}()")
        samples = re.split(r"\s*[;|]\s*" if re.search("[;|]", packed) else r",\s*|\s+", packed)
    else:
        samples = cells[first - 1 : last if last > 0 else max(0, len(cells) + last + 1)]
    while samples and samples[-1].strip().lower() in ("", "nan"):  # padding after a short curve
        samples.pop()
    return [cell or "NaN" for cell in samples] if "" in samples else samples  # a hole keeps its place
