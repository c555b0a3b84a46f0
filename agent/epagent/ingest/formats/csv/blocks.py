"""Reads CSV that has a block of rows for each variable, as the traces of PLCs do."""

import itertools
import re
from collections.abc import Iterable, Iterator

from epagent.ingest import capacity
from epagent.ingest.formats.csv.base import CsvParser
from epagent.ingest.formats.csv.cells import DELIMITERS, likely_delimiter, split_cells, trimmed
from epagent.ingest.formats.csv.properties import lead_of, notes_in
from epagent.ingest.formats.csv.state import BlockState
from epagent.ingest.formats.framing import has_controls, refuse_noise
from epagent.ingest.formats.waiting import WaitingBytes, waiting_in
from epagent.ingest.message import Message, excerpt, place
from epagent.ingest.table import Columns
from epagent.ingest.values import Exact, looks_numeric, to_seconds

TIME_FIELD = "$time"
_TEXT_START = re.compile(r"[\W\d_]*+(?<!\d)[^\W\d_]")


def key_word(key: str) -> str:
    """A key without the number that tells one block from the next, as in "0.Variable"."""
    return re.sub(r"[\W\d_]", "", key).casefold()


def lone_name(line: str) -> str:
    """The name on a line that holds nothing else."""
    name = line.strip(f'"#*={DELIMITERS}').removesuffix(":")
    name = name[1:-1] if name.startswith("[") and name.endswith("]") else name
    return "" if re.search(r"[\t;|,:=]", name) else name.strip()


def block_row(line: str, delimiter: str | None) -> tuple[str, str] | None:
    """A row's time, if it has one, and its value."""
    delimiter = delimiter or likely_delimiter(line)
    # The rows are stored as text until the trace ends, and a number with an exponent has only one reading.
    cells = [
        f"{float(c):.17e}" if isinstance(c, Exact) else c.strip(" \t") for c in split_cells(line, delimiter)
    ]
    filled = [cell for cell in cells if cell]
    if not filled or line.startswith("#") or lead_of(filled[0]) == "word":
        return None
    if not looks_numeric(filled[0]) and (_TEXT_START.match(filled[0]) or not re.search(r"\d", filled[0])):
        return ("", filled[0]) if len(cells) == 1 and filled[0].lower() == "nan" else None
    if len(filled) > 1:
        return filled[0], filled[-1]
    return ("", filled[0]) if cells[-1] else (filled[0], "")


class BlockParser(CsvParser[BlockState]):
    """Holds the blocks of a trace until it ends, and then lays them side by side as one table."""

    state_type = BlockState

    def waiting(self, stream: BlockState, origin: str) -> WaitingBytes | None:
        # Each row also had a delimiter and a line end.
        size = sum(len(time) + len(value) + 2 for rows in stream.blocks.values() for _, time, value in rows)
        return waiting_in(stream, origin, self._settings.terminator, parsed_size=size)

    def read(
        self, stream: BlockState, lines: Iterable[tuple[int, str]], message: Message
    ) -> Iterator[Columns]:
        for number, line in lines:
            row = block_row(line, self._settings.delimiter)
            if has_controls(line) and (not row or has_controls("".join(row))):
                refuse_noise(self._refuse, line, place(message.origin, number))
            elif row:
                if not stream.has_data:
                    stream.delimiter = self._settings.delimiter or likely_delimiter(line)
                    if stream.block in stream.blocks:  # the next trace has begun
                        for table in self._table(stream, message):
                            table.ends_message = True
                            yield table
                    stream.notes = stream.notes if stream.blocks else stream.notes | stream.coming_notes
                    stream.has_data = True
                self._add(stream, row, number, message.origin)
            elif line.strip(f'"{DELIMITERS}'):
                self._read_text(stream, line)
                last = trimmed(split_cells(line, stream.delimiter))[-1:] if stream.after_block else []
                if stream.block and any(looks_numeric(cell.lstrip("#")) for cell in last):
                    where = place(message.origin, number)
                    self._refuse("skipped", f"{where}: {excerpt(line)} does not look like a sample")

    def end_message(self, stream: BlockState, message: Message, *, final: bool) -> Iterator[Columns]:
        if not final:
            return
        if not stream.blocks and stream.line:
            found = f"the last is {stream.preamble_sample}" if stream.preamble_sample else "check `blocks`"
            problem = f"no block of rows is named any of {self._headers.values}; {found}"
            self._refuse("no_header", f"{message.origin}: {problem}")
        yield from self._table(stream, message)
        stream.block, stream.has_data, stream.notes, stream.coming_notes = "", False, {}, {}

    def _read_text(self, stream: BlockState, line: str) -> None:
        notes, key = notes_in(line, self._settings.delimiter or DELIMITERS), self._settings.blocks
        if isinstance(key, str):
            name = next((value for word, value in notes.items() if key_word(word) == key_word(key)), None)
        else:
            name = lone_name(line) or None
        if name is not None:
            stream.block = name if self._headers.places([name]) else ""
            stream.has_data, stream.after_block, stream.preamble_sample = False, False, excerpt(name)
        elif stream.has_data:
            stream.after_block = True
        for field, at in self._headers.places(list(notes)).items():
            if isinstance(field, str) and field not in self._headers.values:
                stream.coming_notes[field] = list(notes.values())[at]

    def _add(self, stream: BlockState, row: tuple[str, str], number: int, origin: str) -> None:
        where = place(origin, number)
        if not stream.block:  # the block of a variable that nobody watches is like such a column
            if not stream.preamble_sample:
                self._refuse("skipped", f"{where}: no line above this row names a block")
            return
        if stream.after_block:
            problem = f"text came between this row and the block of {stream.block!r}; check `blocks`"
            self._refuse("unreadable", f"{where}: {problem}")
            return
        rows = stream.blocks.setdefault(stream.block, [])
        if sum(map(len, stream.blocks.values())) >= capacity.BLOCK_READINGS:
            self._refuse("too_large", f"{where}: the blocks hold more than {capacity.BLOCK_READINGS} rows")
        else:
            rows.append((number, row[0][:100], row[1][:100]))

    def _table(self, stream: BlockState, message: Message) -> Iterator[Columns]:
        blocks, stream.blocks = stream.blocks, {}
        values = [value for rows in blocks.values() for _, _, value in rows[:200]]
        decimal = self._settings.decimal or stream.find_decimal(values, " ".join(values))
        merged: dict[tuple[str, int], tuple[int, list[str]]] = {}
        for column, rows in enumerate(blocks.values(), 1):
            for time, group in itertools.groupby(rows, key=lambda row: row[1]):
                count = 0
                for number, _, value in group:
                    while (time, count) in merged and merged[time, count][1][column]:
                        count += 1
                    cells = merged.setdefault((time, count), (number, [time] + [""] * len(blocks)))[1]
                    cells[column] = value
                    count += 1
        rows_in_order = list(merged.values())
        if len(merged) > len(next(iter(blocks.values()), ())):  # each variable has times of its own
            try:
                rows_in_order.sort(key=lambda row: to_seconds(row[1][0] or "0", "s", decimal))
            except ValueError as error:
                self._refuse(
                    "unreadable", f"{message.origin}: the blocks cannot be aligned: {error}", len(merged)
                )
                return
        if rows_in_order:
            header = [TIME_FIELD, *blocks]
            flat = [cell for _, cells in rows_in_order for cell in cells]
            lines = [number for number, _ in rows_in_order]
            places = self._headers.places(header)
            table = Columns(flat, len(header), header, places, message, lines, stream.notes)
            table.decimal = decimal
            yield table
