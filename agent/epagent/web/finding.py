"""Finds stored cycles by the filters that the page, the API and `epagent history` share."""

import heapq
import sqlite3
import sys
from array import array
from collections.abc import Iterator
from datetime import datetime
from itertools import groupby, islice
from operator import attrgetter
from typing import Annotated

from msgspec import Meta, Struct

from epagent.ingest.cycles.ids import read_id
from epagent.ingest.values import to_label
from epagent.plugin.outputs import CycleVerdict, Result
from epagent.store import history
from epagent.store.history.searching import ids_like
from epagent.web import lessons

Text = Annotated[str, Meta(max_length=1000)]
Moment = Annotated[datetime, Meta(tz=True)]


class Filters(Struct, frozen=True):
    """A cycle must pass all that are given."""

    monitor: (
        Annotated[Text, Meta(description="A monitor with all its machines, or MONITOR:MACHINE")] | None
    ) = None
    cycle: Annotated[Text, Meta(description="A part's id, or a verdict's")] | None = None
    since: Annotated[Moment, Meta(description="Judged at this time or later")] | None = None
    until: Annotated[Moment, Meta(description="Judged before this time")] | None = None
    result: Result | None = None
    recipe: Text | None = None
    fault: Annotated[Text, Meta(description="A fault that the cycle resembled, or was taught as")] | None = (
        None
    )


class Finder:
    """One set of filters, as searches of the history. A cycle is found if any of them finds it."""

    def __init__(self, connection: sqlite3.Connection, filters: Filters, end: int = sys.maxsize) -> None:
        self._end = end
        search = history.Search(
            monitor=filters.monitor,
            since=filters.since.timestamp() if filters.since else None,
            until=filters.until.timestamp() if filters.until else None,
            results=(filters.result,) if filters.result else (),
            recipe=(to_label(filters.recipe) or filters.recipe) if filters.recipe else None,
            fault=filters.fault.strip() if filters.fault else None,
        )
        # An id that came from a file's name or a PLC is stored as it was, and others as read_id() gives
        # them. Earlier releases stored those as labels.
        typed = filters.cycle
        names = {typed.strip(), to_label(typed) or typed, read_id(typed) or typed} if typed else set()
        names |= {stored for name in names for stored in ids_like(connection, filters.monitor, name)}
        self._searches = [search._replace(name=name) for name in names] or [search]
        if search.fault:
            self._searches += [
                search._replace(name=note.verdict, fault=None)
                for note in lessons.by_verdict(connection, filters.monitor).values()
                if note.name == search.fault and (not names or names & {note.cycle, note.verdict})
            ]

    def page(self, connection: sqlite3.Connection, count: int, before: int | None = None) -> history.Page:
        """Newest first."""
        end = self._end if before is None else min(self._end, before - 1)
        found = list(islice(self._newest_first(connection, end), count + 1))
        return history.Page(found[:count], found[count - 1].position if len(found) > count else None)

    def oldest_first(self, connection: sqlite3.Connection, last: int | None = None) -> Iterator[CycleVerdict]:
        """The `last` ones. Only their positions are held meanwhile, as there may be millions."""
        newest = islice(self._newest_first(connection, self._end), last)
        for position in reversed(array("q", (found.position for found in newest))):
            if verdict := history.verdict_at(connection, position):
                yield verdict

    def _newest_first(self, connection: sqlite3.Connection, end: int) -> Iterator[history.Found]:
        position = attrgetter("position")
        finds = [history.matching(connection, search, end) for search in self._searches]
        return (next(same) for _, same in groupby(heapq.merge(*finds, key=position, reverse=True), position))
