"""The events that are marked on trends."""

import sqlite3
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice

import msgspec

from epagent.clock import timestamp
from epagent.plugin.outputs import CycleVerdict
from epagent.store.history import rows
from epagent.store.history.progress import read_progress
from epagent.store.records import Mark

_MOST_SHOWN = 500
_MOST_UNSUMMARISED = 1000  # there are more only while a large history is being upgraded
_LONGEST_TEXT = 300

_decode = msgspec.json.Decoder(Mark).decode


def of_notice(verdict: CycleVerdict) -> Mark:
    return Mark(verdict.time, verdict.monitor, verdict.recipe, "notice", verdict.notice, verdict.id)


def add_marks(connection: sqlite3.Connection, added: Iterable[Mark]) -> None:
    connection.executemany(
        "INSERT INTO marks VALUES (NULL, ?, ?, ?, ?)",
        ((mark.monitor, mark.time, mark.recipe, msgspec.json.encode(_shortened(mark))) for mark in added),
    )


def marks(
    connection: sqlite3.Connection, monitor: str, recipe: str | None, since: float, until: float
) -> list[Mark]:
    """The latest, oldest first."""
    first, last = timestamp(since), timestamp(until)
    query = (
        "SELECT CAST(mark AS BLOB) FROM marks WHERE monitor = ?1 AND time BETWEEN ?2 AND ?3 "
        "AND (?4 IS NULL OR recipe = ?4) ORDER BY time DESC, number DESC LIMIT ?5"
    )
    with rows.one_moment(connection):
        stored = connection.execute(query, (monitor, first, last, recipe, _MOST_SHOWN)).fetchall()
        unsummarised = rows.between(connection, read_progress(connection).summarised, newest_first=True)
        latest = list(islice(unsummarised, _MOST_UNSUMMARISED))
    found = []
    for (mark,) in reversed(stored):
        with suppress(*rows.UNREADABLE):
            found.append(_decode(mark))
    for _, verdict in reversed(latest):
        is_own = verdict.monitor == monitor and recipe in (None, verdict.recipe)
        if verdict.notice and is_own and first <= verdict.time <= last:
            found.append(_shortened(of_notice(verdict)))
    return sorted(found, key=lambda mark: mark.time)[-_MOST_SHOWN:]


def _shortened(mark: Mark) -> Mark:
    if len(mark.text) <= _LONGEST_TEXT:
        return mark
    return msgspec.structs.replace(mark, text=f"{mark.text[:_LONGEST_TEXT]}...")
