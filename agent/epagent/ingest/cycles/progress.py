"""The stored state with which an assembler goes on after a restart."""

from typing import NamedTuple

import msgspec

from epagent.ingest.account import MonitorCounts

ONLY = ""  # the key of the open cycle, where there is one at a time
# An id that closed longer ago than this many cycles belongs to a new cycle.
REMEMBERED_CYCLES = 32


class OpenCycle(msgspec.Struct):
    """An open cycle, apart from its rows."""

    number: int
    id: str
    recipe: str = ""
    count: int = 0
    check_at: int = 0  # it cannot be complete before it has this many rows
    behind: list[int] = []  # for each sensor, how many readings of later cycles came after its last one
    problem: str = ""
    reported: bool = False  # it has had its verdict, and the rest of it is dropped
    pieces: int = 0  # how many pieces of its rows are stored
    borrowed: int = 0  # rows that are not new readings: they are filled in, or counted already
    after_reset: bool = False  # the clock was set back just before it, or just after it
    follows: int = 0  # the length of the cycle before, if both may be one cycle, cut by a jump of the clock
    rows_with_id: int = 0


class HeldValues(msgspec.Struct):
    """The latest values and labels of the fields that are sent only when they change."""

    values: list[float] = []  # by channel
    cycle: str = ""
    recipe: str = ""
    origin: str = ""
    scan: bytes = b""  # rows that wait for the other tags of their time


class CycleTiming(msgspec.Struct, omit_defaults=True):
    """How the latest cycles were timed. It tells a jump of the machine's clock from a pause."""

    began: float | None = None  # the time of the latest cycle's first reading
    # Where cycles are cut by pauses:
    lengths: list[int] = []  # the readings in each of the latest whole cycles of `recipe`
    recipe: str = ""
    latest: int = 0  # the readings in the cycle that ended last, whole or not
    pauses: list[float] = []
    steps_back: int = 0  # how many cycles in a row began earlier than the one before had ended
    # Where cycles are cut by count:
    longest_step: float = 0.0  # within the latest whole cycle
    rest: float = 0.0  # the step between the latest two cycles, if it is clearly longer than that
    out_of_step: int = 0  # for how many cycles the count may have lost its place


class Progress(msgspec.Struct):
    """All of the state except the rows. It is stored with every change."""

    opened: int = 0
    closed: int = 0
    open: dict[str, OpenCycle] = {}
    first_index: float | None = None
    level: bool | None = None  # of the gate or trigger; None until it is seen
    last: float | None = None  # the latest time or the highest index
    spare: bytes = b""  # the latest rows between cycles, kept for the samples before a trigger
    counts: MonitorCounts | None = msgspec.field(default=None, name="book")  # None in older states
    held: HeldValues | None = None
    without_signal: int | None = 0  # readings before the gate or trigger first came; None once it has
    local_time: bool = False  # the readings are timed by a clock that may go to summer time
    timing: CycleTiming = msgspec.field(default_factory=CycleTiming, name="rhythm")


class ClosedCycle(NamedTuple):
    """A cycle that closed recently. It is kept so that a repeat of it is recognised."""

    number: int  # in the order of closing
    id: str
    fingerprints: bytes  # four bytes for each row


class SavedCycles(NamedTuple):
    """An assembler's state: all of it when it is loaded, and what has changed when it is saved."""

    progress: Progress
    pieces: dict[tuple[int, int], bytes | None]  # rows, by open cycle and piece; None once they are dropped
    closed: list[ClosedCycle]
