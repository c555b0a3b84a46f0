"""Past verdicts with their curves, their trends, and operators' actions. All are limited in size.

A verdict's `position` is its key in the table `history`. Positions grow in the order of storing.
"""

from epagent.store.history.index import NEAR_MISS, Search
from epagent.store.history.rows import Found, decode_verdict, entry_at, recording_at
from epagent.store.history.search import (
    Page,
    Wanted,
    actions,
    faults,
    find,
    ids_like,
    matching,
    neighbours,
    oldest,
    oldest_first,
    page,
    recent_alarms,
    recipes,
)
from epagent.store.history.trends import SPANS, Point, Span, ValueSpread, marks, trend
from epagent.store.history.writer import History
from epagent.store.records import TrendEvent

__all__ = [
    "NEAR_MISS",
    "SPANS",
    "Found",
    "History",
    "Page",
    "Point",
    "Search",
    "Span",
    "TrendEvent",
    "ValueSpread",
    "Wanted",
    "actions",
    "decode_verdict",
    "entry_at",
    "faults",
    "find",
    "ids_like",
    "marks",
    "matching",
    "neighbours",
    "oldest",
    "oldest_first",
    "page",
    "recent_alarms",
    "recipes",
    "recording_at",
    "trend",
]
