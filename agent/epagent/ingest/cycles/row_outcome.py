"""What became of each of a table's rows, for the account of readings."""

from enum import IntEnum
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Fates: TypeAlias = NDArray[np.uint8]


class RowOutcome(IntEnum):
    """Of those that several monitors give a row, the highest holds."""

    FOREIGN = 0
    INCOMPLETE = 1
    TOO_LARGE = 2
    FAILED = 3
    NO_ROOM = 4
    TAKEN = 5


def raise_to(fate: RowOutcome, fates: Fates, rows: slice | NDArray[np.intp]) -> None:
    fates[rows] = np.maximum(fates[rows], fate.value)
