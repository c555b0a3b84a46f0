"""A table's cells with a row for each sample, also where one record held whole arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epagent.ingest.message import place
from epagent.ingest.settings import Field
from epagent.ingest.table import Records, Table


class Block(NamedTuple):
    """Cells by field, and for each row of them the table's row that it came from."""

    table: Table
    cells: Mapping[Field, Sequence[Any]]
    parents: Sequence[int]
    whole: bool

    def place(self, row: int) -> str:
        parent = self.parents[row]
        return place(self.table.origins[parent], self.table.lines[parent])

    def per_row(self, column: list[Any]) -> list[Any]:
        if self.whole:
            return [column[self.parents[0]]] * len(self.parents)
        return column if self.parents == range(len(column)) else [column[parent] for parent in self.parents]

    def messages(self) -> NDArray[np.intp]:
        """A number for each row, shared by those that came in one message or on one line."""
        if self.whole:
            return np.zeros(len(self.parents), np.intp)
        assert isinstance(self.table, Records)
        return np.array(self.per_row(self.table.documents))

    def reordered(self, order: list[int]) -> "Block":
        cells = {field: [column[row] for row in order] for field, column in self.cells.items()}
        return self._replace(cells=cells, parents=[self.parents[row] for row in order])
