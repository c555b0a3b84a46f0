"""What each CSV parser remembers about a stream. The fields are stored, so their stored names must stay."""

from collections.abc import Iterable
from typing import Literal

from msgspec import field

from epagent.ingest.formats.csv.cells import has_decimal_comma, split_cells
from epagent.ingest.formats.framing import StreamState
from epagent.ingest.message import excerpt
from epagent.ingest.values import decimal_mark


class CsvState(StreamState):
    """What every CSV layout knows about its table."""

    header: list[str] = field(default_factory=list)
    header_problem: str = ""  # why a line that names sensors could not be the header
    delimiter: str = ""
    decimal: str | None = None
    has_data: bool = False
    preamble_sample: str = ""  # the latest line above the data, for error messages

    def follow(self, earlier: StreamState) -> None:
        if isinstance(earlier, CsvState):
            self.header, self.delimiter, self.decimal = earlier.header, earlier.delimiter, earlier.decimal

    def find_decimal(self, cells: Iterable[str], text: str) -> str | None:
        """The decimal mark that these cells or earlier ones show, or else the customary one."""
        if self.decimal is None:
            self.decimal = next(filter(None, (decimal_mark(c) for c in cells if "." in c or "," in c)), None)
        # Spreadsheets use semicolons exactly where the comma is the decimal mark.
        return self.decimal or ("," if self.delimiter == ";" and has_decimal_comma(text) else None)


class RowState(CsvState):
    """The state of a table that has a row for each reading."""

    # The lines so far of a row that has a line break inside quotes.
    held: list[str] = field(default_factory=list)
    spare_cells: int | None = None  # how many more cells may follow a row that was read before its line end
    headerless_rows: int = field(default=0, name="strays")  # rows of numbers above any header
    line_above_rows: str = field(default="", name="above_strays")  # the latest line of text above those rows
    preamble: int = 0  # lines of text that no row or header has followed yet
    preamble_since: float = 0.0
    preamble_refused: int = 0
    preamble_rows: int = 0  # lines of the preamble that may be readings, and are not counted yet
    lead: str = ""  # what the table's rows begin with
    # Lines that may be properties or samples, with their numbers. The lines after them will show which.
    undecided: list[tuple[int, str]] = field(default_factory=list, name="doubtful")
    # The preamble's values for fields that are not columns.
    notes: dict[str, str] = field(default_factory=dict)
    # The same, for the rows that are still to come.
    coming_notes: dict[str, str] = field(default_factory=dict)
    section: Literal["", "inside", "past"] = ""  # where we are in the table that `data_after` marks

    def rejoin(self, *, mid_line: bool) -> None:
        super().rejoin(mid_line=mid_line)
        self.held, self.spare_cells = [], None

    def next_message(self) -> None:
        super().next_message()
        self.headerless_rows, self.line_above_rows, self.notes, self.section = 0, "", {}, ""

    def took_unended_line(self, line: str) -> None:
        super().took_unended_line(line)
        self.skip_line()  # cells that nobody uses may still follow
        self.spare_cells = len(self.header) - len(split_cells(line, self.delimiter))

    def skip_line(self) -> None:
        super().skip_line()
        self.spare_cells = None

    def end_skipped_line(self, rest: str) -> str:
        spare, self.spare_cells, self.skipping = self.spare_cells, None, False
        rest = rest.rstrip(f"{self.delimiter} ")
        if spare is not None and rest.count(self.delimiter) > spare:
            return f"{excerpt(rest)} follows a whole row with no line end between them"
        return ""

    def end_preamble(self) -> None:
        self.preamble, self.preamble_refused, self.preamble_sample, self.preamble_since = 0, 0, "", 0.0


class CurveLineState(CsvState):
    """The state of a table that has a line for each cycle."""

    preamble: int = 0  # lines of text that no curve has followed yet
    header_line: int = 0  # cycles are numbered from the line after this one

    def next_message(self) -> None:
        super().next_message()
        self.header_line = 0


class BlockState(CsvState):
    """The state of a trace that has a block of rows for each variable."""

    block: str = ""  # the watched variable whose rows are being read
    after_block: bool = False  # a line of text has come since its last row
    # Each row's line number, time and value, by variable.
    blocks: dict[str, list[tuple[int, str, str]]] = field(default_factory=dict)
    # The preamble's values for fields that are not variables.
    notes: dict[str, str] = field(default_factory=dict)
    coming_notes: dict[str, str] = field(default_factory=dict)  # the same, for the next trace

    def next_message(self) -> None:
        super().next_message()
        self.notes = {}
