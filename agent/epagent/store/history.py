"""Past verdicts with their curves, and operators' actions. Both are bounded."""

import sqlite3
import sys
from collections.abc import Iterator

import msgspec

from epagent.plugin.outputs import CycleVerdict
from epagent.store.records import Action, HistoryEntry, Recording

KEPT_ACTIONS = 10_000
_SEARCHED = 5000
_ROW_OVERHEAD = 40  # bytes of keys and index

decode_verdict = msgspec.json.Decoder(CycleVerdict).decode


class History:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self.limit_bytes = sys.maxsize
        self.find_end(connection)
        self._rows: list[tuple[int, str, str, str, str, bytes, bytes | None]] = []
        self._actions: list[tuple[bytes]] = []

    def find_end(self, connection: sqlite3.Connection) -> None:
        self._position: int = connection.execute("SELECT max(position) FROM history").fetchone()[0] or 0
        self._pruned_at = self._pruned_after = 0

    @property
    def end(self) -> int:
        """The position of the latest verdict."""
        return self._position

    @property
    def changed(self) -> bool:
        return bool(self._rows or self._actions)

    def add(self, verdict: CycleVerdict, payload: bytes, recording: Recording | None) -> None:
        """`payload` is the verdict as JSON."""
        curves = msgspec.msgpack.encode(recording) if recording else None
        size = 2 * len(verdict.monitor) + len(verdict.id) + len(payload) + len(curves or b"")
        self._position += size + _ROW_OVERHEAD
        self._rows.append(
            (self._position, verdict.monitor, verdict.id, verdict.cycle, verdict.result, payload, curves)
        )

    def add_action(self, action: Action) -> None:
        self._actions.append((msgspec.json.encode(action),))

    def write(self, connection: sqlite3.Connection) -> None:
        if self._rows:
            connection.executemany("INSERT INTO history VALUES (?, ?, ?, ?, ?, ?, ?)", self._rows)
        # Pruning in steps spares the flash a write at the far end of the table in every commit.
        if self._position - self._pruned_at > self.limit_bytes // 100:
            connection.execute(
                "DELETE FROM history WHERE position <= ?", (self._position - self.limit_bytes,)
            )
            self._pruned_after = self._position
        if self._actions:
            connection.executemany("INSERT INTO actions (action) VALUES (?)", self._actions)
            newest = "SELECT max(number) FROM actions"
            connection.execute(f"DELETE FROM actions WHERE number <= ({newest}) - ?", (KEPT_ACTIONS,))

    def written(self) -> None:
        self._rows, self._actions, self._pruned_at = [], [], self._pruned_after


def find(connection: sqlite3.Connection, monitor: str, name: str | None) -> HistoryEntry | None:
    """The latest verdict with this id or cycle id. Without a name, the latest alarm."""
    match = "result = 'alarm'" if name is None else "?2 IN (id, cycle)"
    query = (
        f"SELECT verdict, curves FROM history WHERE monitor = ?1 AND {match} ORDER BY position DESC LIMIT 1"
    )
    rows = connection.execute(query, (monitor,) if name is None else (monitor, name)).fetchall()
    if not rows:
        return None
    verdict, curves = rows[0]
    return HistoryEntry(
        decode_verdict(verdict), msgspec.msgpack.decode(curves, type=Recording) if curves else None
    )


def _of(monitor: str | None) -> str:
    return ("?1 IS NULL" if monitor is None else "monitor = ?1") + " AND position <= ?3"


def verdicts(
    connection: sqlite3.Connection, monitor: str | None, last: int, end: int = sys.maxsize
) -> list[CycleVerdict]:
    """The latest, oldest first."""
    query = f"SELECT verdict FROM history WHERE {_of(monitor)} ORDER BY position DESC LIMIT ?2"
    return [decode_verdict(verdict) for (verdict,) in connection.execute(query, (monitor, last, end))][::-1]


def recent_alarms(
    connection: sqlite3.Connection, monitor: str | None, count: int, end: int = sys.maxsize
) -> list[CycleVerdict]:
    """Newest first. The search does not go far back, so it stays quick on a machine that is well."""
    recent = f"SELECT position FROM history WHERE {_of(monitor)} ORDER BY position DESC LIMIT {_SEARCHED}"
    query = (
        f"SELECT verdict FROM history WHERE position IN ({recent}) AND result = 'alarm' ORDER BY "
        "position DESC LIMIT ?2"
    )
    return [decode_verdict(verdict) for (verdict,) in connection.execute(query, (monitor, count, end))]


def all_verdicts(connection: sqlite3.Connection, monitor: str | None) -> Iterator[bytes]:
    """Oldest first. A monitor's name takes in all of its machines.

    Each page is a query of its own, as a slow reader would keep the write-ahead log from being folded in.
    """
    whose = "?1 IS NULL OR instr(monitor || ':', ?1 || ':') = 1"
    query = (
        f"SELECT position, verdict FROM history WHERE position > ?2 AND ({whose}) ORDER BY position LIMIT 500"
    )
    position = -1
    while rows := connection.execute(query, (monitor, position)).fetchall():
        position = rows[-1][0]
        yield from (verdict for _, verdict in rows)


def actions(connection: sqlite3.Connection) -> list[bytes]:
    """Oldest first."""
    rows = connection.execute("SELECT action FROM actions ORDER BY number DESC LIMIT ?", (KEPT_ACTIONS,))
    return [action for (action,) in rows][::-1]
