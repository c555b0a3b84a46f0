"""Searches the verdicts, in a time that does not depend on how many are stored."""

import sqlite3
import sys
from collections.abc import Iterator
from itertools import islice
from typing import Literal, NamedTuple

from epagent.plugin.outputs import CycleVerdict
from epagent.store.history import index, rows
from epagent.store.history.index import GS1_SEPARATOR, Search
from epagent.store.history.rows import Found


class Page(NamedTuple):
    found: list[Found]
    older: int | None  # `before` for the next page, if there is one

    @property
    def verdicts(self) -> list[CycleVerdict]:
        return [each.verdict for each in self.found]


def search(
    connection: sqlite3.Connection,
    wanted: Search,
    count: int,
    before: int | None = None,
    end: int = sys.maxsize,
) -> Page:
    """Newest first, in the order of storing, whatever the clock did."""
    up_to = end if before is None else min(end, max(0, before - 1))
    found = list(islice(matching(connection, wanted, up_to), count + 1))
    return Page(found[:count], found[count - 1].position if len(found) > count else None)


def matching(connection: sqlite3.Connection, wanted: Search, end: int = sys.maxsize) -> Iterator[Found]:
    """Newest first. No transaction is held between two of them."""
    if not _is_storable(wanted):
        return
    indexed = 0 if wanted._replace(machines=True) == Search() else index.end(connection)
    for found in rows.between(connection, indexed, min(end + 1, sys.maxsize), newest_first=True):
        if wanted.matches(found.verdict):
            yield found
    for position in index.candidates(connection, wanted, min(end, indexed)) if indexed else ():
        if (verdict := rows.verdict_at(connection, position)) and wanted.matches(verdict):
            yield Found(position, verdict)


def neighbours(
    connection: sqlite3.Connection, verdict: CycleVerdict, end: int = sys.maxsize
) -> tuple[CycleVerdict | None, CycleVerdict | None]:
    """The same monitor's verdicts before and after it."""
    own = Search(verdict.monitor, machines=False)
    named = matching(connection, own._replace(name=verdict.id))
    position = next((found.position for found in named if found.verdict.id == verdict.id), None)
    if position is None:
        return None, None
    older = next(matching(connection, own, position - 1), None)
    newer = next(_following(connection, verdict.monitor, position), None)
    return older.verdict if older else None, newer.verdict if newer and newer.position <= end else None


def ids_like(connection: sqlite3.Connection, monitor: str | None, cycle: str) -> set[str]:
    """The cycle ids to search for, so as to find all that differ from this one only in GS1's separators."""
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
