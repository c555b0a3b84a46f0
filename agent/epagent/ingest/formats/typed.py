"""Reads the tables of Excel, Parquet and TDMS files, whose cells have types."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from msgspec.structs import replace

from epagent.ingest.formats.csv import csv_parser
from epagent.ingest.formats.csv.blocks import TIME_FIELD
from epagent.ingest.formats.csv.cells import TypedList, TypedRow
from epagent.ingest.formats.csv.headers import Headers
from epagent.ingest.formats.csv.state import CsvState, RowState
from epagent.ingest.formats.framing import LineFramer, StreamState
from epagent.ingest.formats.parser import Parser, ParserContext
from epagent.ingest.formats.waiting import WaitingBytes
from epagent.ingest.message import Message, excerpt, place
from epagent.ingest.table import Columns, Table
from epagent.ingest.typed_rows import MARK, Head, cell_text, is_typed, read_head, read_row
from epagent.ingest.values import Exact

_NumberedRows = list[tuple[int, str, list[Any]]]  # each row's number, its line as it came, and its cells

_CONTROLS = re.compile(r"[\0-\x1f]")
_SAME_LENGTH = 0.9  # a recording may stop between the writes of two channels


def begins_typed_rows(stream: StreamState, message: Message) -> bool:
    """Whether the message holds the first bytes of the stream, and they begin a typed table."""
    is_beginning = not (stream.codec or stream.live or message.opening)
    return is_beginning and is_typed(stream.undecoded + message.data[: len(MARK)])


class TypedParser(Parser[CsvState]):
    """Reads typed rows. It is chosen by a stream's first bytes, whatever text format the source has.

    Where the file names its columns, every row is a reading and nothing is guessed.

    A sheet may have a title, properties and sections, so the parser for the same layout in CSV finds the
    table in it, and hands the cells on as they are. The keys about text, such as `encoding`, do not apply.
    """

    def __init__(self, context: ParserContext) -> None:
        super().__init__(context)
        self._headers = Headers(None, context.values, context.others)
        self._framer = LineFramer(None, (), self._refuse)
        as_tabs = replace(self._settings, delimiter="\t", terminator=None)
        self._layout = csv_parser(context._replace(settings=as_tabs))
        self.state_type = self._layout.state_type

    def waiting(self, stream: CsvState, origin: str) -> WaitingBytes | None:
        return self._layout.waiting(stream, origin)

    def feed(self, stream: CsvState, message: Message, *, final: bool) -> Iterator[Table]:
        for table in self._tables(stream, message, final):
            table.is_typed = True
            yield table

    def _tables(self, stream: CsvState, message: Message, final: bool) -> Iterator[Table]:
        if not stream.typed:
            message = replace(message, data=(stream.undecoded + message.data).removeprefix(MARK))
            stream.typed, stream.codec, stream.undecoded, stream.line = "sheet", "utf-8", b"", -1
        rows = self._rows(stream, message, final)
        if stream.typed != "sheet" and not self._settings.curves:
            yield from self._named_columns(stream, rows, message)
            return
        skipped = self._settings.skip_lines if stream.typed == "sheet" else 0
        lines = [(number, _as_row(line, cells)) for number, line, cells in rows if number > skipped]
        # Undecided rows are stored as they came, since their text alone has no types.
        rows_state = stream if isinstance(stream, RowState) else RowState()
        rows_state.undecided = [(n, _as_row(line, read_row(line))) for n, line in rows_state.undecided]
        try:
            yield from self._layout.read(stream, lines, message)
            yield from self._layout.end_message(stream, message, final=final)
        finally:
            rows_state.undecided = [(n, r.sent) for n, r in rows_state.undecided if isinstance(r, TypedRow)]

    def _rows(self, stream: CsvState, message: Message, final: bool) -> _NumberedRows:
        lines = self._framer.lines(stream, message, final=final).split("\n")[:-1]
        first, stream.line = stream.line + 1, stream.line + len(lines)
        rows = []
        for number, line in enumerate(lines, first):
            try:
                if number == 0:
                    self._begin(stream, read_head(line))
                elif line:
                    rows.append((number, line, read_row(line)))
            except (ValueError, RecursionError):
                self._refuse("unreadable", f"{place(message.origin, number)}: no row in {excerpt(line)}")
        return rows

    def _begin(self, stream: CsvState, head: Head) -> None:
        if head.names:
            stream.typed = "aligned" if head.aligned else "columns"
            stream.header, stream.delimiter = list(self._settings.columns) or head.names, "\t"
            stream.has_data, stream.header_problem = True, self._problem_of(stream.header, head.lengths)

    def _problem_of(self, names: list[str], lengths: Sequence[int]) -> str:
        places = self._headers.places(names)
        if not any(field in places for field in self._headers.values):
            return f"no column is named any of {self._headers.values}; the columns are {excerpt(names)}"
        # A single value, such as a part's id, belongs to the whole recording.
        used = sorted(
            (lengths[at], names[at]) for at in places.values() if at < len(lengths) and lengths[at] > 1
        )
        if used and used[0][0] < _SAME_LENGTH * used[-1][0]:
            return (
                f"{used[0][1]!r} has {used[0][0]} values and {used[-1][1]!r} has {used[-1][0]}, and "
                "the file does not say which belong together; save them as waveforms, or watch only one rate"
            )
        return self._headers.ambiguity(names)

    def _named_columns(self, stream: CsvState, rows: _NumberedRows, message: Message) -> Iterator[Table]:
        if stream.header_problem:
            if rows:
                self._refuse("no_header", f"{message.origin}: {stream.header_problem}", len(rows))
            return
        places, width = self._headers.places(stream.header), len(stream.header)
        used = [at for field, at in places.items() if field != TIME_FIELD]
        flat: list[Any] = []
        numbers: list[int] = []
        for number, _, cells in rows:
            cells = ["" if cell is None else cell for cell in cells[:width]] + [""] * (width - len(cells))
            # The other moments belong to a faster channel that nobody watches.
            if stream.typed != "aligned" or any(cells[at] != "" for at in used):
                flat += cells
                numbers.append(number)
        if numbers:
            table = Columns(flat, width, stream.header, places, message, numbers)
            table.decimal = self._settings.decimal
            yield table


def _as_row(line: str, values: list[Any]) -> TypedRow:
    cells = [_as_cell(value) for value in values]
    shown = [cell if isinstance(cell, Exact) else _CONTROLS.sub(" ", cell) for cell in cells]
    # Beside a number, a first cell such as #17 is an id, and quotes keep it from beginning a comment.
    has_id = bool(re.match(r"#\S", "".join(shown[:1]))) and any(isinstance(v, Exact | int) for v in values)
    quoted = [
        '"' + cell.replace('"', '""') + '"' if '"' in cell or (has_id and not at) else cell
        for at, cell in enumerate(shown)
    ]
    row = TypedRow("\t".join(quoted))
    row.cells, row.sent = cells, line
    return row


def _as_cell(value: Any) -> str:
    if type(value) is int:
        return Exact(value)
    if not isinstance(value, list):
        return cell_text(value)
    cell = TypedList(cell_text(value))
    cell.items = [cell_text(item) for item in value]
    return cell
