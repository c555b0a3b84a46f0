"""The usual questions to the history. A monitor's name is exact here, unless it says otherwise."""

import sqlite3
import sys
from collections.abc import Callable, Collection, Iterator
from itertools import islice

from epagent.plugin.outputs import CycleVerdict
from epagent.store.history import rows
from epagent.store.history.index import Search
from epagent.store.history.searching import matching, search
from epagent.store.history.writer import KEPT_ACTIONS
from epagent.store.records import HistoryEntry, Recording

_RECENT = 5000  # a monitor's cycles before these say little of what a lesson would do now


def find(connection: sqlite3.Connection, monitor: str | None, name: str | None) -> HistoryEntry | None:
    """The latest verdict with this id or cycle id. Without a name, the latest alarm."""
    wanted = Search(monitor, name, results=("alarm",) if name is None else (), machines=False)
    found = next(matching(connection, wanted), None)
    return rows.entry_at(connection, found.position) if found else None


def find_all(connection: sqlite3.Connection, monitor: str, names: Collection[str]) -> dict[str, HistoryEntry]:
    return {name: entry for name in names if (entry := find(connection, monitor, name))}


def latest_positions(
    connection: sqlite3.Connection,
    monitor: str,
    is_wanted: Callable[[CycleVerdict], bool],
    count: int,
    end: int,
) -> list[int]:
    """Among the monitor's recent cycles, oldest first."""
    recent = islice(matching(connection, Search(monitor, machines=False), end), _RECENT)
    return list(islice((position for position, verdict in recent if is_wanted(verdict)), count))[::-1]


def recording_at(connection: sqlite3.Connection, position: int) -> Recording | None:
    entry = rows.entry_at(connection, position)
    return entry.recording if entry else None


def verdicts(
    connection: sqlite3.Connection, monitor: str | None, last: int, end: int = sys.maxsize
) -> list[CycleVerdict]:
    """The latest, oldest first."""
    return search(connection, Search(monitor, machines=False), last, end=end).verdicts[::-1]


def recent_alarms(
    connection: sqlite3.Connection, monitor: str | None, count: int, end: int = sys.maxsize
) -> list[CycleVerdict]:
    """Newest first."""
    return search(connection, Search(monitor, results=("alarm",), machines=False), count, end=end).verdicts


def oldest(connection: sqlite3.Connection) -> CycleVerdict | None:
    return next((found.verdict for found in rows.between(connection, 0)), None)


def all_verdicts(connection: sqlite3.Connection, monitor: str | None) -> Iterator[bytes]:
    """As they were stored, oldest first, and page by page. A monitor's name takes in all of its machines."""
    whose = "?1 IS NULL OR instr(monitor || ':', ?1 || ':') = 1"
    query = (
        f"SELECT position, verdict FROM history WHERE position > ?2 AND ({whose}) ORDER BY position LIMIT 500"
    )
    position = -1
    while page := connection.execute(query, (monitor, position)).fetchall():
        position = page[-1][0]
        yield from (verdict for _, verdict in page if rows.verdict_of(verdict))


def actions(connection: sqlite3.Connection) -> list[bytes]:
    """Oldest first."""
    query = "SELECT CAST(action AS BLOB) FROM actions ORDER BY number DESC LIMIT ?"
    latest = connection.execute(query, (KEPT_ACTIONS,)).fetchall()
    return [action for (action,) in reversed(latest) if rows.action_of(action)]
