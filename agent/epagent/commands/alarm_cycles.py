"""Reads an alarm's cycles from the history, and works out whether an accept makes all of them pass."""

import sqlite3
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from itertools import chain, dropwhile, islice, takewhile
from typing import NamedTuple

from msgspec.structs import replace

from epagent import Detector
from epagent.commands.context import CommandContext
from epagent.core.detector import scoring_of
from epagent.monitor.monitor import Monitor
from epagent.monitor.verdicts import fails_a_limit
from epagent.plugin.outputs import CycleVerdict
from epagent.store import history
from epagent.store.folder import connect
from epagent.store.records import AlarmSpan, HistoryEntry, Recording, VerdictId


def cycles_of_alarm(
    connection: sqlite3.Connection, unwritten: Sequence[HistoryEntry], monitor: str, span: AlarmSpan
) -> Iterator[HistoryEntry]:
    """The alarm's bad cycles, newest first. `unwritten` are the alarmed cycles that are not yet stored."""
    ids = {entry.verdict.id for entry in unwritten}
    written = (
        history.entry_at(connection, found.position) or HistoryEntry(found.verdict, None)
        for found in history.matching(connection, history.Search(monitor, results=("alarm",), machines=False))
        if found.verdict.id not in ids
    )
    entries = dropwhile(lambda entry: entry.verdict.id != span.last, chain(unwritten, written))
    first = VerdictId.parse(span.raised_by).number
    for entry in entries:
        if VerdictId.parse(entry.verdict.id).number < first:  # its first cycles are no longer kept
            return
        yield entry
        if entry.verdict.id == span.raised_by:
            yield from islice(entries, span.earlier)  # those that went to confirm it
            return


class Remainder(NamedTuple):
    """What is left of an active alarm after an accept."""

    good_causes: set[str]  # by their verdicts' ids
    still_bad: CycleVerdict | None  # a cycle that keeps the alarm on, if there is one


class AlarmReview:
    """Judges an active alarm's cycles again, on copies of the detectors, as they will be after an accept.

    An alarm can have any number of cycles, so `begin` reads them in the background. `finish` runs in the
    pipeline's thread, and looks only at those that have come since.
    """

    def __init__(self, context: CommandContext, monitor: Monitor) -> None:
        self._context, self._monitor, self._settings = context, monitor, monitor.settings
        self._detectors = {name: each.detector for name, each in monitor.recipes.items() if each.detector}
        self._copies: dict[str, Detector] = {}
        self._accepted: Collection[str] = ()
        self._span = _active_span(monitor)
        self._unwritten = context.database.history.unwritten_alarms(monitor.name)
        self._still_bad: CycleVerdict | None = None

    def begin(self, taught: dict[str, Detector], accepted: Collection[str]) -> None:
        """Takes the detectors that have new lessons, by recipe, and the ids of the accepted verdicts."""
        self._detectors, self._accepted = self._detectors | taught, accepted
        if self._span:
            with closing(connect(self._context.stored.folder.database, "ro")) as connection:
                cycles = cycles_of_alarm(connection, self._unwritten, self._monitor.name, self._span)
                self._still_bad = self._first_bad(cycles)

    def finish(self) -> Remainder | None:
        """None if no alarm is active."""
        monitor, database, span = self._monitor, self._context.database, _active_span(self._monitor)
        if span is None:
            return None
        unwritten = database.history.unwritten_alarms(monitor.name)
        good_causes, bad_causes = set(), []
        for cause in monitor.alarm.causes:
            entry = next((entry for entry in unwritten if entry.verdict.id == cause.id), None)
            entry = entry or history.find(database.connection, monitor.name, cause.id)
            if self._is_bad(cause, entry.recording if entry else None):
                bad_causes.append(cause)
            else:
                good_causes.add(cause.id)
        if bad_causes:
            return Remainder(good_causes, bad_causes[0])
        cycles = cycles_of_alarm(database.connection, unwritten, monitor.name, span)
        if (reviewed := self._span) and reviewed.raised_by == span.raised_by:
            newer = takewhile(lambda entry: entry.verdict.id != reviewed.last, cycles)
            return Remainder(good_causes, self._first_bad(newer) or self._still_bad)
        return Remainder(good_causes, self._first_bad(cycles))

    def _first_bad(self, cycles: Iterator[HistoryEntry]) -> CycleVerdict | None:
        return next((verdict for verdict, cycle in cycles if self._is_bad(verdict, cycle)), None)

    def _is_bad(self, verdict: CycleVerdict, cycle: Recording | None) -> bool:
        """A cycle that cannot be judged again counts as bad."""
        if verdict.id in self._accepted:
            return False
        detector = self._copy_of(verdict.recipe)
        if not (cycle and cycle.is_intact and detector) or fails_a_limit(verdict):
            return True
        if self._monitor.record.predates_design(verdict):
            return True
        # The EP chart may need a run of cycles to notice their shape.
        chart, curves = scoring_of(detector).model.chart, cycle.curves
        times = chart.window if chart and verdict.deviation and verdict.deviation.check == "shape" else 1
        detector.reset()
        return any(detector.judge(curves.values, curves.duration, curves.filled).alarm for _ in range(times))

    def _copy_of(self, recipe: str) -> Detector | None:
        if recipe not in self._copies and recipe in self._detectors:
            self._copies[recipe] = Detector.from_bytes(
                self._detectors[recipe].to_bytes(),
                sensitivity=self._settings.sensitivity,
                checks_off=self._settings.checks_off,
                remember=0,
            )
        return self._copies.get(recipe)


def _active_span(monitor: Monitor) -> AlarmSpan | None:
    """A copy, as the monitor's own grows with each bad cycle."""
    span = monitor.record.alarm.latest
    return replace(span) if span and monitor.alarm.active else None
