"""Folds cycles into the summaries of the table `trends`: one for each span, monitor, step and recipe."""

import math
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add
from typing import Literal, NamedTuple

import numpy as np
from msgspec import msgpack

from epagent.plugin.outputs import CycleVerdict, Result
from epagent.store.history.rows import UNREADABLE, moment_of, number_in, recording_of
from epagent.store.records import Design, StoredMonitor, Summary, Tally
from epagent.store.seal import Damaged, seal, unseal
from epagent.store.state import State

Span = Literal["shift", "week", "month"]


class Scale(NamedTuple):
    seconds: int
    step: int


SPANS: dict[Span, Scale] = {
    "shift": Scale(8 * 3600, 120),
    "week": Scale(7 * 86400, 1800),
    "month": Scale(31 * 86400, 7200),
}
ROW_OVERHEAD = 350  # bytes of keys, indexes, and the unused end of a page

_decode = msgpack.Decoder(Summary).decode


class Place(NamedTuple):
    span: Span
    monitor: str
    start: int
    recipe: str


class Figures(NamedTuple):
    """What the trends take from one cycle."""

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


class Gauge:
    """Measures cycles. Curves do not name their sensors, so only those of the stored design are measured."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._state = State(connection)
        self._designs: dict[str, tuple[dict[str, str], int]] = {}

    def sensors(self, monitor: str) -> dict[str, str]:
        """Their names, by their keys in a summary."""
        return self._design(monitor)[0]

    def measure(self, verdict: CycleVerdict, curves: bytes | None) -> Figures:
        general = verdict.monitor, verdict.recipe, int(moment_of(verdict)), verdict.result, verdict.score
        sensors, since = self._design(verdict.monitor)
        cycle = recording_of(curves) if number_in(verdict.id) > since else None
        if not (cycle and cycle.data and cycle.sensors == len(sensors) and cycle.is_intact):
            return Figures(*general)
        try:
            by_sensor = np.ascontiguousarray(cycle.curves.values.T)
        except ValueError:  # damaged in format 1, before curves had a checksum
            return Figures(*general)
        with np.errstate(all="ignore"):
            levels = (by_sensor.sum(axis=1) / by_sensor.shape[1]).tolist()
        if not all(map(math.isfinite, levels)):
            return Figures(*general)
        return Figures(*general, tuple(sensors), levels, by_sensor.max(axis=1).tolist())

    def _design(self, monitor: str) -> tuple[dict[str, str], int]:
        if monitor not in self._designs:
            record = StoredMonitor(self._state, monitor).record.get()
            known = (_keys(record.design), record.design_since) if record and record.design else ({}, 0)
            self._designs[monitor] = known
        return self._designs[monitor]


def fold(summary: Summary, cycles: Sequence[Figures]) -> None:
    """The outcome does not depend on how the cycles were split into batches."""
    by_design = defaultdict(list)
    for cycle in cycles:
        summary.results[cycle.result] = summary.results.get(cycle.result, 0) + 1
        by_design[cycle.sensors].append(cycle)
    if scores := [cycle.score for cycle in cycles if cycle.score is not None]:
        summary.score = _extended(summary.score, scores)
    for sensors, alike in by_design.items():
        for tallies, rows in (
            (summary.levels, [c.levels for c in alike]),
            (summary.peaks, [c.peaks for c in alike]),
        ):
            for sensor, values in zip(sensors, zip(*rows, strict=True), strict=True):
                tallies[sensor] = _extended(tallies.get(sensor), values)


def add_cycles(connection: sqlite3.Connection, cycles: Iterable[Figures]) -> Counter[Span]:
    """Returns the bytes by which each span has grown."""
    places = defaultdict(list)
    for cycle in cycles:
        for span in SPANS:
            places[span, cycle.monitor, cycle.start(span), cycle.recipe].append(cycle)
    grown: Counter[Span] = Counter()
    for key, alike in places.items():
        place = Place(*key)
        before = stored_at(connection, place)
        summary = decode(place, before)
        fold(summary, alike)
        after = seal("trends", _key(place), msgpack.encode(summary))
        put(connection, place, after)
        grown[place.span] += len(after) - (-ROW_OVERHEAD if before is None else len(before))
    return grown


def stored_at(connection: sqlite3.Connection, place: Place) -> bytes | None:
    query = "SELECT CAST(summary AS BLOB) FROM trends WHERE (span, monitor, start, recipe) = (?, ?, ?, ?)"
    return next((stored for (stored,) in connection.execute(query, place).fetchall()), None)


def put(connection: sqlite3.Connection, place: Place, stored: bytes) -> None:
    update = "ON CONFLICT (span, monitor, start, recipe) DO UPDATE SET summary = excluded.summary"
    connection.execute(f"INSERT INTO trends VALUES (NULL, ?, ?, ?, ?, ?) {update}", (*place, stored))


def decode(place: Place, stored: bytes | None) -> Summary:
    """An empty one if it is missing or damaged."""
    try:
        return _decode(unseal("trends", _key(place), stored))
    except (Damaged, *UNREADABLE):
        return Summary()


def _key(place: Place) -> str:
    return f"{place.span}/{place.monitor}/{place.start}/{place.recipe}"


def _extended(tally: Tally | None, values: Sequence[float]) -> Tally:
    tally = tally or Tally(0, 0.0, math.inf, -math.inf)
    total = reduce(add, values, tally.total)  # `sum` compensates, so it would round by the batch
    return Tally(tally.count + len(values), total, min(tally.lowest, *values), max(tally.highest, *values))


def _keys(design: Design) -> dict[str, str]:
    """A sensor that is scaled anew counts as another."""
    return {
        name if scaling == (1, 0) else f"{name}\0{scaling[0]}\0{scaling[1]}": name
        for name, scaling in zip(design.sensors, design.scaling, strict=False)
    }
