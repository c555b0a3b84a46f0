"""Tells a cycle that is sent again from a new one under the same id, by four bytes for each row."""

from bisect import bisect_left

import numpy as np

from epagent.ingest import capacity
from epagent.ingest.cycles.rows import TIME, Mask, Rows
from epagent.ingest.settings import Cut

_MULTIPLIERS = np.cumprod(np.full(capacity.SENSORS + 4, 0x9E3779B97F4A7C15, np.uint64))
_MARK = 4


def fingerprints(cut: Cut, rows: Rows) -> bytes:
    """The time of arrival is no part of a reading."""
    bits = np.ascontiguousarray(rows if cut.time else rows[:, :TIME]).view(np.uint64)
    mixed = (bits ^ bits >> 32) @ _MULTIPLIERS[: bits.shape[1]]
    return bytes((mixed >> 32).astype(np.uint32).tobytes())


class Earlier:
    """A closed cycle, to compare rows with."""

    def __init__(self, cut: Cut, marks: bytes) -> None:
        self._cut, self._marks = cut, marks

    def __len__(self) -> int:
        return len(self._marks) // _MARK

    def has(self, rows: Rows) -> Mask:
        """Which of the rows it had too, at any place."""
        marks = np.frombuffer(fingerprints(self._cut, rows), np.uint32)
        return np.isin(marks, np.frombuffer(self._marks, np.uint32))

    def is_within(self, rows: Rows) -> bool:
        marks = np.frombuffer(fingerprints(self._cut, rows), np.uint32)
        return bool(np.isin(np.frombuffer(self._marks, np.uint32), marks).all())

    def echo(self, rows: Rows) -> int:
        """How many of the first rows may yet turn out to be a repeat."""
        if self._cut.index is not None or self._cut.time is not None:
            return int(np.r_[self.has(rows), False].argmin())
        marks = fingerprints(self._cut, rows)
        copies = self._marks * (len(rows) // max(1, len(self)) + 2)
        return bisect_left(range(len(rows)), True, key=lambda row: marks[: (row + 1) * _MARK] not in copies)

    def is_repeated_by(self, rows: Rows) -> bool:
        """Whether the rows are this cycle, or a stretch of it, in order."""
        marks = fingerprints(self._cut, rows)
        if marks == self._marks * (len(rows) // max(1, len(self))):
            return True
        if self._cut.index is not None:  # then each row carries its place
            return bool(self.has(rows).all())
        distinct = len(np.unique(np.frombuffer(marks, np.uint32)))
        if self._cut.time is not None and distinct == len(rows):
            return bool(self.has(rows).all())
        # A dead sensor looks like the stretch in which the machine rested.
        return marks in self._marks and (distinct > 1 or len(rows) <= self._cut.fill)
