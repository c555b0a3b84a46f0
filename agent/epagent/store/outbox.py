"""Keeps events until every sink has taken them."""

import sqlite3
import sys
from collections.abc import Collection
from typing import Any, cast, get_args

import msgspec

from epagent.plugin.outputs import Change, Event, Outcome, Result
from epagent.store import records
from epagent.store.keyvalue import State

Row = tuple[int, str, str, str, bytes]  # number, id, monitor, outcome, payload
NOTICE = "notice"  # the stored outcome of an `ok` verdict that has a notice

# A full outbox drops events in this order, the oldest first. It drops all of one group before the next.
_DROP_ORDER = (
    "outcome IN ('ok', 'learning')",
    "outcome = 'invalid'",
    "outcome = 'alarm'",
    f"outcome = '{NOTICE}'",
    "1",
)
_OUTCOMES = {*get_args(Result), *get_args(Change), NOTICE}


class _EventHeading(msgspec.Struct):
    """The fields that every event has."""

    id: str
    monitor: str


_decode_heading = msgspec.json.Decoder(_EventHeading).decode


class Outbox:
    """The queue of events, and a cursor for each sink: the number of the last event that it has taken."""

    def __init__(self, connection: sqlite3.Connection, state: State) -> None:
        self._stored = records.sink_cursors(state)
        self.limit = sys.maxsize
        self.cursors = {sink: int(number) for sink, number in self._stored.items().items()}
        self.depth, newest = connection.execute("SELECT count(*), max(number) FROM outbox").fetchone()
        self.newest: int = max([newest or 0, *self.cursors.values()])
        self.pending: list[Row] = []
        self._depth_after = self.depth  # values named `_after` take effect if the commit succeeds
        self.dropped_now = 0  # how many events the latest commit dropped
        self.lost_now: dict[str, int] = {}  # by sink, how many of those it had not taken yet
        # By cursor, the number of events after it. A full outbox would otherwise count them in each commit.
        self._backlogs: dict[int, int] = {}
        self._backlogs_after: dict[int, int] = {}

    def set_sinks(self, sinks: Collection[str]) -> None:
        """A new sink starts with the next event. Events are no longer kept for a removed one."""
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
        depth = self.depth + len(rows)
        if self.depth:
            depth -= connection.execute("DELETE FROM outbox WHERE number <= ?", (delivered,)).rowcount
        if rows:
            connection.executemany("INSERT INTO outbox VALUES (?, ?, ?, ?, ?)", rows)
        self.lost_now, self._backlogs_after = {}, {}
        self.dropped_now = self._trim(connection, depth, rows) if depth > self.limit else 0
        self._depth_after = depth - self.dropped_now

    def written(self) -> None:
        self.pending, self.depth, self._backlogs = [], self._depth_after, self._backlogs_after

    def _trim(self, connection: sqlite3.Connection, depth: int, added: list[Row]) -> int:
        """Applies the limit between neighbouring cursors, so that no sink loses events for a slower one."""
        cursors = sorted(set(self.cursors.values()), reverse=True)
        dropped, ahead, end = 0, 0, self.newest
        for cursor in cursors:
            if cursor == cursors[-1]:
                backlog = depth - dropped
            elif cursor in self._backlogs:
                backlog = self._backlogs[cursor] + sum(row[0] > cursor for row in added) - dropped
            else:
                query = "SELECT count(*) FROM outbox WHERE number > ?"
                backlog = connection.execute(query, (cursor,)).fetchone()[0]
            count = self._drop(connection, cursor, end, backlog - ahead - self.limit)
            dropped, ahead, end = dropped + count, backlog - count, cursor
            self._backlogs_after[cursor] = ahead
            if dropped:
                self.lost_now |= {sink: dropped for sink, at in self.cursors.items() if at == cursor}
        return dropped

    def _drop(self, connection: sqlite3.Connection, after: int, end: int, surplus: int) -> int:
        dropped = 0
        for group in _DROP_ORDER:
            if dropped >= surplus:
                break
            # Some extra good verdicts are dropped, so that the next commits need not drop any.
            count = surplus - dropped + (self.limit // 100 if group == _DROP_ORDER[0] else 0)
            oldest = f"SELECT number FROM outbox WHERE number > ? AND number <= ? AND {group} ORDER BY number"
            query = f"DELETE FROM outbox WHERE number IN ({oldest} LIMIT ?)"
            dropped += connection.execute(query, (after, end, count)).rowcount
        return dropped


def is_intact_event(row: tuple[Any, ...]) -> bool:
    """Whether the row still reads as an event. JSON has no zero bytes, so zeroed parts always show."""
    _, event_id, monitor, outcome, payload = row
    if not (isinstance(payload, bytes) and isinstance(monitor, str) and outcome in _OUTCOMES):
        return False
    try:
        return b"\0" not in payload and _decode_heading(payload.decode()) == _EventHeading(event_id, monitor)
    except (msgspec.DecodeError, UnicodeDecodeError):
        return False


def event_of(row: Row) -> Event:
    _, event_id, monitor, outcome, payload = row
    if outcome == NOTICE:
        return Event(event_id, monitor, "ok", payload, has_notice=True)
    return Event(event_id, monitor, cast("Outcome", outcome), payload)


def read_after(connection: sqlite3.Connection, number: int, count: int) -> list[Row]:
    query = "SELECT * FROM outbox WHERE number > ? ORDER BY number LIMIT ?"
    return connection.execute(query, (number, count)).fetchall()
