"""Counts where every reading went.

A source's account ends where the monitors' begin, because a row may feed several monitors, a monitor may have
several sources, and one record may hold arrays of many samples:

    source:   received = taken + refused
    monitor:  received = in_cycles + between_cycles + refused + pending

`received` is counted on the way in and each other term where it is decided, so that a leak would show.
"""

from collections.abc import Callable

from msgspec import Struct

ReportBug = Callable[[Exception], None]  # reports a bug that some input caused, so work can go on


def reraise(error: Exception) -> None:
    raise error


class RefusalStreak(Struct, array_like=True):
    """Counts the refusals that came in a row, with nothing usable between them."""

    times: int = 0
    weight: int = 0
    seconds: float = 0.0  # since the first
    problem: str = ""  # set once there are so many that the monitor cannot judge


class SourceCounts(Struct, array_like=True):
    """Counts one source's records, lines and frames. A message or line that does not parse counts as one."""

    received: int = 0
    taken: int = 0  # by at least one monitor
    refused: dict[str, int] = {}
    # By monitor, machine (empty for all), and whether the input was surely meant for that monitor.
    streaks: dict[tuple[str, str, bool], RefusalStreak] = {}

    def refuse(self, reason: str, count: int) -> None:
        self.refused[reason] = self.refused.get(reason, 0) + count

    def refuse_unread(self, reason: str, count: int) -> None:
        """Counts input that never became a row. Input that was lost on the way was not received."""
        if reason != "lost":
            self.received += count
            self.refuse(reason, count)


class MonitorCounts(Struct, array_like=True):
    """Counts one machine's rows of samples. What is pending is not counted, but found in the open cycles."""

    received: int = 0
    in_cycles: int = 0
    between_cycles: int = 0
    refused: dict[str, int] = {}
    streak: RefusalStreak | None = None
    silent_for: float = 0.0
    made_up_ids: int = 0  # counts cycles, and so is no part of the sum

    def refuse(self, reason: str, count: int) -> None:
        self.refused[reason] = self.refused.get(reason, 0) + count

    def refuse_unexplained(self, reason: str, pending: int) -> None:
        """Counts as refused every received row that no other count explains."""
        known = self.in_cycles + self.between_cycles + sum(self.refused.values()) + pending
        if self.received > known:
            self.refuse(reason, self.received - known)
