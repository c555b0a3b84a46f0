"""Holds a sample as rows and named columns, whatever form its files have."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from epagent.ingest.cycles.rows import Mask, Rows
from epagent.ingest.paths import MISSING, Path
from epagent.ingest.values import to_label, to_number, to_seconds

Positions: TypeAlias = NDArray[np.intp]
Keys: TypeAlias = dict[str, Any]

NO_CHANGE = "{}"  # the cell of an empty object, as in a delta frame
_PREVIEW = 40  # cells that show whether a column is worth reading in full


class Column:
    """One field of a sample. `place` is what the configuration calls it, where that is not its name."""

    def __init__(
        self,
        name: str,
        cells: Sequence[Any],
        decimal: str | None = None,
        place: Any = None,
        unit: str = "",
        *,
        is_property: bool = False,
        path: Path = (),
    ) -> None:
        self.name, self.cells, self.decimal, self.unit = name, cells, decimal, unit
        self.place = name if place is None else place
        self.is_property = is_property  # of a whole file or record, and not of a sample
        self.path, self.is_tag = path, False
        self.problem = ""  # why it cannot be read without help
        self.channel: Keys = {}  # keys that it needs under `fields`

    @classmethod
    def of_numbers(cls, name: str, numbers: Rows) -> "Column":
        column = cls(name, numbers.tolist())
        column.present = ~np.isnan(numbers)
        return column

    def with_cells(self, cells: Sequence[Any], **channel: Any) -> "Column":
        other = Column(
            self.name,
            cells,
            self.decimal,
            self.place,
            self.unit,
            is_property=self.is_property,
            path=self.path,
        )
        other.channel, other.is_tag = self.channel | channel, self.is_tag
        return other

    @cached_property
    def present(self) -> Mask:
        if MISSING not in self.cells and "" not in self.cells:
            return np.ones(len(self.cells), bool)
        return np.array([cell is not MISSING and cell != "" for cell in self.cells], bool)

    @cached_property
    def preview(self) -> list[Any]:
        """A few of the cells that are not empty, from all over the column."""
        rows = np.flatnonzero(self.present)
        return [self.cells[row] for row in rows[:: len(rows) // _PREVIEW + 1]]

    @cached_property
    def numbers(self) -> Rows | None:
        """The cells as numbers, with NaN for empty or bad ones. None unless nearly all are numbers."""
        try:
            cells = self.cells
            if self.decimal == ",":
                cells = [cell.replace(".", "?").replace(",", ".") for cell in cells]
            numbers = np.fromiter(map(float, cells), np.float64, len(cells))
        except (AttributeError, TypeError, ValueError, OverflowError):
            return self._read(lambda cell: to_number(cell, self.decimal))
        numbers[~(np.abs(numbers) < 1e100)] = math.nan
        return None if np.isnan(numbers).all() else numbers

    @cached_property
    def values(self) -> Rows:
        """The numbers, without the NaNs."""
        return np.zeros(0) if self.numbers is None else self.numbers[~np.isnan(self.numbers)]

    @cached_property
    def levels(self) -> Rows:
        return np.unique(self.values)

    @cached_property
    def is_whole(self) -> bool:
        return bool(len(self.levels) and (self.levels == self.levels.round()).all())

    @cached_property
    def is_clock(self) -> bool:
        """Whether it is text that tells a time."""
        return self.numbers is None and _mostly_read(self.preview, lambda cell: to_seconds(cell, None))

    @cached_property
    def seconds(self) -> Rows | None:
        if self.numbers is None:
            return self._read(lambda cell: to_seconds(cell, None, self.decimal))
        usual = float(np.median(self.values))
        return self.numbers * (to_seconds(usual, None) / usual if usual else 1)

    @cached_property
    def held(self) -> Rows:
        """The numbers, with each gap filled by the number before it."""
        assert self.numbers is not None
        return self.numbers[latest_rows(~np.isnan(self.numbers))]

    @cached_property
    def codes(self) -> Rows:
        """A number for each different value, including text. Gaps are filled as in `held`."""
        if self.numbers is not None and np.abs(self.levels).max() < 2**53:
            return self.held
        known: dict[str | None, float] = {None: math.nan}
        codes = np.array([known.setdefault(to_label(cell), len(known)) for cell in self.cells], float)
        return codes[latest_rows(~np.isnan(codes))]

    def _read(self, read: Callable[[Any], float]) -> Rows | None:
        if not _mostly_read(self.preview, read):
            return None
        numbers = np.array([_or_nan(read, cell) for cell in self.cells])
        return numbers if np.isfinite(numbers).sum() > 0.8 * self.present.sum() else None


@dataclass
class Sheet:
    """A sample's columns. `parts` numbers each row's file or record, and `part` says which of these it is."""

    source: Keys
    columns: list[Column]
    parts: Positions
    part: str = ""  # "file", "line" or "message"
    monitor: Keys = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    time: str | None = None  # the column that must be `cycle.time`, whatever the cut
    is_tagged: bool = False  # each reading holds one value, and names it
    only_by_part: bool = False  # each line is a cycle, so no other cut is proposed
    block: int | None = None  # the rows between blank lines or titles, where they are always as many
    has_empty_cells: bool = False  # an absent value is a missing one, and not one that stayed the same

    def __len__(self) -> int:
        return len(self.parts)


def column_name(field: str | int) -> str:
    return f"column{field}" if isinstance(field, int) else field


def latest_rows(known: Mask) -> Positions:
    """For each row, the last one up to it that is known."""
    return np.maximum.accumulate(np.where(known, np.arange(len(known)), 0))


def _or_nan(read: Callable[[Any], float], cell: Any) -> float:
    try:
        number = read(cell)
    except (ValueError, OverflowError):
        return math.nan
    return number if abs(number) < 1e100 else math.nan


def _mostly_read(cells: Sequence[Any], read: Callable[[Any], float]) -> bool:
    return sum(not math.isnan(_or_nan(read, cell)) for cell in cells) > 0.7 * len(cells)
