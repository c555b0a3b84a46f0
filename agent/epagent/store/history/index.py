"""Defines what a search can ask for, and keeps the index that answers it.

The index is filled in batches, so it lacks the latest verdicts. Verdicts with the same monitor, recipe,
result, fault and doubtfulness are of one *kind*. A search picks its kinds and merges their lists, so it never
reads verdicts that it does not want. A *stretch* is a run of verdicts in which the clock never goes back.
Within one, a range of time is a range of positions.
"""

import heapq
import math
import sqlite3
from collections.abc import Iterator
from typing import NamedTuple

from epagent.plugin.outputs import CycleVerdict, Result
from epagent.store import legacy, schema
from epagent.store.history.rows import number_in, time_of

NEAR_MISS = 0.8  # a cycle that passed with this score or more
GS1_SEPARATOR = "\x1d"  # between the fields of a barcode; keyboards and many scanners leave it out

# If the recipe field holds a part's id by mistake, each cycle is invalid and has a recipe of its own.
# Beyond this many, such cycles share one kind.
_MOST_INVALID_KINDS = 100


def is_doubtful(verdict: CycleVerdict) -> bool:
    """Whether it is an alarm or a near miss. The index stores this, so a change must empty the index."""
    return verdict.result == "alarm" or (verdict.result == "ok" and (verdict.score or 0) >= NEAR_MISS)


class Search(NamedTuple):
    """The conditions of a search. A verdict must meet all that are given."""

    monitor: str | None = None
    name: str | None = None  # a cycle's id or a verdict's
    since: float | None = None
    until: float | None = None  # not included
    results: tuple[Result, ...] = ()
    recipe: str | None = None
    fault: str | None = None
    doubtful: bool = False  # only alarms and near misses
    machines: bool = True  # whether a monitor's name includes its machines
    answered_fault: str | None = None  # the name in the cycle's answer; `matches` does not check this

    def matches(self, verdict: CycleVerdict) -> bool:
        group = verdict.monitor.partition(":")[0] if self.machines else verdict.monitor
        return (
            self.monitor in (None, verdict.monitor, group)
            and self.name in (None, verdict.cycle, verdict.id)
            and (not self.results or verdict.result in self.results)
            and self.recipe in (None, verdict.recipe)
            and self.fault in (None, verdict.fault)
            and (not self.doubtful or is_doubtful(verdict))
            and (self.since is None or self.since <= time_of(verdict))
            and (self.until is None or time_of(verdict) < self.until)
        )


class Kind(NamedTuple):
    """What the verdicts in one list of the index have in common."""

    monitor: str
    result: str
    recipe: str | None  # None if the kind is shared by many recipes
    fault: str | None
    doubtful: bool


class Indexer:
    """Adds one batch of verdicts to the index."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        query = "SELECT stretch, time FROM history_index ORDER BY position DESC LIMIT 1"
        self._stretch, self._time = (connection.execute(query).fetchall() or [(0, 0.0)])[0]
        self._kinds: dict[Kind, tuple[int, bool]] = {}
        self._rows: list[tuple[int, int, int, float, int, str]] = []

    def add(self, position: int, verdict: CycleVerdict | None) -> bool:
        """Returns whether the index lists the verdict's recipe by name. None stands for a damaged row."""
        if verdict is None:
            self._rows.append((position, 0, self._stretch, self._time, 0, ""))
            return False
        kind = Kind(verdict.monitor, verdict.result, verdict.recipe, verdict.fault, is_doubtful(verdict))
        if kind not in self._kinds:
            self._kinds[kind] = self._register(kind)
        (number, is_listed), time = self._kinds[kind], time_of(verdict)
        if time < self._time:
            self._stretch += 1
        self._time = time
        self._rows.append((position, number, self._stretch, time, number_in(verdict.id), verdict.cycle))
        return is_listed

    def write(self) -> None:
        self._connection.executemany("INSERT INTO history_index VALUES (?, ?, ?, ?, ?, ?)", self._rows)

    def _register(self, kind: Kind) -> tuple[int, bool]:
        execute = self._connection.execute
        alike = "FROM history_kinds WHERE monitor = ? AND result = ?"
        known = execute(
            f"SELECT kind {alike} AND recipe IS ? AND fault IS ? AND doubtful = ?", kind
        ).fetchall()
        if known:
            return known[0][0], kind.recipe is not None
        if kind.result == "invalid" and kind.recipe:
            ((count,),) = execute(f"SELECT count(*) {alike}", kind[:2]).fetchall()
            if count >= _MOST_INVALID_KINDS:
                return self._register(kind._replace(recipe=None))
        added = execute("INSERT INTO history_kinds VALUES (NULL, ?, ?, ?, ?, ?)", kind)
        return added.lastrowid or 0, kind.recipe is not None


def drop(connection: sqlite3.Connection, up_to: int) -> None:
    """Removes the verdicts up to this position, and the kinds that are then unused."""
    query = "SELECT DISTINCT kind FROM history_index NOT INDEXED WHERE position <= ?"
    kinds = connection.execute(query, (up_to,)).fetchall()
    connection.execute("DELETE FROM history_index WHERE position <= ?", (up_to,))
    in_use = "SELECT 1 FROM history_index WHERE kind = ?1"
    connection.executemany(f"DELETE FROM history_kinds WHERE kind = ?1 AND NOT EXISTS ({in_use})", kinds)


def end(connection: sqlite3.Connection) -> int:
    """Returns the last indexed position, or 0 in a database that has not been upgraded yet."""
    if schema.version_of(connection) < legacy.FIRST_WITH_INDEX:
        return 0
    return connection.execute("SELECT max(position) FROM history_index").fetchall()[0][0] or 0


def candidates(connection: sqlite3.Connection, wanted: Search, up_to: int) -> Iterator[int]:
    """Yields the positions of all matching verdicts, newest first, and very few others."""
    for first, last in _ranges(connection, wanted, up_to):
        yield from _merged(connection, wanted, first, last)


def next_of(connection: sqlite3.Connection, monitor: str, after: int) -> int | None:
    """Returns the position of the monitor's next indexed verdict."""
    following = "SELECT min(position) FROM history_index WHERE kind = k.kind AND position > ?"
    query = f"SELECT min(({following})) FROM history_kinds k WHERE monitor = ?"
    position: int | None = connection.execute(query, (after, monitor)).fetchall()[0][0]
    return position


def values_of(connection: sqlite3.Connection, column: str, wanted: Search) -> set[str | None]:
    query = f"SELECT DISTINCT {column} FROM history_kinds WHERE {_kinds_condition(wanted)}"
    return {value for (value,) in connection.execute(query, _parameters(wanted))}


def with_separators(connection: sqlite3.Connection, wanted: Search, plain: str) -> Iterator[str]:
    """Yields `plain`, and each form of it with GS1 separators at places where stored ids have them."""
    query = (
        f"SELECT 1 FROM history_kinds k WHERE {_kinds_condition(wanted)} AND EXISTS ("
        "SELECT 1 FROM history_index INDEXED BY history_by_cycle "
        "WHERE kind = k.kind AND cycle >= :start AND cycle < :beyond) LIMIT 1"
    )
    values, after_separator = _parameters(wanted), chr(ord(GS1_SEPARATOR) + 1)
    open_ends = [("", plain)]
    while open_ends:
        head, rest = open_ends.pop()
        yield head + rest
        for at in range(len(rest) + 1):
            before = head + rest[:at]
            values |= {"start": before + GS1_SEPARATOR, "beyond": before + after_separator}
            if connection.execute(query, values).fetchall():
                open_ends.append((before + GS1_SEPARATOR, rest[at:]))


def _ranges(connection: sqlite3.Connection, wanted: Search, up_to: int) -> Iterator[tuple[int, int]]:
    """Yields the first and last positions of each run of verdicts in the wanted time, newest first."""
    if wanted.since is None and wanted.until is None:
        yield 0, up_to
        return
    since = -math.inf if wanted.since is None else wanted.since
    until = math.inf if wanted.until is None else wanted.until
    within = "SELECT position FROM history_index WHERE stretch = ?1 AND time >= ?2 AND time < ?3"
    earliest, latest = "ORDER BY time, position LIMIT 1", "ORDER BY time DESC, position DESC LIMIT 1"
    query = f"SELECT ({within} {earliest}), ({within} {latest})"
    stretch_at = "SELECT stretch FROM history_index WHERE position <= ?1 ORDER BY position"
    ends = f"SELECT ({stretch_at} LIMIT 1), ({stretch_at} DESC LIMIT 1)"
    ((oldest, newest),) = connection.execute(ends, (up_to,)).fetchall()
    for stretch in range(newest, oldest - 1, -1) if newest is not None else ():
        ((first, last),) = connection.execute(query, (stretch, since, until)).fetchall()
        if first is not None:
            yield first, min(last, up_to)


def _merged(connection: sqlite3.Connection, wanted: Search, first: int, last: int) -> Iterator[int]:
    """Yields the positions in the wanted kinds' lists, newest first. A heap holds the next one of each."""
    values = _parameters(wanted) | {"first": first, "last": last}
    heads = []
    for listed in _lists(wanted):
        latest = (
            f"SELECT max(position) FROM history_index INDEXED BY {listed} position BETWEEN :first AND :last"
        )
        query = (
            f"SELECT kind, ({latest} AND kind = k.kind) FROM history_kinds k WHERE {_kinds_condition(wanted)}"
        )
        rows = connection.execute(query, values).fetchall()
        heads += [(-position, kind, f"{latest} AND kind = :kind") for kind, position in rows if position]
    heapq.heapify(heads)
    given = None
    while heads:
        negated, kind, query = heapq.heappop(heads)
        if -negated != given:  # both lists have it if the cycle is named like its verdict
            yield (given := -negated)
        values["kind"], values["last"] = kind, -negated - 1
        if position := connection.execute(query, values).fetchall()[0][0]:
            heapq.heappush(heads, (-position, kind, query))


def _lists(wanted: Search) -> list[str]:
    """Returns the SQL indexes to search, each with the beginning of its condition."""
    if wanted.name is None:
        return ["history_by_kind WHERE"]
    by_cycle, by_number = (
        "history_by_cycle WHERE cycle = :name AND",
        "history_by_number WHERE number = :number AND",
    )
    return [by_cycle, by_number] if number_in(wanted.name) else [by_cycle]


def _kinds_condition(wanted: Search) -> str:
    tests = ["1"]
    if wanted.monitor is not None:
        machines = " OR monitor > :monitor || ':' AND monitor < :monitor || ';'" if wanted.machines else ""
        tests.append(f"(monitor = :monitor{machines})")
    if wanted.results:
        tests.append("instr(:results, result)")
    if wanted.recipe is not None:
        tests.append("(recipe = :recipe OR recipe IS NULL)")
    if wanted.fault is not None:
        tests.append("fault = :fault")
    if wanted.doubtful:
        tests.append("doubtful")
    return " AND ".join(tests)


def _parameters(wanted: Search) -> dict[str, object]:
    return wanted._asdict() | {"results": " ".join(wanted.results), "number": number_in(wanted.name or "")}
