"""CSV as loggers and spreadsheets write it: finds the header, the delimiter and the decimal mark."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache

from epagent.ingest import capacity
from epagent.ingest.formats.framing import Stream
from epagent.ingest.message import Message, Reason, Refuse, excerpt, place
from epagent.ingest.paths import is_origin_field, spellings
from epagent.ingest.settings import Field, Format
from epagent.ingest.table import Columns
from epagent.ingest.values import decimal_mark, looks_numeric

DELIMITERS = "\t;|, "  # a comma comes late, as it may be a decimal mark
_QUOTED_LINES = 50
_STRAYS = 3
_BANNER_LINES = 20  # of text that a device may send before its readings
_UNIT_LINES = 3  # below the header of a file without rows
_PREAMBLE_SECONDS = 60.0  # a preamble is written at once
_SEPARATOR_NOTE = re.compile(r'"?sep=(.)"?')
_NOTE = re.compile(r"[^,;|\t(\[]*:[\s,;]")  # such as "Channels: Fx, Fy"
_COMMA_NUMBER = re.compile(r"\d,\d")


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.strip()
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def trimmed(cells: list[str], keep: int = 0) -> list[str]:
    """Without the empty cells that spreadsheets add at the end, beyond the first `keep`."""
    end = len(cells)
    while end > keep and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def _has_text(line: str) -> bool:
    return bool(line.strip(f'"{DELIMITERS}')) and not line.startswith("#")


class CsvParser:
    def __init__(
        self, settings: Format, values: Collection[Field], others: Collection[Field], refuse: Refuse
    ) -> None:
        self._settings, self._report = settings, refuse
        self._refusals = 0
        self._values = [field for field in values if not is_origin_field(field)]
        self._fields = list(dict.fromkeys(f for f in (*values, *others) if not is_origin_field(f)))
        self._needs_header = not settings.columns and any(isinstance(f, str) for f in self._values)
        self._places = lru_cache(64)(self._find_places)

    def is_complete(self, stream: Stream, line: str) -> bool:
        """Whether a line that has not ended already has every cell that is used, in full."""
        if not stream.has_data or stream.held:
            return False
        return (
            len(split_cells(line, stream.delimiter))
            > max(self._places(tuple(stream.header)).values(), default=0) + 1
        )

    def tables(self, stream: Stream, text: str, message: Message, *, final: bool) -> Iterator[Columns]:
        first = stream.line + 1
        if text and (table := self._regular_table(stream, text, message, first)):
            yield table
            return
        lines = text.split("\n")[:-1]
        rows: list[list[str]] = []
        numbers: list[int] = []
        for number, line in self._joined(stream, lines, first, final=final):
            refusals = self._refusals
            cells = self._row(stream, line, message.origin, number)
            if cells is not None:
                rows.append(cells)
                numbers.append(number)
            elif header := self._better_header(stream, line, message.origin, number):
                yield from self._table(stream, rows, numbers, message)
                rows, numbers = [], []
                stream.delimiter, stream.header = header
                stream.has_data = False
                stream.end_preamble()
            elif not stream.has_data and refusals == self._refusals and _has_text(line):
                stream.preamble_since = stream.preamble_since or message.arrived
                stream.preamble += 1
                stream.preamble_sample = excerpt(line)
        yield from self._table(stream, rows, numbers, message)
        if final and not stream.header and stream.strays < _STRAYS and stream.line + len(lines):
            self._refuse_headless(message.origin, stream.preamble - stream.preamble_refused)
            stream.end_preamble()

    def refuse_overlong_preamble(self, stream: Stream, message: Message, *, final: bool) -> None:
        """Lines that never parse look like a preamble, until too many have come with nothing after them."""
        trickles = (
            stream.live
            or message.ending == "idle"
            or abs(message.arrived - stream.preamble_since) > _PREAMBLE_SECONDS
        )
        most = _UNIT_LINES if final and stream.header else _BANNER_LINES
        if (trickles or final) and stream.preamble > max(most, stream.preamble_refused):
            count, stream.preamble_refused = stream.preamble - stream.preamble_refused, stream.preamble
            where = place(message.origin, stream.line)
            if self._needs_header and not stream.header:
                self._refuse_headless(f"{where}: {stream.preamble_sample}", count)
            else:
                problem = f"no plain numbers for {self._values} in {stream.preamble_sample}"
                self._refuse("unreadable", f"{where}: {problem}", count)

    def _refuse(self, reason: Reason, detail: str, count: int = 1) -> None:
        self._refusals += 1
        self._report(reason, detail, count)

    def _regular_table(self, stream: Stream, text: str, message: Message, first: int) -> Columns | None:
        """The quick way, for a block of rows of one width with nothing else among them."""
        if (
            not stream.has_data
            or stream.held
            or stream.delimiter == " "
            or stream.cut_line >= first
            or '"' in text
        ):
            return None
        delimiter, count, stride = stream.delimiter, text.count("\n"), len(stream.header) + 1
        flat = text.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)[:-1]
        places = self._places(tuple(stream.header))
        if len(flat) != count * stride or flat[stride - 1 :: stride].count("\n") != count:
            return None
        witness = next(places[field] for field in self._values if field in places)
        if "" in (cells := flat[witness::stride]) or "".join(cells).encode().translate(
            None, b"0123456789+-.,eE "
        ):
            return None
        return self._columns(stream, flat, stride, list(range(first, first + count)), message, text)

    def _joined(
        self, stream: Stream, lines: list[str], first: int, *, final: bool
    ) -> Iterator[tuple[int, str]]:
        """Joins lines across a line break inside quotes. A stray quote costs no later row."""
        for number, line in enumerate(lines, first):
            odd, start = line.count('"') % 2, number - len(stream.held)
            if stream.held and odd and not self._is_full_row(stream, line, quoted=True):
                yield start, " ".join([*stream.release(), line])
                continue
            if stream.held and (odd or len(stream.held) >= _QUOTED_LINES or self._is_full_row(stream, line)):
                yield from enumerate(stream.release(), start)
            if stream.held or (odd and re.search(r'(^|[,;\t|])\s*"[^"]*(""[^"]*)*$', line[-4096:])):
                stream.held.append(line)
            else:
                yield number, line
        if final:
            held = stream.release()
            yield from enumerate(held, first + len(lines) - len(held))

    def _is_full_row(self, stream: Stream, line: str, *, quoted: bool = False) -> bool:
        if not stream.header or (quoted and line.partition('"')[0].count(stream.delimiter) == 0):
            return False
        cells = line.split(stream.delimiter)
        return len(cells) >= len(stream.header) and self._has_number(stream, cells)

    def _has_number(self, stream: Stream, cells: Sequence[str]) -> bool:
        places = self._places(tuple(stream.header))
        return any(
            looks_numeric(cells[places[f]]) for f in self._values if places.get(f, len(cells)) < len(cells)
        )

    def _row(self, stream: Stream, line: str, origin: str, number: int) -> list[str] | None:
        """The cells of a data row, or None for any other line."""
        if number == stream.cut_line and line and not self._header_in(stream, line):
            self._refuse("unreadable", f"{place(origin, number)}: joined in the middle of this line")
            return None
        if not stream.header and not self._needs_header:
            self._adopt_first_row(stream, line)
        if not stream.header or not line.strip(f' \t"{stream.delimiter}') or line.startswith("#"):
            return None
        width, places = len(stream.header), self._places(tuple(stream.header))
        cells = trimmed(split_cells(line, stream.delimiter), width)
        if not self._has_number(stream, cells):
            # A row of readings that all failed still has its numeric id or index, and keeps its place.
            numbered = any(looks_numeric(cells[at]) for at in places.values() if at < len(cells))
            if not (numbered and len(cells) == width):
                if stream.has_data and not self._header_in(stream, line):
                    self._refuse("unreadable", f"{place(origin, number)}: no numbers in {excerpt(line)}")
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
            stream.has_data = True
            stream.end_preamble()
            return cells + [""] * (width - len(cells))
        self._refuse("unreadable", f"{place(origin, number)}: {problem}: {excerpt(line)}")
        return None

    def _all_numbers(self, cells: Sequence[str], stream: Stream) -> bool:
        places = self._places(tuple(stream.header))
        return all(looks_numeric(cells[places[field]]) for field in self._values if field in places)

    def _adopt_first_row(self, stream: Stream, line: str) -> None:
        """With columns given by position, the first row of numbers shows the delimiter."""
        for delimiter in self._settings.delimiter or DELIMITERS:
            cells = trimmed(split_cells(line, delimiter))
            header = list(self._settings.columns) or [f"#{at + 1}" for at in range(len(cells))]
            if 0 < len(header) <= min(len(cells), capacity.CSV_COLUMNS):
                places = self._places(tuple(header))
                used = [cells[places[field]] for field in self._values if field in places]
                complete = all(field in places for field in self._values if isinstance(field, int))
                if used and complete and all(map(looks_numeric, used)):
                    stream.delimiter, stream.header = delimiter, header
                    return

    def _better_header(
        self, stream: Stream, line: str, origin: str, number: int
    ) -> tuple[str, list[str]] | None:
        if not self._needs_header or not line.strip():
            return None
        if not stream.header and (note := _SEPARATOR_NOTE.fullmatch(line)):
            stream.delimiter = note[1]
        found = self._header_in(stream, line)
        if found:
            names = [name.strip() for name in found[1]]
            if twice := [
                names[at] for at in self._places(tuple(found[1])).values() if names.count(names[at]) > 1
            ]:
                problem = f"two columns are named {twice[0]!r}; pick one by position under `fields`"
                self._refuse("no_header", f"{place(origin, number)}: {problem}")
                return None
        elif not stream.header and any(
            sum(map(looks_numeric, split_cells(line[:400], d))) > 1 for d in DELIMITERS
        ):
            stream.strays += 1
            if stream.strays == _STRAYS:
                stream.preamble = max(stream.preamble_refused, stream.preamble - (_STRAYS - 1))
            if stream.strays >= _STRAYS:
                self._refuse_headless(place(origin, number), _STRAYS if stream.strays == _STRAYS else 1)
        return found

    def _header_in(self, stream: Stream, line: str) -> tuple[str, list[str]] | None:
        """The delimiter and names, if the line names a sensor and no fewer fields than the header so far."""
        if _NOTE.match(line):
            return None
        best, most = None, max(1, len(self._places(tuple(stream.header))))
        for delimiter in dict.fromkeys(self._settings.delimiter or stream.delimiter + DELIMITERS):
            names = trimmed(split_cells(line.lstrip("# "), delimiter))
            if len(names) > capacity.CSV_COLUMNS:
                continue
            places = self._find_places(tuple(names))
            named = [field for field in self._values if isinstance(field, str) and field in places]
            if named and len(places) >= most and not (len(places) == 1 and any(map(looks_numeric, names))):
                best, most = (delimiter, names), len(places) + 1
        return best

    def _find_places(self, header: tuple[str, ...]) -> dict[Field, int]:
        places: dict[Field, int] = {}
        known = list(zip(*(spellings(name.strip()) for name in header), strict=True)) or [(), (), ()]
        for field in self._fields:
            if isinstance(field, int):
                if field <= len(header):
                    places[field] = field - 1
                continue
            exact, plain, _ = spellings(field)
            for wanted, names in zip((exact, plain, plain), known, strict=True):
                if wanted in names:
                    places[field] = names.index(wanted)
                    break
        return places

    def _refuse_headless(self, where: str, count: int) -> None:
        problem = (
            f"no header names any of {self._values}; check the names, or set `columns` if there is no header"
        )
        self._refuse("no_header", f"{where}: {problem}", max(1, count))

    def _table(
        self, stream: Stream, rows: list[list[str]], numbers: list[int], message: Message
    ) -> Iterator[Columns]:
        if rows:
            flat = [cell for row in rows for cell in row]
            yield self._columns(stream, flat, len(stream.header), numbers, message, "\t".join(flat))

    def _columns(
        self, stream: Stream, flat: list[str], stride: int, numbers: list[int], message: Message, text: str
    ) -> Columns:
        places = self._places(tuple(stream.header))
        table = Columns(flat, stride, stream.header, places)
        table.lines = numbers
        table.origins = [message.origin] * len(numbers)
        table.arrivals = [message.arrived] * len(numbers)
        if stream.decimal is None:
            cells = (cell for field in self._values for cell in (table.cells(field) or ())[:200])
            stream.decimal = next(
                filter(None, (decimal_mark(c) for c in cells if "." in c or "," in c)), None
            )
        # Spreadsheets use semicolons exactly where the comma is the decimal mark.
        by_custom = "," if stream.delimiter == ";" and _COMMA_NUMBER.search(text) else None
        table.decimal = self._settings.decimal or stream.decimal or by_custom
        return table
