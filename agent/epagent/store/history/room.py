"""Keeps the history within its size on disk. Curves go first, and the verdicts that are left go later."""

import sqlite3
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from epagent.store.history import index
from epagent.store.history.summaries import ROW_OVERHEAD, Span

# Shares of the limit. What one of these does not use is left to the curves.
_FOR_THE_LOG = 0.06  # the write-ahead log is in the folder too
_FOR_STRIPPED = 0.25
_FOR_TRENDS: dict[Span, float] = {"shift": 0.02, "week": 0.03, "month": 0.06}
_FOR_MARKS = 0.02

_STRIPPED_BYTES = 600  # about what a verdict takes without its curves, with its index
_MARK_BYTES = 500
_LARGEST_LOG = 10_000_000
_LARGEST_SLACK = 500_000
_OTHER_TABLES = {
    "state": "length(owner) + length(key) + length(value)",
    "baselines": "length(value)",
    "outbox": "length(id) + length(payload)",
    "actions": "length(action)",
}


class Room:
    def __init__(self, connection: sqlite3.Connection, stripped: int) -> None:
        self.limit_bytes = sys.maxsize
        ((self._page_bytes,),) = connection.execute("PRAGMA page_size").fetchall()
        self.used = self.in_use(connection) - _estimate_of_the_rest(connection)
        query = "SELECT span, sum(length(summary) + ?) FROM trends GROUP BY span"
        self.trend_bytes: Counter[Span] = Counter(dict(connection.execute(query, (ROW_OVERHEAD,))))
        query = "SELECT count(*) FROM history WHERE position <= ?"
        self._stripped_rows: int = connection.execute(query, (stripped,)).fetchall()[0][0]

    @property
    def excess(self) -> int:
        return self.used - self.limit_bytes + int(min(_FOR_THE_LOG * self.limit_bytes, _LARGEST_LOG))

    @contextmanager
    def charged(self, connection: sqlite3.Connection) -> Iterator[None]:
        """Counts the pages that are taken and freed within."""
        before = self.in_use(connection)
        yield
        self.used += self.in_use(connection) - before

    def trim_trends(self, connection: sqlite3.Connection) -> None:
        """By size and in the order of writing, so that a clock that jumps ahead erases nothing."""
        oldest = "SELECT number, length(summary) FROM trends WHERE span = ? ORDER BY number LIMIT 1"
        for span, share in _FOR_TRENDS.items():
            while self.trend_bytes[span] > share * self.limit_bytes:
                if not (rows := connection.execute(oldest, (span,)).fetchall()):
                    break
                connection.execute("DELETE FROM trends WHERE number = ?", (rows[0][0],))
                self.trend_bytes[span] -= rows[0][1] + ROW_OVERHEAD
        kept = int(_FOR_MARKS * self.limit_bytes / _MARK_BYTES)
        connection.execute("DELETE FROM marks WHERE number <= (SELECT max(number) FROM marks) - ?", (kept,))

    def prune(
        self, connection: sqlite3.Connection, stripped: int, up_to: int, most_bytes: int, *, is_behind: bool
    ) -> tuple[int, bool]:
        """Returns how far the curves are gone, and whether anything could be done.

        It makes a little room ahead, so that not every cycle has to.
        """
        slack, before, has_pruned = min(self.limit_bytes // 100, _LARGEST_SLACK), self.used, False
        while (wanted := min(self.excess + slack, most_bytes - (before - self.used))) > 0:
            surplus = self._stripped_rows - int(_FOR_STRIPPED * self.limit_bytes / _STRIPPED_BYTES)
            with self.charged(connection):
                if surplus > 0 and self._delete(
                    connection, stripped, min(surplus, wanted // _STRIPPED_BYTES + 1)
                ):
                    pass
                elif (further := self._strip(connection, stripped, up_to, wanted)) > stripped:
                    stripped = further
                elif is_behind or not self._delete(connection, stripped, wanted // _STRIPPED_BYTES + 1):
                    break
            has_pruned = True
        return stripped, has_pruned

    def _strip(self, connection: sqlite3.Connection, after: int, up_to: int, wanted: int) -> int:
        query = "SELECT min(position) FROM history WHERE position > ? AND position <= ?"
        ((first,),) = connection.execute(query, (after, up_to)).fetchall()
        if first is None:
            return after
        within, ends = "position BETWEEN ? AND ?", (first, min(first + wanted, up_to))
        connection.execute(f"UPDATE history SET curves = NULL WHERE {within} AND length(curves)", ends)
        self._stripped_rows += connection.execute(
            f"SELECT count(*) FROM history WHERE {within}", ends
        ).fetchall()[0][0]
        return ends[1]

    def _delete(self, connection: sqlite3.Connection, up_to: int, count: int) -> bool:
        oldest = "SELECT position FROM history WHERE position <= ? ORDER BY position LIMIT ?"
        ((last,),) = connection.execute(f"SELECT max(position) FROM ({oldest})", (up_to, count)).fetchall()
        if last is None:
            return False
        self._stripped_rows -= connection.execute("DELETE FROM history WHERE position <= ?", (last,)).rowcount
        index.drop(connection, last)
        return True

    def in_use(self, connection: sqlite3.Connection) -> int:
        ((pages,),) = connection.execute("PRAGMA page_count").fetchall()
        ((free,),) = connection.execute("PRAGMA freelist_count").fetchall()
        return int((pages - free) * self._page_bytes)


def _estimate_of_the_rest(connection: sqlite3.Connection) -> int:
    """The bytes of the tables that are not history. Not every build of SQLite can count a table's pages."""
    with_overhead = "SELECT total(size + size / 128 + min(size / 2, 256)) FROM (SELECT {1} AS size FROM {0})"
    return sum(
        int(connection.execute(with_overhead.format(*each)).fetchall()[0][0])
        for each in _OTHER_TABLES.items()
    )
