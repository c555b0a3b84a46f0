"""Lays out a table's cells with a row for each sample, also where a record holds nested lists."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epagent.ingest.message import place
from epagent.ingest.paths import MISSING
from epagent.ingest.settings import Field
from epagent.ingest.table import Records, Table


class Block(NamedTuple):
    """Holds cells by field. `parents` gives the table's row that each row of cells came from."""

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


def flatten_steps(record: dict[Field, Any]) -> dict[Field, Any]:
    """Joins the curves of several steps. A value that a step has once is repeated for each sample."""
    nested = [value for value in record.values() if isinstance(value, list) and list in map(type, value)]
    if not nested:
        return record
    steps = max(map(len, nested))
    by_step = {f: value for f, value in record.items() if isinstance(value, list) and len(value) == steps}
    curves = [field for field, value in by_step.items() if list in map(type, value)]
    flat: dict[Field, list[Any]] = {field: [] for field in by_step}
    for at in range(steps):
        step = flatten_steps({field: value[at] for field, value in by_step.items()})
        size = max(_samples(step[field]) for field in curves)
        for field, value in step.items():
            if isinstance(value, list):
                flat[field] += value + [MISSING] * (size - len(value))
            elif field in curves:  # one value where other steps have a curve is one sample
                flat[field] += [value, *[MISSING] * size][:size]
            else:
                flat[field] += [value] * size
    return record | flat


def _samples(value: Any) -> int:
    return len(value) if isinstance(value, list) else int(value is not MISSING and value is not None)
