"""Builds the review queue: finds the cycles that await an answer, and groups similar ones.

These are the learning cycles that were set aside, which are called questions, the alarms and the near misses.
"""

import sqlite3
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from cachetools import LRUCache

from epagent import Detector
from epagent.clock import timestamp
from epagent.config.settings import MonitorSettings
from epagent.core import groups
from epagent.core.arrays import Floats
from epagent.core.checks.units import Units
from epagent.core.detector import scoring_of
from epagent.core.groups import Likeness
from epagent.monitor.baseline import as_recorded
from epagent.monitor.recipe import Recipe
from epagent.monitor.units import cycle_units
from epagent.monitor.verdicts import fails_a_limit
from epagent.plugin.outputs import CycleVerdict, Question
from epagent.store import history
from epagent.store.history import Found, answers
from epagent.store.keyvalue import State
from epagent.store.records import MAX_NAMED, Design, Recording, StoredMonitor, StoredRecipe, cycle_mark

_CACHED_REVIEWS = 16
_CACHED_DETECTORS = 2  # each is large

QUEUED = 500  # of a monitor's latest alarms, and as many near misses
_TURN_SECONDS = 0.05  # after these, other pages get the thread

Kind = Literal["question", "alarm", "limit", "near"]  # in the order of the queue
_DRAWN = 6  # of a group's cycles


class ReviewedCycle(NamedTuple):
    """How one cycle differs from the baseline, and whether it still needs an answer."""

    deviation: Floats
    is_settled: bool  # it would now get the other verdict
    units: Units


class ReviewDetector:
    """Measures cycles with a copy of the recipe's detector, so that the pipeline's is never touched."""

    def __init__(self, detector: Detector, baseline: list[Recording]) -> None:
        self._scoring = scoring_of(detector)
        self._likeness = Likeness(self._scoring, map(as_recorded, baseline))
        self.room = self._likeness.room

    def measure(self, verdict: CycleVerdict, recording: Recording, units: Units) -> ReviewedCycle:
        cycle = as_recorded(recording)
        (score,) = self._scoring.scores_alone([cycle])
        if verdict.filled:  # it was judged with other values than were stored
            is_settled = False
        elif verdict.result == "ok":
            is_settled = score > 1
        elif verdict.deviation and verdict.deviation.check == "shape":
            # The chart may have alarmed at a run of cycles, each of which passes alone.
            is_settled = score <= 1 < self._scoring.scores_alone([cycle], with_examples=False)[0]
        else:
            is_settled = score <= 1
        return ReviewedCycle(self.deviation(recording), is_settled, units)

    def deviation(self, recording: Recording) -> Floats:
        return self._likeness.deviation(as_recorded(recording)).astype(np.float32)


@dataclass
class RecipeReview:
    """What has been worked out for one recipe. It holds until the baseline, lessons or settings change."""

    key: Hashable
    since: str  # when the baseline was made; empty without one
    room: Floats | None  # see Likeness; None if there is no detector
    set_aside: dict[str, tuple[Recording, Floats]]  # by `cycle_mark`, each with its deviation
    # By the verdict's id. None stands for a cycle whose curves are gone or damaged.
    measured: dict[str, ReviewedCycle | None] = field(default_factory=dict)
    grouped: dict[tuple[str, ...], list[list[int]]] = field(default_factory=dict)


class ReviewCache:
    """Keeps the reviews and detectors of the latest recipes. Only the pages' thread may use it."""

    def __init__(self) -> None:
        self._reviews: LRUCache[tuple[str, str], RecipeReview] = LRUCache(_CACHED_REVIEWS)
        self._detectors: LRUCache[Hashable, ReviewDetector] = LRUCache(_CACHED_DETECTORS)

    def review(
        self, monitor: str, name: str, settings: MonitorSettings, stored: StoredRecipe
    ) -> RecipeReview:
        record = stored.record.get()
        state = record and (
            record.revision,
            [stored.baseline_fingerprint(each) for each in record.versions[-1:]],
        )
        judging = Design.of(settings), settings.method, settings.sensitivity, tuple(settings.checks_off)
        key = monitor, name, repr(state), judging
        review = self._reviews.get((monitor, name))
        if review is None or review.key != key:
            recipe = Recipe(name, settings, stored)
            learned, detector = recipe.learned(), self._new_detector(key, recipe)
            set_aside = {}
            if learned and detector:
                set_aside = {cycle_mark(c): (c, detector.deviation(c)) for c, _ in learned.set_aside()}
            review = self._reviews[monitor, name] = RecipeReview(
                key,
                learned.baseline.created if learned else "",
                detector.room if detector else None,
                set_aside,
            )
        return review

    def detector(
        self, review: RecipeReview, name: str, settings: MonitorSettings, stored: StoredRecipe
    ) -> ReviewDetector | None:
        """Returns the review's detector. Call it in the transaction that returned the review."""
        if review.room is None:
            return None
        cached = self._detectors.get(review.key)
        return cached or self._new_detector(review.key, Recipe(name, settings, stored))

    def _new_detector(self, key: Hashable, recipe: Recipe) -> ReviewDetector | None:
        if not (recipe.detector and (baseline := recipe.baseline())):
            return None
        self._detectors[key] = detector = ReviewDetector(recipe.detector, baseline.cycles)
        return detector


def unanswered(connection: sqlite3.Connection, monitor: str, end: int) -> dict[str, list[Found]]:
    """Returns the monitor's latest alarms and near misses that have no answer, by recipe and oldest first."""
    stored = StoredMonitor(State(connection), monitor)
    record, known = stored.record.get(), set(stored.recipe_names.names())
    searches = (
        history.Search(monitor, results=(result,), doubtful=True, machines=False)
        for result in ("alarm", "ok")
    )
    latest = [each for search in searches for each in history.page(connection, search, QUEUED, end=end).found]
    answered = answers.of_verdicts(connection, (each.verdict.id for each in latest))
    by_recipe = defaultdict(list)
    for each in sorted(latest, key=lambda each: each.position):
        verdict = each.verdict
        is_current = record and verdict.recipe in known and not record.predates_design(verdict)
        if is_current and verdict.id not in answered:
            by_recipe[verdict.recipe].append(each)
    return by_recipe


class Backlog:
    """One recipe's unanswered cycles since its baseline was made, which are measured a few at a time."""

    def __init__(
        self,
        connection: sqlite3.Connection,
        cache: ReviewCache,
        monitor: str,
        settings: MonitorSettings,
        found: list[Found],
    ) -> None:
        self.monitor, self.recipe, self.settings = monitor, found[0].verdict.recipe, settings
        stored = StoredMonitor(State(connection), monitor).recipe(self.recipe)
        self.review = review = cache.review(monitor, self.recipe, settings, stored)
        # If the clock has gone back since the baseline was made, no cycle is hidden.
        since = review.since if review.since <= timestamp() else ""
        self.found = [each for each in found if each.verdict.time >= since]
        # The history drops the oldest curves first, perhaps since they were measured.
        pruned = bisect_left(
            self.found, True, key=lambda each: history.recording_at(connection, each.position) is not None
        )
        self.measured: dict[str, ReviewedCycle | None] = {
            each.verdict.id: None for each in self.found[:pruned]
        }
        self._waiting = []
        for each in self.found[pruned:]:
            if each.verdict.id in review.measured:
                self.measured[each.verdict.id] = review.measured[each.verdict.id]
            else:
                self._waiting.append(each)
        review.measured = self.measured
        self._detector = cache.detector(review, self.recipe, settings, stored) if self._waiting else None

    @property
    def is_measured(self) -> bool:
        return not self._waiting

    def measure_some(self, connection: sqlite3.Connection) -> None:
        until = time.monotonic() + _TURN_SECONDS
        while self._waiting:
            found, measured = self._waiting.pop(), None
            if (
                self._detector
                and (cycle := history.recording_at(connection, found.position))
                and cycle.is_intact
            ):
                measured = self._detector.measure(
                    found.verdict, cycle, cycle_units(self.settings, cycle.curves)
                )
            self.measured[found.verdict.id] = measured
            if time.monotonic() > until:
                return


class Group(NamedTuple):
    """Similar cycles that an operator can answer together."""

    kind: Kind
    members: Sequence[Found]  # oldest first
    deviations: Sequence[Floats]  # empty if they could not be compared, and so cannot be taught
    sensors: Sequence[str]
    units: Units  # of the first cycle
    recordings: Mapping[str, Recording] = {}  # by id, the curves of questions, which the history may lack

    @property
    def verdicts(self) -> list[CycleVerdict]:
        return [member.verdict for member in self.members]

    @property
    def drawn(self) -> list[Found]:
        """The cycles to draw, the most typical first."""
        if not self.deviations:
            return list(self.members[-_DRAWN:])
        return [self.members[at] for at in groups.spanning(self.deviations, _DRAWN)]

    @property
    def in_words(self) -> tuple[str, str | None]:
        """What the cycles have in common, and the sensor that shows it."""
        typical = self.drawn[0].verdict
        if self.kind in ("alarm", "limit"):
            return typical.reason, typical.deviation.sensor if typical.deviation else None
        if not self.deviations:
            return "close to the limit", None
        words, sensor = groups.describe(self.deviations, self.sensors, self.units)
        # A question's own reason is more exact, and most reasons begin with the sensor's name.
        named = (name for name in self.sensors if typical.reason.startswith(f"{name} "))
        return typical.reason or words, max(named, key=len, default=sensor)


def mark_in(cycle_id: str) -> str:
    """Returns the `cycle_mark` in the id of a question or a verdict, which is the same for one cycle."""
    return cycle_id.rpartition("-")[2]


def question_groups(
    connection: sqlite3.Connection,
    cache: ReviewCache,
    monitor: str,
    settings: MonitorSettings,
    questions: Sequence[Question],
) -> list[Group]:
    """Groups the questions of one recipe. A set-aside cycle may have no verdict, so each gets a stand-in."""
    recipe = questions[0].recipe
    review = cache.review(monitor, recipe, settings, StoredMonitor(State(connection), monitor).recipe(recipe))
    members, deviations, recordings = [], [], {}
    for question in questions:
        if stored := review.set_aside.get(mark_in(question.id)):  # or the baseline has just changed
            verdict = CycleVerdict(
                question.id, monitor, question.cycle, review.since, "learning", None, question.reason, recipe
            )
            members.append(Found(0, verdict))
            recordings[question.id] = stored[0]
            deviations.append(stored[1])
    if not members or review.room is None:
        return []
    units = cycle_units(settings, recordings[members[0].verdict.id].curves)
    return [
        Group(
            "question",
            [members[at] for at in own],
            [deviations[at] for at in own],
            settings.sensors,
            units,
            recordings,
        )
        for own in _split(groups.group(deviations, review.room))
    ]


def _split(alike: Sequence[list[int]]) -> list[list[int]]:
    """Cuts groups down to as many cycles as one command can name."""
    return [group[start : start + MAX_NAMED] for group in alike for start in range(0, len(group), MAX_NAMED)]


def sort_into_groups(backlog: Backlog) -> tuple[list[Group], list[CycleVerdict]]:
    """Returns the groups, and the cycles that need no answer as they would now get the other verdict."""
    buckets: dict[tuple[Kind, str | None, str | None, bool], list[Found]] = defaultdict(list)
    deviations, settled = {}, []
    for found in backlog.found:
        verdict, measured = found.verdict, backlog.measured[found.verdict.id]
        kind: Kind = "near" if verdict.result == "ok" else "limit" if fails_a_limit(verdict) else "alarm"
        if measured and measured.is_settled and kind != "limit":
            settled.append(verdict)
            continue
        if measured:
            deviations[verdict.id] = measured.deviation
        sensor = verdict.deviation.sensor if verdict.deviation and (kind == "limit" or not measured) else None
        buckets[kind, verdict.fault, sensor, bool(measured)].append(found)
    review, sorted_groups, grouped = backlog.review, [], {}
    for (kind, *_, is_measured), bucket in buckets.items():
        places = [list(range(len(bucket)))]
        if is_measured and review.room is not None:
            ids = tuple(found.verdict.id for found in bucket)
            places = grouped[ids] = review.grouped.get(ids) or groups.group(
                [deviations[i] for i in ids], review.room
            )
        for alike in _split(places):
            members = [bucket[at] for at in alike]
            own = [deviations[member.verdict.id] for member in members if is_measured]
            first = backlog.measured[members[0].verdict.id]
            units = first.units if first else Units()
            sorted_groups.append(Group(kind, members, own, backlog.settings.sensors, units))
    review.grouped = grouped
    return sorted_groups, settled
