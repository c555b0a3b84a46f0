"""Writes and reads a monitor's trends: summaries of its cycles over time, and the events shown on them."""

import math
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import reduce
from itertools import islice
from operator import add
from typing import Literal, NamedTuple, get_args

import msgspec
import numpy as np
from msgspec import msgpack

from epagent.clock import timestamp
from epagent.plugin.outputs import CycleVerdict, Result
from epagent.store.history import rows
from epagent.store.history.rows import UNREADABLE, number_in, read_progress, recording_of, time_of
from epagent.store.keyvalue import Damaged, State, with_checksum, without_checksum
from epagent.store.records import Design, StoredMonitor, Summary, Tally, TrendEvent

Span = Literal["shift", "week", "month"]

_MOST_SHOWN = 500  # events
_MOST_UNSUMMARISED = 1000  # there are more only while a large history is being upgraded
_LONGEST_TEXT = 300

_decode_event = msgspec.json.Decoder(TrendEvent).decode
_decode_summary = msgpack.Decoder(Summary).decode
_RESULTS: tuple[Result, ...] = get_args(Result)


class SpanLength(NamedTuple):
    """The length of a trend and of each of its steps, in seconds."""

    seconds: int
    step: int


SPANS: dict[Span, SpanLength] = {
    "shift": SpanLength(8 * 3600, 120),
    "week": SpanLength(7 * 86400, 1800),
    "month": SpanLength(31 * 86400, 7200),
}
ROW_OVERHEAD = 350  # bytes of keys, indexes, and the unused end of a page


class SummaryKey(NamedTuple):
    """Identifies a row of the table `trends`."""

    span: Span
    monitor: str
    start: int
    recipe: str


class CycleFigures(NamedTuple):
    """The figures that the trends take from one cycle."""

    monitor: str
    recipe: str
    time: int
    result: Result
    score: float | None
    sensors: tuple[str, ...] = ()
    levels: Sequence[float] = ()
    peaks: Sequence[float] = ()

    def start(self, span: Span) -> int:
        return self.time - self.time % SPANS[span].step


class LevelMeter:
    """Measures the levels and peaks of cycles.

    Stored curves do not name their sensors, so only cycles of the monitor's present design are measured.
    """

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._state = State(connection)
        self._designs: dict[str, tuple[dict[str, str], int]] = {}

    def sensors(self, monitor: str) -> dict[str, str]:
        """Returns the sensors' names, by their keys in a summary."""
        return self._design(monitor)[0]

    def measure(self, verdict: CycleVerdict, curves: bytes | None) -> CycleFigures:
        general = verdict.monitor, verdict.recipe, int(time_of(verdict)), verdict.result, verdict.score
        sensors, since = self._design(verdict.monitor)
        cycle = recording_of(curves) if number_in(verdict.id) > since else None
        if not (cycle and cycle.data and cycle.sensors == len(sensors) and cycle.is_intact):
            return CycleFigures(*general)
        by_sensor = np.ascontiguousarray(cycle.curves.values.T)
        with np.errstate(all="ignore"):
            levels = (by_sensor.sum(axis=1) / by_sensor.shape[1]).tolist()
        if not all(map(math.isfinite, levels)):
            return CycleFigures(*general)
        return CycleFigures(*general, tuple(sensors), levels, by_sensor.max(axis=1).tolist())

    def _design(self, monitor: str) -> tuple[dict[str, str], int]:
        if monitor not in self._designs:
            record = StoredMonitor(self._state, monitor).record.get()
            known = (_keys(record.design), record.design_since) if record and record.design else ({}, 0)
            self._designs[monitor] = known
        return self._designs[monitor]


def _add_to_summary(summary: Summary, cycles: Sequence[CycleFigures]) -> None:
    """Adds cycles to a summary. The outcome does not depend on how they were split into batches."""
    by_design = defaultdict(list)
    for cycle in cycles:
        summary.results[cycle.result] = summary.results.get(cycle.result, 0) + 1
        by_design[cycle.sensors].append(cycle)
    if scores := [cycle.score for cycle in cycles if cycle.score is not None]:
        summary.score = _extended(summary.score, scores)
    for sensors, alike in by_design.items():
        for tallies, figures in (
            (summary.levels, [c.levels for c in alike]),
            (summary.peaks, [c.peaks for c in alike]),
        ):
            for sensor, values in zip(sensors, zip(*figures, strict=True), strict=True):
                tallies[sensor] = _extended(tallies.get(sensor), values)


def add_cycles(connection: sqlite3.Connection, cycles: Iterable[CycleFigures]) -> Counter[Span]:
    """Adds cycles to the stored trends, and returns the bytes by which each span has grown."""
    places = defaultdict(list)
    for cycle in cycles:
        for span in SPANS:
            places[span, cycle.monitor, cycle.start(span), cycle.recipe].append(cycle)
    grown: Counter[Span] = Counter()
    for key, alike in places.items():
        place = SummaryKey(*key)
        before = stored_at(connection, place)
        summary = decode(place, before)
        _add_to_summary(summary, alike)
        after = with_checksum("trends", _key(place), msgpack.encode(summary))
        put(connection, place, after)
        grown[place.span] += len(after) - (-ROW_OVERHEAD if before is None else len(before))
    return grown


def stored_at(connection: sqlite3.Connection, place: SummaryKey) -> bytes | None:
    query = "SELECT CAST(summary AS BLOB) FROM trends WHERE (span, monitor, start, recipe) = (?, ?, ?, ?)"
    return next((stored for (stored,) in connection.execute(query, place).fetchall()), None)


def put(connection: sqlite3.Connection, place: SummaryKey, stored: bytes) -> None:
    update = "ON CONFLICT (span, monitor, start, recipe) DO UPDATE SET summary = excluded.summary"
    connection.execute(f"INSERT INTO trends VALUES (NULL, ?, ?, ?, ?, ?) {update}", (*place, stored))


def decode(place: SummaryKey, stored: bytes | None) -> Summary:
    """Returns the summary, or an empty one if it is missing or damaged."""
    try:
        return _decode_summary(without_checksum("trends", _key(place), stored))
    except (Damaged, *UNREADABLE):
        return Summary()


def _key(place: SummaryKey) -> str:
    return f"{place.span}/{place.monitor}/{place.start}/{place.recipe}"


def _extended(tally: Tally | None, values: Sequence[float]) -> Tally:
    tally = tally or Tally(0, 0.0, math.inf, -math.inf)
    total = reduce(add, values, tally.total)  # with `sum`, the rounding would depend on the batches
    return Tally(tally.count + len(values), total, min(tally.lowest, *values), max(tally.highest, *values))


def _keys(design: Design) -> dict[str, str]:
    """Returns the sensors' names by their keys. A sensor with a new scale or offset gets a new key."""
    return {
        name if scaling == (1, 0) else f"{name}\0{scaling[0]}\0{scaling[1]}": name
        for name, scaling in zip(design.sensors, design.scaling, strict=False)
    }


def notice_event(verdict: CycleVerdict) -> TrendEvent:
    return TrendEvent(verdict.time, verdict.monitor, verdict.recipe, "notice", verdict.notice, verdict.id)


def add_events(connection: sqlite3.Connection, added: Iterable[TrendEvent]) -> None:
    connection.executemany(
        "INSERT INTO marks VALUES (NULL, ?, ?, ?, ?)",
        ((each.monitor, each.time, each.recipe, msgspec.json.encode(_shortened(each))) for each in added),
    )


def marks(
    connection: sqlite3.Connection, monitor: str, recipe: str | None, since: float, until: float
) -> list[TrendEvent]:
    """Returns the latest events that are marked on the trends within this time, oldest first."""
    first, last = timestamp(since), timestamp(until)
    query = (
        "SELECT CAST(mark AS BLOB) FROM marks WHERE monitor = ?1 AND time BETWEEN ?2 AND ?3 "
        "AND (?4 IS NULL OR recipe = ?4) ORDER BY time DESC, number DESC LIMIT ?5"
    )
    with rows.one_transaction(connection):
        stored = connection.execute(query, (monitor, first, last, recipe, _MOST_SHOWN)).fetchall()
        unsummarised = rows.between(connection, read_progress(connection).summarised, newest_first=True)
        latest = list(islice(unsummarised, _MOST_UNSUMMARISED))
    found = []
    for (data,) in reversed(stored):
        with suppress(*rows.UNREADABLE):
            found.append(_decode_event(data))
    for _, verdict in reversed(latest):
        is_own = verdict.monitor == monitor and recipe in (None, verdict.recipe)
        if verdict.notice and is_own and first <= verdict.time <= last:
            found.append(_shortened(notice_event(verdict)))
    return sorted(found, key=lambda event: event.time)[-_MOST_SHOWN:]


def _shortened(event: TrendEvent) -> TrendEvent:
    if len(event.text) <= _LONGEST_TEXT:
        return event
    return msgspec.structs.replace(event, text=f"{event.text[:_LONGEST_TEXT]}...")


class ValueSpread(NamedTuple):
    """The mean and the range of one figure over the cycles of a step."""

    typical: float  # the mean
    lowest: float
    highest: float


class Point(NamedTuple):
    """The cycles of one step of a trend. A cycle's level is its mean, and its peak is its highest value."""

    start: int
    results: dict[Result, int]
    score: ValueSpread | None
    levels: dict[str, ValueSpread]
    peaks: dict[str, ValueSpread]


def trend(
    connection: sqlite3.Connection, monitor: str, recipe: str | None, span: Span, now: float
) -> list[Point]:
    """Returns the steps that had cycles, oldest first, with the sensors of the present design."""
    since, meter = now - SPANS[span].seconds - SPANS[span].step, LevelMeter(connection)
    query = (
        "SELECT start, recipe, CAST(summary AS BLOB) FROM trends WHERE span = ?1 AND monitor = ?2 "
        "AND start > ?3 AND start <= ?4 AND (?5 IS NULL OR recipe = ?5)"
    )
    with rows.one_transaction(connection):
        stored = connection.execute(query, (span, monitor, since, now, recipe)).fetchall()
        latest, sensors = _unsummarised(connection, meter, monitor), meter.sensors(monitor)
    steps: dict[int, dict[str, Summary]] = defaultdict(lambda: defaultdict(Summary))
    for start, name, summary in stored:
        steps[start][name] = decode(SummaryKey(span, monitor, start, name), summary)
    batches = defaultdict(list)
    for cycle in latest:
        if since < cycle.start(span) <= now and recipe in (None, cycle.recipe):
            batches[cycle.start(span), cycle.recipe].append(cycle)
    for (start, name), cycles in batches.items():
        _add_to_summary(steps[start][name], cycles)
    points = (
        _point(start, [step[name] for name in sorted(step)], sensors) for start, step in sorted(steps.items())
    )
    return [point for point in points if any(point.results.values())]


def _unsummarised(connection: sqlite3.Connection, meter: LevelMeter, monitor: str) -> list[CycleFigures]:
    latest = "SELECT position FROM history WHERE position > ? ORDER BY position DESC LIMIT ?"
    query = (
        "SELECT CAST(verdict AS BLOB), CAST(curves AS BLOB) FROM history "
        f"WHERE position IN ({latest}) AND monitor = ? ORDER BY position"
    )
    found = connection.execute(query, (read_progress(connection).summarised, _MOST_UNSUMMARISED, monitor))
    return [
        meter.measure(verdict, curves) for stored, curves in found if (verdict := rows.verdict_of(stored))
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


def _spreads(recipes: Iterable[dict[str, Tally]], sensors: dict[str, str]) -> dict[str, ValueSpread]:
    gathered = defaultdict(list)
    for tallies in recipes:
        for key, tally in tallies.items():
            gathered[key].append(tally)
    return {name: _spread(gathered[key]) for key, name in sensors.items() if key in gathered}


def _spread(tallies: Sequence[Tally]) -> ValueSpread:
    count, total, lowest, highest = tallies[0].count, tallies[0].total, tallies[0].lowest, tallies[0].highest
    for tally in tallies[1:]:
        count, total = count + tally.count, total + tally.total
        lowest, highest = min(lowest, tally.lowest), max(highest, tally.highest)
    return ValueSpread(total / count, lowest, highest)
