"""Past verdicts with their curves, their trends and marks, and operators' actions. All are bounded."""

from epagent.store.history.entries import (
    actions,
    all_verdicts,
    find,
    find_all,
    latest_positions,
    oldest,
    recent_alarms,
    recording_at,
    verdicts,
)
from epagent.store.history.index import NEAR_MISS, Search
from epagent.store.history.rows import Found, decode_verdict, entry_at, verdict_at
from epagent.store.history.searching import Page, faults, matching, neighbours, recipes, search
from epagent.store.history.trends import SPANS, Point, Span, ValueSpread, marks, trend
from epagent.store.history.writer import History
from epagent.store.records import Mark

__all__ = [
    "NEAR_MISS", "SPANS", "Found", "History", "Mark", "Page", "Point", "Search", "Span", "ValueSpread",
    "actions", "all_verdicts", "decode_verdict", "entry_at", "faults", "find", "find_all",
    "latest_positions", "marks", "matching", "neighbours", "oldest", "recent_alarms", "recipes",
    "recording_at", "search", "trend", "verdict_at", "verdicts",
]  # fmt: skip
