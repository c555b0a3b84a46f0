"""Readings as numbers, on their way from a table to a cycle."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Rows: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]

# A row holds the layout's channels, then these two.
INDEX, TIME = -2, -1
# In place of a held id or recipe that came without a usable value. An empty one is unchanged.
UNKNOWN = "\0"


class Run(NamedTuple):
    """Consecutive rows with the same labels."""

    machine: str
    cycle: str
    recipe: str
    origin: str
    rows: Rows
    lost: int = 0  # as in Table.losses
    whole: bool = False  # the rows are the arrays of one record
    local_time: bool = False  # their times are those of a wall clock
