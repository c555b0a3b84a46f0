"""Reads a monitor's trend: the stored summaries, and the latest cycles that are not in them yet."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple, get_args

from epagent.plugin.outputs import Result
from epagent.store.history import rows, summaries
from epagent.store.history.progress import read_progress
from epagent.store.history.summaries import SPANS, Figures, Gauge, Place, Span
from epagent.store.records import Summary, Tally

_MOST_UNSUMMARISED = 1000  # there are more only while a large history is being upgraded
_RESULTS: tuple[Result, ...] = get_args(Result)


class Spread(NamedTuple):
    typical: float  # the mean
    lowest: float
    highest: float


class Point(NamedTuple):
    """The cycles of one step. A cycle's level is its mean, and its peak its highest value."""

    start: int
    results: dict[Result, int]
    score: Spread | None
    levels: dict[str, Spread]
    peaks: dict[str, Spread]


def trend(
    connection: sqlite3.Connection, monitor: str, recipe: str | None, span: Span, now: float
) -> list[Point]:
    """The steps that had cycles, oldest first, with the sensors of the present design."""
    since, gauge = now - SPANS[span].seconds - SPANS[span].step, Gauge(connection)
    query = (
        "SELECT start, recipe, CAST(summary AS BLOB) FROM trends WHERE span = ?1 AND monitor = ?2 "
        "AND start > ?3 AND start <= ?4 AND (?5 IS NULL OR recipe = ?5)"
    )
    with rows.one_moment(connection):
        stored = connection.execute(query, (span, monitor, since, now, recipe)).fetchall()
        latest, sensors = _unsummarised(connection, gauge, monitor), gauge.sensors(monitor)
    steps: dict[int, dict[str, Summary]] = defaultdict(lambda: defaultdict(Summary))
    for start, name, summary in stored:
        steps[start][name] = summaries.decode(Place(span, monitor, start, name), summary)
    batches = defaultdict(list)
    for cycle in latest:
        if since < cycle.start(span) <= now and recipe in (None, cycle.recipe):
            batches[cycle.start(span), cycle.recipe].append(cycle)
    for (start, name), cycles in batches.items():
        summaries.fold(steps[start][name], cycles)
    points = (
        _point(start, [step[name] for name in sorted(step)], sensors) for start, step in sorted(steps.items())
    )
    return [point for point in points if any(point.results.values())]


def _unsummarised(connection: sqlite3.Connection, gauge: Gauge, monitor: str) -> list[Figures]:
    latest = "SELECT position FROM history WHERE position > ? ORDER BY position DESC LIMIT ?"
    query = (
        "SELECT CAST(verdict AS BLOB), CAST(curves AS BLOB) FROM history "
        f"WHERE position IN ({latest}) AND monitor = ? ORDER BY position"
    )
    found = connection.execute(query, (read_progress(connection).summarised, _MOST_UNSUMMARISED, monitor))
    return [
        gauge.measure(verdict, curves) for stored, curves in found if (verdict := rows.verdict_of(stored))
    ]


def _point(start: int, recipes: Sequence[Summary], sensors: dict[str, str]) -> Point:
    results = dict.fromkeys(_RESULTS, 0)
    for summary in recipes:
        for result, count in summary.results.items():
            results[result] += count
    scores = [summary.score for summary in recipes if summary.score]
    return Point(
        start,
        results,
        _spread(scores) if scores else None,
        _spreads((summary.levels for summary in recipes), sensors),
        _spreads((summary.peaks for summary in recipes), sensors),
    )


def _spreads(recipes: Iterable[dict[str, Tally]], sensors: dict[str, str]) -> dict[str, Spread]:
    gathered = defaultdict(list)
    for tallies in recipes:
        for key, tally in tallies.items():
            gathered[key].append(tally)
    return {name: _spread(gathered[key]) for key, name in sensors.items() if key in gathered}


def _spread(tallies: Sequence[Tally]) -> Spread:
    count, total, lowest, highest = tallies[0].count, tallies[0].total, tallies[0].lowest, tallies[0].highest
    for tally in tallies[1:]:
        count, total = count + tally.count, total + tally.total
        lowest, highest = min(lowest, tally.lowest), max(highest, tally.highest)
    return Spread(total / count, lowest, highest)
