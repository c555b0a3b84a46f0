"""Merges a backup's history with the present one, in a new database.

The connection's `main` is the new database. `backup` is a private copy of the backup, which also holds the
working tables. `present` is the daemon's database, which goes on changing. Only short transactions read that,
as a long one would keep the daemon from checkpointing its log.
"""

import sqlite3
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from epagent.clock import timestamp
from epagent.store.history import rows, trends
from epagent.store.history.retention import end_of_stripped
from epagent.store.history.rows import UpkeepProgress, read_progress, write_progress
from epagent.store.history.trends import SummaryKey
from epagent.store.history.upkeep import Upkeep
from epagent.store.history.writer import ROW_OVERHEAD, end_of

_TRENDS = "span, monitor, start, recipe, summary"
_EVENTS = "monitor, time, recipe, mark"
_PAGE_ROWS, _STEP_BYTES = 500, 4_000_000
_SIZE = f"2 * length(monitor) + length(id) + length(verdict) + coalesce(length(curves), 0) + {ROW_OVERHEAD}"
# The same verdict may have lost its curves on one side only.
_COPY = """
    INSERT INTO main.history SELECT :position, monitor, id, cycle, result, verdict,
        coalesce(curves, (SELECT curves FROM present.history WHERE position = :twin))
    FROM {side}.history WHERE position = :place
"""


class Entry(NamedTuple):
    """A verdict or an action on one side: in the backup, or in the present database."""

    side: str
    place: int  # its position or number there
    twin: int | None  # its place on the other side, if both sides have it
    time: str
    size: int = 0


def interleave(backup: Iterable[Entry], present: Iterable[Entry]) -> Iterator[Entry]:
    """Yields each entry once, and keeps each side's own order.

    The clock decides only where the shared entries do not. If it is behind the backup's, as on a new gateway
    that has not been set yet, the backup comes first.
    """
    waiting = iter(backup)
    head = next(waiting, None)

    def comes_first(old: Entry, entry: Entry) -> bool:
        if entry.twin is not None:
            return old.place <= entry.twin
        if old.twin is not None:
            return old.twin < entry.place
        return old.time <= entry.time or old.time > timestamp()

    for entry in present:
        while head and comes_first(head, entry):
            yield head
            head = next(waiting, None)
        if entry.twin is None:
            yield entry
    if head:
        yield head
        yield from waiting


def join(connection: sqlite3.Connection, before_writing: Callable[[int], None]) -> None:
    """Copies both sides as they are now. `before_writing` is called with the bytes of each step."""
    execute = connection.execute
    with rows.one_transaction(connection):
        execute(
            "CREATE TABLE backup.joined AS SELECT "
            "(SELECT coalesce(max(position), 0) FROM present.history) AS position, "
            "(SELECT coalesce(max(number), 0) FROM present.marks) AS mark, "
            "(SELECT coalesce(max(number), 0) FROM present.actions) AS action"
        )
        for table in ("trends", "marks", "history_progress"):
            execute(f"INSERT INTO main.{table} SELECT * FROM present.{table}")
        progress = read_progress(connection)
        execute(
            "INSERT INTO main.history SELECT * FROM present.history WHERE position > ?",
            (progress.summarised,),
        )
        _join_actions(connection)
    # The present trends lack the latest few verdicts. These are added first, and then the backup's trends.
    Upkeep(connection).catch_up(connection)
    for table in ("history", "history_index", "history_kinds"):
        execute(f"DELETE FROM main.{table}")
    write_progress(connection, UpkeepProgress(0, 0, 0))
    with rows.one_transaction(connection):
        _join_summaries(connection)

    ((end,),) = execute("SELECT position FROM joined").fetchall()
    execute("CREATE TABLE backup.ids (id TEXT PRIMARY KEY, position INTEGER) WITHOUT ROWID")
    execute("INSERT OR IGNORE INTO ids SELECT id, position FROM backup.history")
    execute("CREATE TABLE backup.twins (present INTEGER PRIMARY KEY, backup INTEGER UNIQUE)")
    _find_shared(connection, 0, end)
    both = interleave(_verdicts(connection, "backup"), _verdicts(connection, "present", 0, end))
    _append(connection, both, before_writing)
    last = rows.last_position(connection)
    is_upgraded = execute("SELECT 1 FROM backup.history_progress WHERE inherited").fetchall()
    inherited = last if is_upgraded or progress.inherited else 0
    write_progress(connection, UpkeepProgress(last, end_of_stripped(connection), inherited))


def add_latest(connection: sqlite3.Connection, before_writing: Callable[[int], None]) -> int:
    """Adds what the present has stored since `join` or the last call. Returns the bytes of its verdicts."""
    execute = connection.execute
    ((after, end),) = execute(
        "SELECT position, (SELECT max(position) FROM present.history) FROM joined"
    ).fetchall()
    end = max(after, end or 0)
    _find_shared(connection, after, end)
    later = (entry for entry in _verdicts(connection, "present", after, end) if entry.twin is None)
    _append(connection, later, before_writing)
    with rows.one_transaction(connection):
        execute(  # notices are left out, because the upkeep makes their events from the verdicts
            f"INSERT INTO main.marks ({_EVENTS}) SELECT {_EVENTS} FROM present.marks WHERE number > "
            "(SELECT mark FROM joined) AND NOT instr(CAST(mark AS TEXT), ?) ORDER BY number",
            ('"kind":"notice"',),
        )
        execute(
            "INSERT INTO main.actions (action) SELECT action FROM present.actions "
            "WHERE number > (SELECT action FROM joined) ORDER BY number"
        )
        execute(
            "UPDATE joined SET position = ?, mark = (SELECT coalesce(max(number), 0) FROM present.marks), "
            "action = (SELECT coalesce(max(number), 0) FROM present.actions)",
            (end,),
        )
    return int(end - after)


def _find_shared(connection: sqlite3.Connection, after: int, end: int) -> None:
    """Records in the table `twins` the verdicts whose ids are on both sides."""
    execute = connection.execute
    page = (
        "SELECT max(position) FROM (SELECT position FROM present.history "
        f"WHERE position > ? AND position <= ? ORDER BY position LIMIT {10 * _PAGE_ROWS})"
    )
    while last := execute(page, (after, end)).fetchall()[0][0]:
        execute(
            "INSERT OR IGNORE INTO twins SELECT own.position, ids.position FROM present.history own "
            "CROSS JOIN ids USING (id) WHERE own.position > ? AND own.position <= ?",
            (after, last),
        )
        after = last


def _verdicts(connection: sqlite3.Connection, side: str, after: int = 0, end: int = 2**62) -> Iterator[Entry]:
    other = "present" if side == "backup" else "backup"
    query = (
        f"SELECT position, (SELECT {other} FROM twins WHERE {side} = position), CAST(verdict AS BLOB), "
        f"{_SIZE} FROM {side}.history WHERE position > ? AND position <= ? "
        f"ORDER BY position LIMIT {_PAGE_ROWS}"
    )
    while page := connection.execute(query, (after, end)).fetchall():
        after = page[-1][0]
        for position, twin, stored, size in page:
            verdict = None if twin else rows.verdict_of(stored)
            yield Entry(side, position, twin, verdict.time if verdict else "", size or ROW_OVERHEAD)


def _append(
    connection: sqlite3.Connection, entries: Iterator[Entry], before_writing: Callable[[int], None]
) -> None:
    position = end_of(connection)
    while step := list(_next_step(entries)):
        before_writing(sum(entry.size for entry in step))
        with rows.one_transaction(connection):
            for entry in step:
                position += entry.size
                values = {"position": position, "twin": entry.twin, "place": entry.place}
                connection.execute(_COPY.format(side=entry.side), values)


def _next_step(entries: Iterator[Entry]) -> Iterator[Entry]:
    size = 0
    while size < _STEP_BYTES and (entry := next(entries, None)):
        size += entry.size
        yield entry


def _join_actions(connection: sqlite3.Connection) -> None:
    query = "SELECT number, CAST(action AS BLOB) FROM {}.actions ORDER BY number"
    stored = {side: dict(connection.execute(query.format(side))) for side in ("backup", "present")}

    def entries(side: str, other: str) -> Iterator[Entry]:
        numbers = {action: number for number, action in stored[other].items()}
        for number, data in stored[side].items():
            if action := rows.action_of(data):
                yield Entry(side, number, numbers.get(data), action.time)

    joined = interleave(entries("backup", "present"), entries("present", "backup"))
    connection.executemany(
        "INSERT INTO main.actions (action) VALUES (?)", ((stored[e.side][e.place],) for e in joined)
    )


def _join_summaries(connection: sqlite3.Connection) -> None:
    execute = connection.execute
    for *key, stored in execute(f"SELECT {_TRENDS} FROM backup.trends"):
        place = SummaryKey(*key)
        # If both sides have a step, the one with more cycles usually includes the other.
        if _cycles(place, stored) > _cycles(place, trends.stored_at(connection, place)):
            trends.put(connection, place, stored)
    execute(
        f"INSERT INTO main.marks ({_EVENTS}) SELECT {_EVENTS} FROM backup.marks "
        f"EXCEPT SELECT {_EVENTS} FROM main.marks"
    )
    # The lowest numbers are pruned first.
    for table, columns, order in (("trends", _TRENDS, "start"), ("marks", _EVENTS, "time")):
        execute(f"CREATE TABLE backup.unsorted AS SELECT {columns} FROM main.{table}")
        execute(f"CREATE INDEX backup.sorted ON unsorted ({order})")
        execute(f"DELETE FROM main.{table}")
        execute(f"INSERT INTO main.{table} ({columns}) SELECT * FROM unsorted ORDER BY {order}, rowid")
        execute("DROP TABLE unsorted")


def _cycles(place: SummaryKey, stored: bytes | None) -> int:
    return sum(trends.decode(place, stored).results.values())
