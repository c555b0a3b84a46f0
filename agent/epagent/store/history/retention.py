"""Keeps the history within its size on disk. Old verdicts first lose their curves, and later go entirely."""

import sqlite3
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager

from epagent.store.history import answers, index
from epagent.store.history.trends import ROW_OVERHEAD, Span

# Shares of the limit. What one of these does not use is left to the curves.
_FOR_THE_LOG = 0.06  # the write-ahead log is in the folder too
_FOR_STRIPPED = 0.25
_FOR_TRENDS: dict[Span, float] = {"shift": 0.02, "week": 0.05, "month": 0.06}
_FOR_EVENTS = 0.02

_SMALL_CURVES = 2000  # bytes; these are never stripped, as the small gaps would wear the flash
_ROW_SIZE = "600 + coalesce(length(curves), 0)"  # an estimate, which includes the index
_EVENT_BYTES = 500
_LARGEST_LOG = 10_000_000
_LARGEST_SLACK = 500_000
# Rows are copied as bytes, because damaged text would not decode.
_AS_BYTES = ", ".join(f"CAST({column} AS BLOB)" for column in ("monitor", "id", "cycle", "result", "verdict"))
_PUT_BACK = f"INSERT INTO history VALUES (?, {'CAST(? AS TEXT), ' * 4}?, NULL)"
_OTHER_TABLES = {
    "state": "length(owner) + length(key) + length(value)",
    "baselines": "length(value)",
    "outbox": "length(id) + length(payload)",
    "actions": "length(action)",
}


class Retention:
    """Counts the bytes that the history uses, and prunes it. A *stripped* verdict has lost its curves."""

    def __init__(
        self, connection: sqlite3.Connection, stripped: int, stripped_bytes: int | None = None
    ) -> None:
        """Counting the bytes up to `stripped` takes a second in a large history, so they can be given."""
        self.limit_bytes = sys.maxsize
        ((self._page_bytes,),) = connection.execute("PRAGMA page_size").fetchall()
        self.used = self.in_use(connection) - _estimate_of_the_rest(connection)
        query = "SELECT span, sum(length(summary) + ?) FROM trends GROUP BY span"
        self.trend_bytes: Counter[Span] = Counter(dict(connection.execute(query, (ROW_OVERHEAD,))))
        self.stripped_bytes = _size_up_to(connection, stripped) if stripped_bytes is None else stripped_bytes

    @property
    def excess(self) -> int:
        """The bytes by which the history is over its limit. It is negative while there is space."""
        return self.used - self.limit_bytes + int(min(_FOR_THE_LOG * self.limit_bytes, _LARGEST_LOG))

    @contextmanager
    def counting_pages(self, connection: sqlite3.Connection) -> Iterator[None]:
        """Updates `used` by the pages that the statements within take and free."""
        before = self.in_use(connection)
        yield
        self.used += self.in_use(connection) - before

    def trim_trends(self, connection: sqlite3.Connection) -> None:
        """Deletes the first written trends beyond their share. Age is no guide, as the clock can jump."""
        oldest = "SELECT number, length(summary) FROM trends WHERE span = ? ORDER BY number LIMIT 1"
        for span, share in _FOR_TRENDS.items():
            while self.trend_bytes[span] > share * self.limit_bytes:
                if not (rows := connection.execute(oldest, (span,)).fetchall()):
                    break
                connection.execute("DELETE FROM trends WHERE number = ?", (rows[0][0],))
                self.trend_bytes[span] -= rows[0][1] + ROW_OVERHEAD
        kept = int(_FOR_EVENTS * self.limit_bytes / _EVENT_BYTES)
        connection.execute("DELETE FROM marks WHERE number <= (SELECT max(number) FROM marks) - ?", (kept,))

    def prune(
        self, connection: sqlite3.Connection, stripped: int, up_to: int, most_bytes: int, *, is_behind: bool
    ) -> tuple[int, bool]:
        """Returns the position up to which curves are gone, and whether nothing more can be pruned.

        It frees a little more than is needed, so that it does not have to run for every cycle.
        """
        slack, before = min(self.limit_bytes // 100, _LARGEST_SLACK), self.used
        while (wanted := min(self.excess + slack, most_bytes - (before - self.used))) > 0:
            surplus = self.stripped_bytes - int(_FOR_STRIPPED * self.limit_bytes)
            with self.counting_pages(connection):
                if surplus > 0 and self._delete(connection, stripped, min(surplus, wanted)):
                    continue
                if (further := self._strip(connection, stripped, up_to, wanted)) > stripped:
                    stripped = further
                elif is_behind or not self._delete(connection, stripped, wanted):
                    return stripped, True
        return stripped, False

    def _strip(self, connection: sqlite3.Connection, after: int, up_to: int, wanted: int) -> int:
        """Removes about `wanted` bytes of the oldest curves, and returns the position that it reached."""
        query = "SELECT min(position) FROM history WHERE position > ? AND position <= ?"
        ((first,),) = connection.execute(query, (after, up_to)).fetchall()
        if first is None:
            return after
        last: int = min(first + wanted, up_to)
        # An update would leave the verdicts strewn among free pages, and flash is written in whole blocks.
        large = f"FROM history WHERE position BETWEEN ? AND ? AND length(curves) > {_SMALL_CURVES}"
        rows = connection.execute(f"SELECT position, {_AS_BYTES} {large}", (first, last)).fetchall()
        connection.execute(f"DELETE {large}", (first, last))
        connection.executemany(_PUT_BACK, rows)
        self.stripped_bytes += _size_up_to(connection, last, after)
        return last

    def _delete(self, connection: sqlite3.Connection, up_to: int, wanted: int) -> bool:
        """Deletes about `wanted` bytes of the oldest verdicts, and returns whether there were any."""
        query, last = f"SELECT position, {_ROW_SIZE} FROM history WHERE position <= ? ORDER BY position", 0
        with closing(connection.execute(query, (up_to,))) as oldest:
            for position, size in oldest:
                last, wanted = position, wanted - size
                self.stripped_bytes -= size
                if wanted <= 0:
                    break
        answers.prune(connection, last)
        connection.execute("DELETE FROM history WHERE position <= ?", (last,))
        index.drop(connection, last)
        return last > 0

    def in_use(self, connection: sqlite3.Connection) -> int:
        """Returns the bytes of the whole database, without its free pages."""
        ((pages,),) = connection.execute("PRAGMA page_count").fetchall()
        ((free,),) = connection.execute("PRAGMA freelist_count").fetchall()
        return int((pages - free) * self._page_bytes)


def end_of_stripped(connection: sqlite3.Connection) -> int:
    """Returns the position before the first verdict that has large curves, or 0 if none has."""
    query = (
        f"SELECT position - 1 FROM history WHERE length(curves) > {_SMALL_CURVES} ORDER BY position LIMIT 1"
    )
    return next((position for (position,) in connection.execute(query).fetchall()), 0)


def _size_up_to(connection: sqlite3.Connection, last: int, after: int = 0) -> int:
    query = f"SELECT total({_ROW_SIZE}) FROM history WHERE position > ? AND position <= ?"
    return int(connection.execute(query, (after, last)).fetchall()[0][0])


def _estimate_of_the_rest(connection: sqlite3.Connection) -> int:
    """Estimates the bytes of the other tables. Not every build of SQLite can count a table's pages."""
    with_overhead = "SELECT total(size + size / 128 + min(size / 2, 256)) FROM (SELECT {1} AS size FROM {0})"
    return sum(
        int(connection.execute(with_overhead.format(*each)).fetchall()[0][0])
        for each in _OTHER_TABLES.items()
    )
