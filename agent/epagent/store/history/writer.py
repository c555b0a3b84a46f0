"""Appends to the history. A verdict waits for this, so all other work is left to upkeep.py."""

import sqlite3

import msgspec

from epagent.plugin.outputs import CycleVerdict
from epagent.store.history import rows, trends
from epagent.store.history.answers import AnswerChanges
from epagent.store.history.upkeep import Upkeep
from epagent.store.records import Action, HistoryEntry, Recording, TrendEvent

KEPT_ACTIONS = 10_000
ROW_OVERHEAD = 40  # bytes


class History:
    """Collects new verdicts, answers, actions and trend events until the next commit."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self.upkeep = Upkeep(connection)
        self.end = end_of(connection)  # the position of the latest verdict
        self._rows: list[tuple[int, str, str, str, str, bytes, bytes | None]] = []
        self._actions: list[tuple[bytes]] = []
        self._events: list[TrendEvent] = []
        self.answers = AnswerChanges()
        self._grown = 0  # the bytes that the latest write added

    def reload(self, connection: sqlite3.Connection, stripped_bytes: int | None = None) -> None:
        """Reads the tables again after something else has changed them."""
        self.end = end_of(connection)
        self.upkeep.reload(connection, stripped_bytes)

    @property
    def changed(self) -> bool:
        return bool(self._rows or self._actions or self._events or self.answers.rows)

    @property
    def pending_bytes(self) -> int:
        return sum(len(curves) for *_, curves in self._rows if curves)

    def add(self, verdict: CycleVerdict, payload: bytes, recording: Recording | None) -> None:
        """Adds a verdict. `payload` is the same as JSON."""
        curves = msgspec.msgpack.encode(recording) if recording else None
        size = 2 * len(verdict.monitor) + len(verdict.id) + len(payload) + len(curves or b"")
        self.end += size + ROW_OVERHEAD
        self._rows.append(
            (self.end, verdict.monitor, verdict.id, verdict.cycle, verdict.result, payload, curves)
        )

    def unwritten_alarms(self, monitor: str) -> list[HistoryEntry]:
        """Returns the monitor's alarmed cycles that await the next commit, newest first."""
        alarms = (row for row in self._rows[::-1] if (row[1], row[4]) == (monitor, "alarm"))
        return [entry for row in alarms if (entry := rows.entry_of(row[5], row[6]))]

    def add_action(self, action: Action) -> None:
        self._actions.append((msgspec.json.encode(action),))

    def add_trend_event(self, event: TrendEvent) -> None:
        self._events.append(event)

    def write(self, connection: sqlite3.Connection) -> None:
        self._grown = 0
        if self._rows or self._events or self.answers.rows:
            before = self.upkeep.retention.in_use(connection)
            connection.executemany("INSERT INTO history VALUES (?, ?, ?, ?, ?, ?, ?)", self._rows)
            if self._events:
                trends.add_events(connection, self._events)
            if self.answers.rows:
                self.answers.write(connection)
            self._grown = self.upkeep.retention.in_use(connection) - before
        if self._actions:
            connection.executemany("INSERT INTO actions (action) VALUES (?)", self._actions)
            newest = "SELECT max(number) FROM actions"
            connection.execute(f"DELETE FROM actions WHERE number <= ({newest}) - ?", (KEPT_ACTIONS,))

    def written(self) -> None:
        self.upkeep.count_commit(len(self._rows) + len(self._events), self._grown)
        self._rows, self._actions, self._events = [], [], []
        self.answers.rows.clear()


def end_of(connection: sqlite3.Connection) -> int:
    """Returns the highest position ever used, even if the latest rows were pruned or lost."""
    return max(rows.last_position(connection), *rows.read_progress(connection))
