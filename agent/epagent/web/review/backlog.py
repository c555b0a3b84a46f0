"""Finds a monitor's alarms and near misses that nobody has answered for."""

import sqlite3
import time
from bisect import bisect_left
from collections import defaultdict

from epagent.clock import timestamp
from epagent.config.settings import MonitorSettings
from epagent.monitor.answers import Answers
from epagent.store import history
from epagent.store.history import Found
from epagent.store.records import RecipeRecord, Recording, StoredMonitor
from epagent.store.state import State
from epagent.web.review.sheets import Measured, Sheets

QUEUED = 500  # of a monitor's latest alarms, and as many near misses
_TURN = 0.05  # seconds, after which other pages get the thread


def unanswered(connection: sqlite3.Connection, monitor: str, end: int) -> dict[str, list[Found]]:
    """By recipe, oldest first."""
    stored = StoredMonitor(State(connection), monitor)
    record, known = stored.record.get(), set(stored.recipe_names.names())
    searches = (
        history.Search(monitor, results=(result,), doubtful=True, machines=False)
        for result in ("alarm", "ok")
    )
    latest = [
        each for search in searches for each in history.search(connection, search, QUEUED, end=end).found
    ]
    answered = {}
    for name in known & {each.verdict.recipe for each in latest}:
        recipe = stored.recipe(name)
        answered[name] = Answers(recipe, recipe.record.get() or RecipeRecord()).verdicts()
    by_recipe = defaultdict(list)
    for each in sorted(latest, key=lambda each: each.position):
        verdict = each.verdict
        is_current = record and verdict.recipe in known and not record.predates_design(verdict)
        if is_current and verdict.id not in answered[verdict.recipe]:
            by_recipe[verdict.recipe].append(each)
    return by_recipe


class Backlog:
    """One recipe's share of them, since its baseline was made and without those that are lessons."""

    def __init__(
        self,
        connection: sqlite3.Connection,
        sheets: Sheets,
        monitor: str,
        settings: MonitorSettings,
        found: list[Found],
    ) -> None:
        self.monitor, self.recipe, self.settings = monitor, found[0].verdict.recipe, settings
        stored = StoredMonitor(State(connection), monitor).recipe(self.recipe)
        self.sheet = sheet = sheets.sheet(monitor, self.recipe, settings, stored)
        since = sheet.since if sheet.since <= timestamp() else ""  # a clock that went back must hide nothing
        self.found = [
            each for each in found if each.verdict.time >= since and each.verdict.id not in sheet.taught
        ]
        # The history drops the oldest curves first, perhaps since they were measured.
        pruned = bisect_left(self.found, True, key=lambda each: _curves(connection, each) is not None)
        self.measured: dict[str, Measured | None] = {each.verdict.id: None for each in self.found[:pruned]}
        self._waiting = []
        for each in self.found[pruned:]:
            if each.verdict.id in sheet.measured:
                self.measured[each.verdict.id] = sheet.measured[each.verdict.id]
            else:
                self._waiting.append(each)
        sheet.measured = self.measured
        self._gauge = sheets.gauge(sheet, self.recipe, settings, stored) if self._waiting else None

    @property
    def is_measured(self) -> bool:
        return not self._waiting

    def measure_some(self, connection: sqlite3.Connection) -> None:
        until = time.monotonic() + _TURN
        while self._waiting:
            found, measured = self._waiting.pop(), None
            if self._gauge and (cycle := _curves(connection, found)) and cycle.is_intact:
                measured = self._gauge.measure(found.verdict, cycle)
            self.measured[found.verdict.id] = measured
            if time.monotonic() > until:
                return


def _curves(connection: sqlite3.Connection, found: Found) -> Recording | None:
    entry = history.entry_at(connection, found.position)
    return entry.recording if entry else None
