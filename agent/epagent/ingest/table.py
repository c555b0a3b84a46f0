"""Holds decoded readings by column. Every format ends in a Table, so later steps need not know formats."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from epagent.ingest.message import Message
from epagent.ingest.paths import from_origin, is_origin_field, look_up
from epagent.ingest.settings import Field


class Table(ABC):
    """Readings by field. `origins`, `lines` and `arrivals` say where and when each row arrived."""

    decimal: str | None = None
    is_typed = False  # its file has types, as Excel does, so a str that is not `Exact` is real text
    ends_message = False  # it is a whole recording, though its file may hold more

    def __init__(self) -> None:
        self.origins: list[str] = []
        self.lines: list[int] = []
        self.arrivals: list[float] = []
        # Row -> how many readings are missing just before it, or -1 if it comes too late or again.
        self.losses: dict[int, int] = {}

    def __len__(self) -> int:
        return len(self.origins)

    def cells(self, field: Field) -> Sequence[Any] | None:
        """One value for each row, or None if there is no such column."""
        if is_origin_field(field):
            return [from_origin(origin, field) for origin in self.origins]
        return self._cells(field)

    def only(self, row: int) -> Self:
        """A table of that one row."""
        part, rows = copy.copy(self), slice(row, row + 1)
        part.origins, part.lines, part.arrivals = self.origins[rows], self.lines[rows], self.arrivals[rows]
        part.losses = {0: self.losses[row]} if row in self.losses else {}
        part._keep_only(row)
        return part

    @abstractmethod
    def _keep_only(self, row: int) -> None: ...

    @abstractmethod
    def _cells(self, field: Field) -> Sequence[Any] | None: ...

    @abstractmethod
    def row(self, number: int) -> object:
        """A row as a person would want to see it."""


class Records(Table):
    """A table whose rows are dicts or lists, which may be nested."""

    def __init__(self, decimal: str | None) -> None:
        super().__init__()
        self.decimal = decimal
        self._records: list[Any] = []
        self.documents: list[int] = []  # by row, a number that only the records of one JSON list share

    def add(
        self, records: Iterable[object], origin: str, line: int, arrived: float, together: bool = False
    ) -> None:
        """Adds a row for each record. `together` says that they came in one document."""
        document = len(self.documents)
        for record in records:
            self.documents.append(document if together else len(self.documents))
            self._records.append(record)
            self.origins.append(origin)
            self.lines.append(line)
            self.arrivals.append(arrived)

    def _keep_only(self, row: int) -> None:
        self._records, self.documents = [self._records[row]], [0]

    def _cells(self, field: Field) -> Sequence[Any]:
        if isinstance(field, str):
            try:
                return [record[field] for record in self._records]
            except (KeyError, TypeError):
                pass
        return [look_up(record, field) for record in self._records]

    def row(self, number: int) -> object:
        return self._records[number]


class Columns(Table):
    """A table of text cells, kept in one flat list with `stride` cells to a row.

    `places` gives each field's column. `notes` are values from above the table, which hold for every row.
    """

    def __init__(
        self,
        flat: list[str],
        stride: int,
        header: Sequence[str],
        places: Mapping[Field, int],
        message: Message,
        lines: list[int],
        notes: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__()
        self._flat, self._stride, self._header, self._places = flat, stride, header, places
        self._notes = notes or {}
        self.lines = lines
        self.origins, self.arrivals = [message.origin] * len(lines), [message.arrived] * len(lines)

    def _keep_only(self, row: int) -> None:
        self._flat = self._flat[row * self._stride : (row + 1) * self._stride]

    def _cells(self, field: Field) -> Sequence[str] | None:
        if field in self._places:
            return self._flat[self._places[field] :: self._stride]
        return [self._notes[field]] * len(self) if isinstance(field, str) and field in self._notes else None

    def row(self, number: int) -> object:
        cells = self._flat[number * self._stride : (number + 1) * self._stride]
        return dict(zip(self._header, cells, strict=False))

    def text_rows(self) -> list[list[str]]:
        width = len(self._header)
        return [self._flat[at : at + width] for at in range(0, len(self._flat), self._stride)]
