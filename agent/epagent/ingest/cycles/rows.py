"""The types for readings as numbers, on their way from a table to a cycle."""

from enum import IntEnum
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Rows: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]

# A row holds the layout's channels, then these two.
INDEX, TIME = -2, -1
# In place of a held id or recipe that came without a usable value. An empty one is unchanged.
UNKNOWN = "\0"

Outcomes: TypeAlias = NDArray[np.uint8]


class Run(NamedTuple):
    """Consecutive rows that have the same machine, cycle id and recipe."""

    machine: str
    cycle: str
    recipe: str
    origin: str
    rows: Rows
    lost: int = 0  # as in Table.losses
    whole: bool = False  # the rows are the arrays of one record
    local_time: bool = False  # their times are those of a wall clock


class RowOutcome(IntEnum):
    """What became of a row. Where several monitors read the row, the highest outcome counts."""

    NO_SENSOR = 0
    INCOMPLETE = 1
    TOO_LARGE = 2
    FAILED = 3
    TOO_MANY_MACHINES = 4
    TAKEN = 5


def record_outcome(outcome: RowOutcome, outcomes: Outcomes, rows: slice | NDArray[np.intp]) -> None:
    outcomes[rows] = np.maximum(outcomes[rows], outcome.value)
