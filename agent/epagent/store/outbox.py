"""Events that some sink has yet to take."""

import sqlite3
import sys
from collections.abc import Collection
from typing import cast

from epagent.plugin.outputs import Event, Outcome
from epagent.store import records
from epagent.store.state import State

Row = tuple[int, str, str, str, bytes]  # number, id, monitor, outcome, payload
NOTICE = "notice"  # the stored outcome of an `ok` verdict that carries one

# At the limit, each group goes entirely, oldest first, before the next is touched.
_EXPENDABLE = (
    "outcome IN ('ok', 'learning')",
    "outcome = 'invalid'",
    "outcome = 'alarm'",
    f"outcome = '{NOTICE}'",
    "1",
)


class Outbox:
    def __init__(self, connection: sqlite3.Connection, state: State) -> None:
        self._stored = records.sink_cursors(state)
        self.limit = sys.maxsize
        self.cursors = {sink: int(number) for sink, number in self._stored.items().items()}
        self.depth, newest = connection.execute("SELECT count(*), max(number) FROM outbox").fetchone()
        self.newest: int = max([newest or 0, *self.cursors.values()])
        self.pending: list[Row] = []
        self._depth_after = self.depth
        self.dropped_now = 0

    def set_sinks(self, sinks: Collection[str]) -> None:
        """A new sink starts with the next event, and a removed one holds back no more."""
        for gone in self.cursors.keys() - set(sinks):
            del self.cursors[gone]
            self._stored.put(gone, None)
        for new in set(sinks) - self.cursors.keys():
            self.advance(new, self.newest)

    def add(self, event_id: str, monitor: str, outcome: str, payload: bytes) -> None:
        self.newest += 1
        self.pending.append((self.newest, event_id, monitor, outcome, payload))

    def advance(self, sink: str, number: int) -> None:
        self.cursors[sink] = number
        self._stored.put(sink, b"%d" % number)

    def write(self, connection: sqlite3.Connection) -> None:
        delivered = min(self.cursors.values(), default=self.newest)
        rows = [row for row in self.pending if row[0] > delivered]
        depth, self.dropped_now = self.depth + len(rows), 0
        if self.depth:
            depth -= connection.execute("DELETE FROM outbox WHERE number <= ?", (delivered,)).rowcount
        if rows:
            connection.executemany("INSERT INTO outbox VALUES (?, ?, ?, ?, ?)", rows)
        for group in _EXPENDABLE:
            if depth <= self.limit:
                break
            # Routine verdicts make room ahead, so that not every commit has to search.
            count = depth - self.limit + (self.limit // 100 if group == _EXPENDABLE[0] else 0)
            oldest = f"SELECT number FROM outbox WHERE {group} ORDER BY number LIMIT ?"
            dropped = connection.execute(f"DELETE FROM outbox WHERE number IN ({oldest})", (count,)).rowcount
            depth, self.dropped_now = depth - dropped, self.dropped_now + dropped
        self._depth_after = depth

    def written(self) -> None:
        self.pending, self.depth = [], self._depth_after


def event_of(row: Row) -> Event:
    _, event_id, monitor, outcome, payload = row
    if outcome == NOTICE:
        return Event(event_id, monitor, "ok", payload, has_notice=True)
    return Event(event_id, monitor, cast("Outcome", outcome), payload)


def read_after(connection: sqlite3.Connection, number: int, count: int) -> list[Row]:
    query = "SELECT * FROM outbox WHERE number > ? ORDER BY number LIMIT ?"
    return connection.execute(query, (number, count)).fetchall()
