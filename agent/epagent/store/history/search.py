"""Reads the stored verdicts and actions.

Every search for verdicts goes through `matching`, whose time does not depend on how many are stored.
"""

import heapq
import sqlite3
import sys
from array import array
from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from operator import attrgetter
from typing import Literal, NamedTuple

from epagent.plugin.outputs import CycleVerdict
from epagent.store.history import answers, index, rows
from epagent.store.history.index import GS1_SEPARATOR, Search
from epagent.store.history.rows import Found
from epagent.store.history.writer import KEPT_ACTIONS
from epagent.store.records import Action, HistoryEntry

Wanted = Search | list[Search]  # a list finds what any of its searches finds

_LOOKED_UP = 1000  # of the latest verdicts, in a search for an answered fault


class Page(NamedTuple):
    """Some of the verdicts that a search found, newest first."""

    found: list[Found]
    older: int | None  # `before` for the next page, if there is one

    @property
    def verdicts(self) -> list[CycleVerdict]:
        return [each.verdict for each in self.found]


class ActionPage(NamedTuple):
    """Some of the operators' actions, newest first."""

    actions: dict[int, Action]  # by number
    older: int | None  # `before` for the next page, if there is one


def matching(connection: sqlite3.Connection, wanted: Wanted, end: int = sys.maxsize) -> Iterator[Found]:
    """Yields the verdicts up to position `end`, the last stored first, whatever the clock did.

    It holds no transaction between two of them.
    """
    if isinstance(wanted, Search):
        return _matching_one(connection, wanted, end)
    position = attrgetter("position")
    merged = heapq.merge(*(_matching_one(connection, one, end) for one in wanted), key=position, reverse=True)
    return (next(same) for _, same in groupby(merged, position))


def page(
    connection: sqlite3.Connection,
    wanted: Wanted,
    count: int,
    before: int | None = None,
    end: int = sys.maxsize,
) -> Page:
    up_to = end if before is None else min(end, max(0, before - 1))
    found = list(islice(matching(connection, wanted, up_to), count + 1))
    return Page(found[:count], found[count - 1].position if len(found) > count else None)


def oldest_first(
    connection: sqlite3.Connection, wanted: Wanted, last: int | None = None
) -> Iterator[CycleVerdict]:
    """Yields all matching verdicts, or the `last` so many, for an export. There may be millions."""
    if last is None and isinstance(wanted, Search) and wanted == Search(wanted.monitor):
        # Reading straight through is faster than the index, and gives the first verdict at once.
        yield from (found.verdict for found in rows.between(connection, 0, monitor=wanted.monitor))
        return
    positions = array("q", (found.position for found in islice(matching(connection, wanted), last)))
    yield from filter(None, (rows.verdict_at(connection, position) for position in reversed(positions)))


def oldest(connection: sqlite3.Connection) -> CycleVerdict | None:
    return next(oldest_first(connection, Search()), None)


def find(connection: sqlite3.Connection, monitor: str | None, name: str) -> HistoryEntry | None:
    """Returns the latest verdict that has this id or cycle id, with its curves."""
    found = next(matching(connection, Search(monitor, name, machines=False)), None)
    return rows.entry_at(connection, found.position) if found else None


def recent_alarms(
    connection: sqlite3.Connection, monitor: str | None, count: int, end: int = sys.maxsize
) -> list[CycleVerdict]:
    """Returns the latest verdicts with the result `alarm`, newest first."""
    return page(connection, Search(monitor, results=("alarm",), machines=False), count, end=end).verdicts


def neighbours(
    connection: sqlite3.Connection, verdict: CycleVerdict, end: int = sys.maxsize
) -> tuple[CycleVerdict | None, CycleVerdict | None]:
    """Returns the same monitor's verdicts before and after this one."""
    own = Search(verdict.monitor, machines=False)
    named = matching(connection, own._replace(name=verdict.id))
    position = next((found.position for found in named if found.verdict.id == verdict.id), None)
    if position is None:
        return None, None
    older = next(matching(connection, own, position - 1), None)
    newer = next(_following(connection, verdict.monitor, position), None)
    return older.verdict if older else None, newer.verdict if newer and newer.position <= end else None


def ids_like(connection: sqlite3.Connection, monitor: str | None, cycle: str) -> set[str]:
    """Returns the cycle ids to search for, to find all that differ from this one only in GS1 separators."""
    plain = cycle.replace(GS1_SEPARATOR, "")
    if not plain or not _is_storable(Search(monitor, plain)):
        return set()
    indexed = index.end(connection)
    ids = set(index.with_separators(connection, Search(monitor), plain)) if indexed else {plain}
    latest = (found.verdict.cycle for found in rows.between(connection, indexed))
    return ids | {each for each in latest if each.replace(GS1_SEPARATOR, "") == plain}


def recipes(connection: sqlite3.Connection, monitor: str | None) -> list[str]:
    return _names(connection, "recipe", Search(monitor))


def faults(connection: sqlite3.Connection, monitor: str | None) -> list[str]:
    return _names(connection, "fault", Search(monitor))


def actions(
    connection: sqlite3.Connection, count: int = KEPT_ACTIONS, before: int | None = None
) -> ActionPage:
    """Returns the latest actions with a number below `before`. Damaged ones are left out."""
    query = "SELECT number, CAST(action AS BLOB) FROM actions WHERE number < ? ORDER BY number DESC LIMIT ?"
    stored = connection.execute(query, (sys.maxsize if before is None else before, count + 1)).fetchall()
    intact = {number: action for number, data in stored[:count] if (action := rows.action_of(data))}
    return ActionPage(intact, stored[count - 1][0] if len(stored) > count else None)


def _matching_one(connection: sqlite3.Connection, wanted: Search, end: int) -> Iterator[Found]:
    if not _is_storable(wanted):
        return
    if wanted.answered_fault is not None:
        positions: Iterable[int] = _answered_with(connection, wanted, wanted.answered_fault, end)
    else:
        indexed = 0 if wanted._replace(machines=True) == Search() else index.end(connection)
        for found in rows.between(connection, indexed, min(end + 1, sys.maxsize), newest_first=True):
            if wanted.matches(found.verdict):
                yield found
        positions = index.candidates(connection, wanted, min(end, indexed)) if indexed else ()
    for position in positions:
        if (verdict := rows.verdict_at(connection, position)) and wanted.matches(verdict):
            yield Found(position, verdict)


def _answered_with(connection: sqlite3.Connection, wanted: Search, fault: str, end: int) -> Iterator[int]:
    """Yields the positions of the cycles that were answered with this fault, newest first.

    Listing all of them is slow for a common fault, but then the latest verdicts usually fill a page.
    """
    if wanted.name is None:
        query = "SELECT position, CAST(id AS BLOB) FROM history WHERE position <= ? ORDER BY 1 DESC LIMIT ?"
        stored = connection.execute(query, (end, _LOOKED_UP)).fetchall()
        ids = {position: (name or b"").decode(errors="replace") for position, name in stored}
    else:
        named = _matching_one(connection, wanted._replace(answered_fault=None), end)
        ids = {found.position: found.verdict.id for found in named}
    remaining = iter(ids.items())
    while batch := dict(islice(remaining, 100)):
        known = answers.of_verdicts(connection, batch.values())
        yield from (position for position, key in batch.items() if key in known and known[key].name == fault)
    if wanted.name is None and len(ids) == _LOOKED_UP:
        reached = min(ids)
        yield from (each for each in answers.positions_with_fault(connection, fault) if each < reached)


def _following(connection: sqlite3.Connection, monitor: str, position: int) -> Iterator[Found]:
    indexed = index.end(connection)
    while indexed and (following := index.next_of(connection, monitor, position)) and following <= indexed:
        position = following
        if verdict := rows.verdict_at(connection, position):
            yield Found(position, verdict)
    for found in rows.between(connection, max(position, indexed)):
        if found.verdict.monitor == monitor:
            yield found


def _names(connection: sqlite3.Connection, field: Literal["recipe", "fault"], wanted: Search) -> list[str]:
    if not _is_storable(wanted):
        return []
    indexed = index.end(connection)
    names = index.values_of(connection, field, wanted) if indexed else set()
    latest = (found.verdict for found in rows.between(connection, indexed))
    names |= {getattr(verdict, field) for verdict in latest if wanted.matches(verdict)}
    return sorted(filter(None, names))


def _is_storable(wanted: Search) -> bool:
    """An argument that was not UTF-8 has surrogates, which SQLite refuses."""
    try:
        "".join(text for text in wanted if isinstance(text, str)).encode()
    except UnicodeEncodeError:
        return False
    return True
