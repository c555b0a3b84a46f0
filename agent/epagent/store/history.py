"""Past verdicts with their curves, and operators' actions. Both are bounded."""

import sqlite3
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import closing
from itertools import chain, dropwhile, islice

import msgspec

from epagent.plugin.outputs import CycleVerdict
from epagent.store.records import Action, AlarmSpan, HistoryEntry, Recording

KEPT_ACTIONS = 10_000
_SEARCHED = 5000
_ROW_OVERHEAD = 40  # bytes of keys and index
_LARGEST_PRUNING = 64_000  # bytes; a verdict waits for the commit that prunes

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

    @property
    def pending_bytes(self) -> int:
        return sum(len(curves) for *_, curves in self._rows if curves)

    def add(self, verdict: CycleVerdict, payload: bytes, recording: Recording | None) -> None:
        """`payload` is the verdict as JSON."""
        curves = msgspec.msgpack.encode(recording) if recording else None
        size = 2 * len(verdict.monitor) + len(verdict.id) + len(payload) + len(curves or b"")
        self._position += size + _ROW_OVERHEAD
        self._rows.append(
            (self._position, verdict.monitor, verdict.id, verdict.cycle, verdict.result, payload, curves)
        )

    def unwritten_alarms(self, monitor: str) -> list[tuple[str, bytes, bytes | None]]:
        """The id, verdict and curves of those that await the next commit, newest first."""
        return [
            (row[2], row[5], row[6]) for row in self._rows[::-1] if (row[1], row[4]) == (monitor, "alarm")
        ]

    def add_action(self, action: Action) -> None:
        self._actions.append((msgspec.json.encode(action),))

    def write(self, connection: sqlite3.Connection) -> None:
        if self._rows:
            connection.executemany("INSERT INTO history VALUES (?, ?, ?, ?, ?, ?, ?)", self._rows)
        # Pruning in steps spares the flash a write at the far end of the table in every commit.
        if self._position - self._pruned_at > min(self.limit_bytes // 100, _LARGEST_PRUNING):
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
    return _entry(*rows[0]) if rows else None


def find_all(connection: sqlite3.Connection, monitor: str, names: Collection[str]) -> dict[str, HistoryEntry]:
    """As `find` for each name, in one pass."""
    wanted, before = set(names), sys.maxsize
    found: dict[str, HistoryEntry] = {}
    while wanted:
        places = ", ".join(f"?{at + 3}" for at in range(len(wanted)))
        query = (
            "SELECT position, verdict, curves FROM history WHERE monitor = ?1 AND position < ?2 "
            f"AND (id IN ({places}) OR cycle IN ({places})) ORDER BY position DESC LIMIT 1"
        )
        if not (rows := connection.execute(query, (monitor, before, *wanted)).fetchall()):
            break
        before, entry = rows[0][0], _entry(*rows[0][1:])
        if entry:
            found |= dict.fromkeys(wanted & {entry.verdict.id, entry.verdict.cycle}, entry)
        wanted -= found.keys()
    return found


def cycles_of_alarm(
    connection: sqlite3.Connection, history: History, monitor: str, span: AlarmSpan, most: int
) -> list[HistoryEntry]:
    """The latest of them, oldest first."""
    query = (
        "SELECT id, verdict, curves FROM history "
        "WHERE monitor = ? AND result = 'alarm' ORDER BY position DESC"
    )
    entries: list[HistoryEntry] = []
    with closing(connection.execute(query, (monitor,))) as written:
        rows = chain(history.unwritten_alarms(monitor), written)
        for verdict_id, verdict, curves in dropwhile(lambda row: row[0] != span.last, rows):
            entries += filter(None, [_entry(verdict, curves)])
            if verdict_id == span.raised_by:
                most = min(most, len(entries) + span.earlier)
            if len(entries) >= most:
                break
    return entries[::-1]


def latest_positions(
    connection: sqlite3.Connection,
    monitor: str,
    is_wanted: Callable[[CycleVerdict], bool],
    count: int,
    end: int,
) -> list[int]:
    """Oldest first. The search does not go far back."""
    query = f"SELECT position, verdict FROM history WHERE {_of(monitor)} ORDER BY position DESC LIMIT ?2"
    with closing(connection.execute(query, (monitor, _SEARCHED, end))) as rows:
        wanted = (position for position, verdict in rows if any(map(is_wanted, _readable([(verdict,)]))))
        return list(islice(wanted, count))[::-1]


def recording_at(connection: sqlite3.Connection, position: int) -> Recording | None:
    rows = connection.execute(
        "SELECT verdict, curves FROM history WHERE position = ?", (position,)
    ).fetchall()
    return entry.recording if rows and (entry := _entry(*rows[0])) else None


def _entry(verdict: bytes, curves: bytes | None) -> HistoryEntry | None:
    """None if the row is damaged."""
    try:
        recording = msgspec.msgpack.decode(curves, type=Recording) if curves else None
        return HistoryEntry(decode_verdict(verdict), recording)
    except (msgspec.DecodeError, UnicodeDecodeError, TypeError):
        return None


def _readable(rows: Iterable[tuple[bytes]]) -> list[CycleVerdict]:
    return [entry.verdict for (verdict,) in rows if (entry := _entry(verdict, None))]


def _of(monitor: str | None) -> str:
    return ("?1 IS NULL" if monitor is None else "monitor = ?1") + " AND position <= ?3"


def verdicts(
    connection: sqlite3.Connection, monitor: str | None, last: int, end: int = sys.maxsize
) -> list[CycleVerdict]:
    """The latest, oldest first."""
    query = f"SELECT verdict FROM history WHERE {_of(monitor)} ORDER BY position DESC LIMIT ?2"
    return _readable(connection.execute(query, (monitor, last, end)))[::-1]


def recent_alarms(
    connection: sqlite3.Connection, monitor: str | None, count: int, end: int = sys.maxsize
) -> list[CycleVerdict]:
    """Newest first. The search does not go far back, so it stays quick on a machine that is well."""
    recent = f"SELECT position FROM history WHERE {_of(monitor)} ORDER BY position DESC LIMIT {_SEARCHED}"
    query = (
        f"SELECT verdict FROM history WHERE position IN ({recent}) AND result = 'alarm' ORDER BY "
        "position DESC LIMIT ?2"
    )
    return _readable(connection.execute(query, (monitor, count, end)))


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
        yield from (verdict for _, verdict in rows if _entry(verdict, None))


def actions(connection: sqlite3.Connection) -> list[bytes]:
    """Oldest first."""
    rows = connection.execute("SELECT action FROM actions ORDER BY number DESC LIMIT ?", (KEPT_ACTIONS,))
    return [action for (action,) in rows][::-1]
