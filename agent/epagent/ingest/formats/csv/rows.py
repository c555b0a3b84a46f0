"""Reads CSV with a row for each reading, as loggers and spreadsheets write it."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from epagent.ingest import capacity
from epagent.ingest.encoded_values import is_hexadecimal
from epagent.ingest.formats.csv.base import CsvParser
from epagent.ingest.formats.csv.cells import (
    DELIMITERS,
    has_text,
    is_comment,
    join_quoted_lines,
    split_cells,
    trimmed,
)
from epagent.ingest.formats.csv.properties import (
    PropertyFilter,
    first_cell,
    is_end_mark,
    is_failed_reading,
    is_total,
    lead_of,
    notes_in,
)
from epagent.ingest.formats.csv.state import RowState
from epagent.ingest.formats.framing import CUT_LINE, has_controls, refuse_noise
from epagent.ingest.formats.parser import ParserContext
from epagent.ingest.formats.waiting import WaitingBytes, waiting_in
from epagent.ingest.message import Message, Reason, excerpt, place
from epagent.ingest.paths import plain
from epagent.ingest.settings import Field, Layout
from epagent.ingest.table import Columns
from epagent.ingest.values import looks_numeric

_HEADERLESS_ROWS = 3
_BANNER_LINES = 20  # of text that a device may send before its readings
_UNIT_LINES = 3  # below the header of a file without rows
_PREAMBLE_SECONDS = 60.0  # a preamble is written at once
_IN_NUMBERS = b"0123456789+-.,eE "
_SEPARATOR_NOTE = re.compile(r'"?sep=(.)"?')


class _ColumnHints:
    """Recognises a row by a tag, an id or a hexadecimal value, where it has no decimal number."""

    def __init__(self, layouts: Iterable[Layout] = ()) -> None:
        self._tags: dict[Field, set[str]] = {}
        self._hexadecimal: set[Field] = set()
        self.labels: set[Field] = set()
        for layout in layouts:
            self.labels.update(filter(None, (layout.id_field, layout.recipe, layout.machine)))
            channels = [layout.channel(name) for name in (*layout.channels, *layout.held_labels)]
            if not layout.long:
                self._hexadecimal.update(c.field for c in channels if c.hex and c.field)
            elif layout.hold or layout.signal or any(c.hex or c.quality for c in channels):
                self._tags.setdefault(layout.long.name, set()).update(plain(str(c.field)) for c in channels)
        self.fields = [*self._tags, *self._hexadecimal]

    def shows_reading(self, field: Field, cell: str) -> bool:
        if field in self._hexadecimal:  # a header such as "ADC" is made of hexadecimal digits too
            return is_hexadecimal(cell) and plain(cell) != plain(str(field))
        return field in self._tags and plain(cell) in self._tags[field]


class RowParser(CsvParser[RowState]):
    """Reads a table that has a row for each reading, and passes over its preamble, notes and totals."""

    state_type = RowState

    def __init__(self, context: ParserContext) -> None:
        super().__init__(context)
        settings, self._hints = context.settings, _ColumnHints(context.layouts)
        self._refusals = 0
        self._values, self._places = self._headers.values, self._headers.places
        self._labels = [f for f in self._headers.fields if isinstance(f, str) and f not in self._values]
        self._needs_header = not settings.columns and any(isinstance(f, str) for f in self._values)
        self._properties = PropertyFilter(
            lambda stream, line: (
                self._is_data_after_line(line) or self._headers.find(stream, line) is not None
            ),
            self._line_has_number,
            self._uses_first_column,
            self._is_labelled_row,
            needs_header=self._needs_header,
        )

    def _uses_first_column(self, stream: RowState) -> bool:
        if not stream.header:  # hexadecimal may begin with letters, as a property does
            return any(field in self._hints.fields for field in (1, *self._settings.columns[:1]))
        return 0 in self._places(stream.header).values()

    def _is_labelled_row(self, stream: RowState, line: str) -> bool:
        """Whether it is a full row that begins with an id, a recipe or a machine, which may be any word."""
        places, cells = self._places(stream.header), split_cells(line, stream.delimiter)
        begins_with_label = any(places.get(field) == 0 for field in self._hints.labels)
        if not (begins_with_label and self._is_whole_row(stream, line)):
            return False
        # A spreadsheet's total leaves the columns of text empty.
        return not is_total(cells[0]) or all(map(str.strip, cells[: len(stream.header)]))

    def _is_whole_row(self, stream: RowState, line: str) -> bool:
        cells = trimmed(split_cells(line, stream.delimiter), len(stream.header))
        return len(cells) == len(stream.header) and self._has_number(stream, cells)

    def is_complete(self, stream: RowState, line: str) -> bool:
        """Whether a line that has not ended already has every cell that is used, in full."""
        if not stream.has_data or stream.held or stream.undecided:
            return False
        last_used = max(self._places(stream.header).values(), default=0)
        return len(split_cells(line, stream.delimiter)) > last_used + 1

    def waiting(self, stream: RowState, origin: str) -> WaitingBytes | None:
        size = sum(len(line) + 1 for _, line in stream.undecided)
        terminator = self._settings.terminator
        return waiting_in(stream, origin, terminator, held=stream.held, closer="quote", parsed_size=size)

    def parse(self, stream: RowState, text: str, message: Message, *, final: bool) -> Iterable[Columns]:
        first = stream.line + 1
        if text and (table := self._regular_table(stream, text, message, first)):
            return (table,)
        is_full_row = partial(self._is_full_row, stream)
        lines = join_quoted_lines(stream.held, text.split("\n")[:-1], first, is_full_row, final=final)
        return self.read(stream, lines, message)

    def read(self, stream: RowState, lines: Iterable[tuple[int, str]], message: Message) -> Iterator[Columns]:
        return self._read(stream, self._properties.classify(stream, lines), message)

    def end_message(self, stream: RowState, message: Message, *, final: bool) -> Iterator[Columns]:
        is_slow = (
            stream.live
            or message.ending == "idle"
            or (stream.preamble > 0 and abs(message.arrived - stream.preamble_since) > _PREAMBLE_SECONDS)
        )
        if stream.undecided and (final or is_slow):
            yield from self._read(stream, self._properties.finish(stream, final=final), message)
        if stream.preamble > stream.preamble_refused and (final or is_slow):
            self._refuse_preamble(stream, message.origin, final=final)
        if final:
            self._count_skipped(stream, message.origin)

    def _read(
        self, stream: RowState, lines: Iterable[tuple[int, str, bool]], message: Message
    ) -> Iterator[Columns]:
        rows: list[list[str]] = []
        numbers: list[int] = []
        for number, line, is_property in lines:
            if has_controls(line) and not self._is_still_readable(stream, line):
                refuse_noise(self._refuse_line, line, place(message.origin, number))
                continue
            refusals = self._refusals
            outside = self._settings.data_after is not None and self._is_outside(stream, line, is_property)
            cells = None if is_property or outside else self._row(stream, line, message.origin, number)
            if cells is not None:
                if stream.coming_notes:
                    yield from self._table(stream, rows, numbers, message)
                    rows, numbers = [], []
                    stream.notes, stream.coming_notes = stream.notes | stream.coming_notes, {}
                rows.append(cells)
                numbers.append(number)
            elif not outside and (header := self._better_header(stream, line, message.origin, number)):
                yield from self._table(stream, rows, numbers, message)
                rows, numbers = [], []
                stream.delimiter, stream.header = header
                stream.has_data, stream.header_problem = False, ""
                self._end_preamble(stream, message.origin)
            else:
                self._take_notes(stream, line)
                if refusals == self._refusals:
                    self._pass_over(stream, line, number, message)
        yield from self._table(stream, rows, numbers, message)

    def _is_still_readable(self, stream: RowState, line: str) -> bool:
        """Whether a line with control characters is still a row, a header or a note."""
        is_row = self._is_whole_row(stream, line) if stream.header else self._line_has_number(stream, line)
        return is_row or bool(self._headers.find(stream, line)) or self._take_notes(stream, line)

    def _pass_over(self, stream: RowState, line: str, number: int, message: Message) -> None:
        """Counts a line that is not a row, a header or an error."""
        may_be_reading = self._may_be_reading(stream, line)
        if not stream.has_data and stream.section != "past" and has_text(line):
            stream.preamble_since = stream.preamble_since or message.arrived
            stream.preamble += 1
            stream.preamble_sample = excerpt(line)
            stream.preamble_rows += may_be_reading  # they are counted once it is known to be a preamble
        elif may_be_reading:
            self._refuse(
                "skipped", f"{place(message.origin, number)}: {excerpt(line)} does not look like a sample"
            )

    def _may_be_reading(self, stream: RowState, line: str) -> bool:
        if not stream.header:
            return not is_comment(line) and _is_numbers(line)
        cells, places = split_cells(line, stream.delimiter), self._places(stream.header)
        watched = [cells[places[f]] for f in self._values if places.get(f, len(cells)) < len(cells)]
        return self._has_hinted_reading(stream, cells) or any(
            looks_numeric(cell.lstrip("#")) or (is_failed_reading(cell) and not is_comment(cell))
            for cell in watched
        )

    def _end_preamble(self, stream: RowState, origin: str) -> None:
        self._count_skipped(stream, origin)
        stream.end_preamble()

    def _count_skipped(self, stream: RowState, origin: str) -> None:
        count, stream.preamble_rows = stream.preamble_rows, 0
        if count:
            self._refuse("skipped", f"{origin}: the numbers above the table are not read as samples", count)

    def _is_data_after_line(self, line: str) -> bool:
        mark = self._settings.data_after
        return mark is not None and line.lstrip(' \t"').casefold().startswith(mark.strip().casefold())

    def _is_outside(self, stream: RowState, line: str, is_property: bool) -> bool:
        """Whether a line is outside the table, which runs from `data_after` to the next title or property."""
        if self._is_data_after_line(line):
            stream.section, stream.has_data = "inside", False
            return True
        if (
            stream.section == "inside"
            and stream.has_data
            and lead_of(first_cell(line, stream.delimiter)) == "word"
        ):
            is_title = len(trimmed(split_cells(line, stream.delimiter))) == 1
            if is_title or is_property:
                stream.section, stream.has_data = "past", False
        return stream.section != "inside"

    def _take_notes(self, stream: RowState, line: str) -> bool:
        """Keeps the line's values for labels that are no column, and says whether it has any."""
        columns = self._places(stream.header)
        wanted = [field for field in self._labels if field not in columns]
        notes = notes_in(line, self._settings.delimiter or DELIMITERS) if wanted else {}
        places, values = self._places(list(notes)) if notes else {}, list(notes.values())
        found = {field: values[places[field]] for field in wanted if field in places}
        stream.coming_notes.update(found)
        return bool(found)

    def _refuse_preamble(self, stream: RowState, origin: str, *, final: bool) -> None:
        """Refuses a preamble that has grown too long with no row after it, since its lines never parse."""
        if not stream.header and (final or stream.headerless_rows >= _HEADERLESS_ROWS):
            most = 0
        else:
            most = _UNIT_LINES if final else _BANNER_LINES
        if stream.preamble <= most:
            return
        count, stream.preamble_refused = stream.preamble - stream.preamble_refused, stream.preamble
        where, stream.preamble_rows = place(origin, stream.line), 0
        if self._settings.data_after and not stream.section:
            problem = f"no line begins with {self._settings.data_after!r}; check `data_after`"
            self._refuse_line("no_header", f"{origin}: {problem}", count)
        elif self._needs_header and not stream.header:
            where = origin if final else f"{where}: {stream.preamble_sample}"
            self._refuse_line(
                "no_header", stream.header_problem or f"{where}: {self._headers.why_none(stream)}", count
            )
        else:
            problem = f"no plain numbers for {self._values} in {stream.preamble_sample}"
            self._refuse_line("unreadable", f"{where}: {problem}", count)
        if final and not stream.header:
            stream.end_preamble()

    def _refuse_line(self, reason: Reason, detail: str, count: int = 1) -> None:
        self._refusals += 1
        self._refuse(reason, detail, count)

    def _regular_table(self, stream: RowState, text: str, message: Message, first: int) -> Columns | None:
        """A shortcut for rows of one width with nothing else among them. Returns None for other text."""
        if (
            not stream.has_data
            or stream.held
            or stream.undecided
            or stream.coming_notes
            or (self._settings.data_after and self._settings.data_after.casefold() in text.casefold())
            or stream.delimiter == " "
            or stream.cut_line >= first
            or '"' in text
            or ("#" in text and "\n#" in f"\n{text}")
        ):
            return None
        delimiter, count, stride = stream.delimiter, text.count("\n"), len(stream.header) + 1
        flat = text.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)[:-1]
        places = self._places(stream.header)
        if len(flat) != count * stride or flat[stride - 1 :: stride].count("\n") != count:
            return None
        if stream.lead != "word" and _has_word(flat[::stride]):
            return None
        first_sensor = next(places[field] for field in self._values if field in places)
        cells = flat[first_sensor::stride]
        if "" in cells or "".join(cells).encode().translate(None, _IN_NUMBERS):
            return None
        return self._columns(stream, flat, stride, list(range(first, first + count)), message, text)

    def _is_full_row(self, stream: RowState, line: str, quoted: bool) -> bool:
        if not stream.header or (quoted and line.partition('"')[0].count(stream.delimiter) == 0):
            return False
        cells = line.split(stream.delimiter)
        return len(cells) >= len(stream.header) and self._has_number(stream, cells)

    def _line_has_number(self, stream: RowState, line: str) -> bool:
        if stream.header:
            return self._has_number(stream, split_cells(line, stream.delimiter))
        self._adopt_first_row(trial := RowState(), line)
        return bool(trial.header)

    def _has_number(self, stream: RowState, cells: Sequence[str]) -> bool:
        places = self._places(stream.header)
        for field in self._values:
            if places.get(field, len(cells)) < len(cells) and looks_numeric(cells[places[field]]):
                return True
        return self._has_hinted_reading(stream, cells)

    def _has_hinted_reading(self, stream: RowState, cells: Sequence[str]) -> bool:
        places = self._places(stream.header)
        return any(
            self._hints.shows_reading(field, cells[places[field]])
            for field in self._hints.fields
            if places.get(field, len(cells)) < len(cells)
        )

    def _row(self, stream: RowState, line: str, origin: str, number: int) -> list[str] | None:
        """The cells of a data row, or None for any other line."""
        if number == stream.cut_line and line and not self._headers.find(stream, line):
            self._refuse_line("unreadable", f"{place(origin, number)}: {CUT_LINE}")
            return None
        if not stream.header and not self._needs_header:
            self._adopt_first_row(stream, line)
        if not stream.header or not line.strip(f' \t"{stream.delimiter}') or is_comment(line):
            return None
        width, places = len(stream.header), self._places(stream.header)
        cells = trimmed(split_cells(line, stream.delimiter), width)
        if not self._has_number(stream, cells):
            # A row of readings that all failed still has its numeric id or index, and keeps its place.
            numbered = any(looks_numeric(cells[at]) for at in places.values() if at < len(cells))
            if not (numbered and len(cells) == width):
                if stream.has_data and not self._belongs_between_tables(stream, line):
                    self._refuse_line("unreadable", f"{place(origin, number)}: no numbers in {excerpt(line)}")
                return None
        if (
            self._labels
            and lead_of(first_cell(line, stream.delimiter)) == "word"
            and (len(cells) != width or self._begins_with_note(stream, cells))
            and self._take_notes(stream, line)
        ):
            return None
        if len(cells) > width:
            hint = (
                '; with decimal commas the delimiter must be ";" or a tab' if stream.delimiter == "," else ""
            )
            problem = f"{len(cells)} cells where {width} are expected{hint}"
        elif len(cells) <= max(places.values()) or (
            len(cells) < width and not self._all_numbers(cells, stream)
        ):
            problem = f"{len(cells)} cells where {width} are expected"
        else:
            if not stream.has_data or (stream.lead == "word" and not cells[0]):
                stream.lead = lead_of(cells[0].strip())
            stream.has_data = True
            if stream.preamble or stream.preamble_rows or stream.preamble_since:
                self._end_preamble(stream, origin)
            return cells + [""] * (width - len(cells))
        self._refuse_line("unreadable", f"{place(origin, number)}: {problem}: {excerpt(line)}")
        return None

    def _begins_with_note(self, stream: RowState, cells: Sequence[str]) -> bool:
        """Whether the first cell names a note. A note in a later cell, such as a remark, does not count."""
        names = list(notes_in(f"{cells[0]}\t0", "\t"))
        return bool(self._places(names)) and not self._has_hinted_reading(stream, cells)

    def _belongs_between_tables(self, stream: RowState, line: str) -> bool:
        return is_end_mark(line) or bool(self._headers.find(stream, line)) or self._take_notes(stream, line)

    def _all_numbers(self, cells: Sequence[str], stream: RowState) -> bool:
        places = self._places(stream.header)
        return all(looks_numeric(cells[places[field]]) for field in self._values if field in places)

    def _adopt_first_row(self, stream: RowState, line: str) -> None:
        """Takes the delimiter and width from the first row of numbers, for a table without a header."""
        for delimiter in self._settings.delimiter or DELIMITERS:
            cells = trimmed(split_cells(line, delimiter))
            header = list(self._settings.columns) or [f"#{at + 1}" for at in range(len(cells))]
            if 0 < len(header) <= min(len(cells), capacity.CSV_COLUMNS):
                places = self._places(header)
                used = {field: cells[places[field]] for field in self._values if field in places}
                complete = all(field in places for field in self._values if isinstance(field, int))
                if (
                    used
                    and complete
                    and all(
                        looks_numeric(cell) or self._hints.shows_reading(field, cell)
                        for field, cell in used.items()
                    )
                ):
                    stream.delimiter, stream.header = delimiter, header
                    return

    def _better_header(
        self, stream: RowState, line: str, origin: str, number: int
    ) -> tuple[str, list[str]] | None:
        """The delimiter and names, if the line is a header that should replace the one so far."""
        if not self._needs_header or not line.strip():
            return None
        if not stream.header and (note := _SEPARATOR_NOTE.fullmatch(line)):
            stream.delimiter = note[1]
        found = self._headers.find(stream, line)
        if found and (problem := self._headers.ambiguity(found[1])):
            stream.header_problem, stream.line_above_rows = f"{place(origin, number)}: {problem}", line[:200]
            if stream.header:
                self._refuse_line("no_header", stream.header_problem)
            return None
        if not found and not stream.header:
            self._count_headerless_row(stream, line, place(origin, number))
        return found

    def _count_headerless_row(self, stream: RowState, line: str, where: str) -> None:
        """Counts a row of numbers above any header. Below text, it may be a section before the table."""
        if not _is_numbers(line):
            if has_text(line) and not stream.headerless_rows:
                stream.line_above_rows = line[:200]
            return
        stream.headerless_rows += 1
        if stream.headerless_rows < _HEADERLESS_ROWS or (stream.line_above_rows and not stream.live):
            return
        if stream.headerless_rows == _HEADERLESS_ROWS:
            stream.preamble = max(stream.preamble_refused, stream.preamble - (_HEADERLESS_ROWS - 1))
            stream.preamble_rows = 0
        detail = stream.header_problem or f"{where}: {self._headers.why_none(stream)}"
        self._refuse_line(
            "no_header", detail, _HEADERLESS_ROWS if stream.headerless_rows == _HEADERLESS_ROWS else 1
        )

    def _table(
        self, stream: RowState, rows: list[list[str]], numbers: list[int], message: Message
    ) -> Iterator[Columns]:
        if rows:
            flat = [cell for row in rows for cell in row]
            yield self._columns(stream, flat, len(stream.header), numbers, message, "\t".join(flat))

    def _columns(
        self, stream: RowState, flat: list[str], stride: int, numbers: list[int], message: Message, text: str
    ) -> Columns:
        places = self._places(stream.header)
        table = Columns(flat, stride, stream.header, places, message, numbers, stream.notes)
        cells = (cell for field in self._values for cell in (table.cells(field) or ())[:200])
        table.decimal = self._settings.decimal or stream.find_decimal(cells, text)
        return table


def _is_numbers(line: str) -> bool:
    """Whether a line that no header explains is one number, or holds several."""
    counts = (sum(map(looks_numeric, split_cells(line[:400], delimiter))) for delimiter in DELIMITERS)
    return looks_numeric(line) or max(counts) > 1


def _has_word(cells: list[str]) -> bool:
    distinct = set(cells) if max(cells) >= "A" else ()  # letters sort after digits and signs
    return any(lead_of(cell) == "word" for cell in distinct)
