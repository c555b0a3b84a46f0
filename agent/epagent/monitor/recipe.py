"""A monitor's recipes, with their baselines, their lessons and the cycles collected for learning."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from epagent import Detector
from epagent.clock import timestamp
from epagent.config.settings import MonitorSettings
from epagent.ingest.cycles.curves import Curves
from epagent.logs import log
from epagent.monitor.answers import Answers
from epagent.monitor.baseline import Learned, cycle_in, refit
from epagent.store.keyvalue import Damaged, RecordMap, Slot
from epagent.store.records import (
    Baseline,
    Design,
    LessonNote,
    RecipeRecord,
    Recording,
    StoredLesson,
    StoredMonitor,
    StoredRecipe,
    TrendEvent,
    TrendEventKind,
)

V = TypeVar("V")

KEPT_BASELINES = 5


class TrendEventWriter:
    """Records changes of baselines and lessons, which the trend charts show."""

    def __init__(self, monitor: str = "", keep: Callable[[TrendEvent], None] | None = None) -> None:
        self._monitor, self._keep = monitor, keep

    def mark(self, recipe: str, kind: TrendEventKind, text: str = "", verdict: str = "") -> None:
        if self._keep:
            self._keep(TrendEvent(timestamp(), self._monitor, recipe, kind, text, verdict))

    def lessons(self, recipe: str, before: Sequence[LessonNote], after: Sequence[LessonNote]) -> None:
        """Records the lessons that one command added or removed, as one event."""
        known, kept = {note.number for note in before}, {note.number for note in after}
        if given := [note for note in after if note.number not in known]:
            self.mark(recipe, given[-1].kind, _in_words(given), given[-1].verdict)
        elif undone := [note for note in before if note.number not in kept]:
            self.mark(recipe, "undo", _in_words(undone), undone[-1].verdict)


def _in_words(notes: Sequence[LessonNote]) -> str:
    cycles = f"cycle {notes[0].cycle}"
    if len(notes) > 1:
        cycles = f"{len(notes)} cycles from {notes[0].cycle} to {notes[-1].cycle}"
    faults = ", ".join(sorted({note.name for note in notes if note.name}))
    return f"{faults}: {cycles}" if faults else cycles


class Versions:
    """Reads and writes a recipe's stored baselines and their lessons, by version number."""

    def __init__(self, stored: StoredRecipe, record: RecipeRecord) -> None:
        self._stored, self._record = stored, record

    def read(self, version: int) -> tuple[Learned | None, int]:
        """Returns what is intact of this version, and how many of its lessons are damaged."""
        baseline, numbers = _unless_damaged(self._stored.baseline(version)), self._lesson_numbers(version)
        lessons = [lesson for n in numbers if (lesson := _unless_damaged(self._stored.lesson(version, n)))]
        lost = max(len(numbers), self._record.lesson_counts.get(version, 0)) - len(lessons)
        given = max([self._record.lessons_given, *numbers])
        return Learned(baseline, lessons, given) if baseline else None, lost

    def store_lessons(self, version: int, lessons: Sequence[StoredLesson]) -> None:
        """Writes only the difference, as a lesson never changes."""
        before, now = self._lesson_numbers(version), {lesson.note.number: lesson for lesson in lessons}
        for number in now.keys() ^ before:
            self._stored.lesson(version, number).put(now.get(number))
        self._stored.lesson_numbers(version).put(list(now) or None)
        self._record.lesson_counts.pop(version, None)
        if now:
            self._record.lesson_counts[version] = len(now)

    def delete(self, version: int) -> None:
        self._stored.baseline(version).put(None)
        self.store_lessons(version, [])

    def _lesson_numbers(self, version: int) -> list[int]:
        return _unless_damaged(self._stored.lesson_numbers(version)) or []


def _unless_damaged(slot: Slot[V]) -> V | None:
    try:
        return slot.get()
    except Damaged:
        return None


class Recipe:
    """What a monitor has learned for one kind of part. A monitor without recipes has one, named ""."""

    def __init__(
        self,
        name: str,
        settings: MonitorSettings,
        stored: StoredRecipe,
        trend_events: TrendEventWriter | None = None,
    ) -> None:
        self._trend_events = trend_events or TrendEventWriter()
        self.name, self._settings, self._stored = name, settings, stored
        self.design = Design.of(settings)
        self.record = stored.record.get() or RecipeRecord()
        self._versions = Versions(stored, self.record)
        self.answers = Answers(stored, self.record)
        self.detector: Detector | None = None
        self.damage = ""  # what is damaged in the stored baseline, if anything
        self.mismatch = ""  # why the stored baseline cannot be used, which may be that damage
        self.notes: list[LessonNote] = []
        self._saved_trends = stored.trends.get() or b""
        if self.record.learning not in (None, self.design) or self._lacks_collected():
            self.start_learning(paused=self.record.paused)
        self._load()

    @property
    def problem(self) -> str:
        """Why the recipe can neither judge nor learn. Empty if it can."""
        if self.detector or self.record.learning:
            return ""
        return self.mismatch or self.record.failure or "there is no baseline; relearn or import one"

    @property
    def active_detector(self) -> Detector | None:
        """The detector that judges the next cycle. None while judging is paused for a relearn."""
        return None if self.record.paused else self.detector

    @property
    def has_enough(self) -> bool:
        return self.record.learning is not None and self.record.collected >= self._settings.learn

    def baseline(self) -> Baseline | None:
        learned = self.learned()
        return learned.baseline if learned else None

    def learned(self) -> Learned | None:
        """Reads the baseline in force. None if there is none, or if it is damaged, which ends judging."""
        if not self.record.versions:
            return None
        learned, lost = self._versions.read(self.record.versions[-1])
        if learned and not lost and not self.record.rebuilt:
            return learned
        if not learned:
            self._note_damage("the stored baseline")
        elif lost:
            self._note_damage("a stored lesson")
        else:
            self._note_damage("the record of its baselines")
        return None

    def is_readable(self, version: int) -> bool:
        learned, _ = self._versions.read(version)
        return learned is not None and self._loads(learned)

    def good_cycles(self) -> list[Curves]:
        """The cycles of the baseline in force and the accepted ones, without those that were set aside."""
        learned, report = self.learned(), self.detector and self.detector.report
        if not learned or not report:
            return []
        kept = [cycle for at, cycle in enumerate(learned.baseline.cycles) if at not in report.set_aside]
        kept += (cycle_in(lesson) for lesson in learned.lessons if lesson.note.kind == "accept")
        return [cycle.curves for cycle in kept]

    def start_learning(self, *, paused: bool = False) -> None:
        self.stop_learning()
        self.record.learning, self.record.paused, self.record.failure = self.design, paused, ""

    def stop_learning(self) -> None:
        self._stored.collected.clear()
        self.record.learning, self.record.paused, self.record.collected = None, False, 0

    def collect(self, cycle: Recording) -> None:
        self._stored.collected.put(self.record.collected, cycle)
        self.record.collected += 1

    def uncollect(self, cycle_id: str) -> None:
        """Removes the latest collected cycle with this id, if there is one."""
        cycles = self.collected()
        if places := [at for at, cycle in enumerate(cycles) if cycle.id == cycle_id]:
            for at, cycle in enumerate([*cycles[places[-1] + 1 :], None], places[-1]):
                self._stored.collected.put(at, cycle)
            self.record.collected -= 1

    def collected(self) -> list[Recording]:
        return [self._stored.collected[at] for at in range(self.record.collected)]

    def install(self, learned: Learned) -> None:
        record = self.record
        record.made += 1
        record.versions.append(record.made)
        record.failure, record.rebuilt = "", False
        if len(record.versions) > KEPT_BASELINES:
            self._versions.delete(record.versions.pop(0))
        self._replace(learned)
        self._trend_events.mark(self.name, "imported" if learned.baseline.origin == "imported" else "learned")

    def revise(self, learned: Learned, detector: Detector, *, refitted: bool) -> None:
        """Puts other lessons in force from the next cycle on. `detector` has them already."""
        self._trend_events.lessons(self.name, self.notes, learned.notes)
        if refitted:
            self._replace(learned)
            return
        assert self.detector
        detector.restore(*self.detector.checkpoint())
        detector.restore_trends(self.detector.trends())
        self._versions.store_lessons(self.record.versions[-1], learned.lessons)
        self.detector, self.notes, self.record.lessons_given = detector, learned.notes, learned.given

    def roll_back(self) -> None:
        self._versions.delete(self.record.versions.pop())
        self._reload()
        self._trend_events.mark(self.name, "rollback")

    def fall_back(self) -> int | None:
        """Goes back to the latest intact baseline.

        Returns how many of its lessons are lost, or None if no baseline is intact.
        """
        versions = self.record.versions
        for at in reversed(range(len(versions))):
            learned, lost = self._versions.read(versions[at])
            if learned and self._loads(learned):
                while len(versions) > at + 1:
                    self._versions.delete(versions.pop())
                self.record.rebuilt = False
                self._replace(learned)
                self._trend_events.mark(self.name, "rollback")
                return lost
        return None

    def erase(self) -> None:
        for version in self.record.versions:
            self._versions.delete(version)
        self._stored.answers.put(None)
        self._stored.trends.put(None)
        self._stored.collected.clear()
        self._stored.window.clear()
        self._stored.record.put(None)

    def save(self) -> None:
        """Writes each of the window's profiles once, and the trends only if they have changed."""
        if self.detector:
            steps, profiles = self.detector.checkpoint()
            before, now = range(*self.record.window), range(steps - len(profiles), steps)
            for step in before:
                if step not in now:
                    self._stored.window.put(step, None)
            for step, profile in zip(now, profiles, strict=True):
                if step not in before:
                    self._stored.window.put(step, profile.astype("<f8").tobytes())
            self.record.window = now.start, now.stop
            if (trends := self.detector.trends()) != self._saved_trends:
                self._stored.trends.put(trends)
                self._saved_trends = trends
        self._stored.record.put(self.record)

    def _replace(self, learned: Learned) -> None:
        version = self.record.versions[-1]
        self._versions.delete(version)
        self._stored.baseline(version).put(learned.baseline)
        self._versions.store_lessons(version, learned.lessons)
        self.record.lessons_given = max(self.record.lessons_given, learned.given)
        self._reload()

    def _reload(self) -> None:
        self._forget_window()
        self._load()

    def _forget_window(self) -> None:
        self._stored.window.clear()
        self._stored.trends.put(None)
        self.record.window, self._saved_trends = (0, 0), b""

    def _lacks_collected(self) -> bool:
        wanted = {str(at) for at in range(self.record.collected)}
        return bool(wanted) and not wanted <= set(self._stored.collected.names())

    def _loads(self, learned: Learned) -> bool:
        try:
            Detector.from_bytes(learned.baseline.detector)
        except ValueError:
            return False
        return True

    def _note_damage(self, what: str) -> None:
        self.detector, self.notes = None, []
        self.damage = self.mismatch = (
            f"{what} is damaged; use rollback, restore a backup, import a baseline, or relearn"
        )

    def _load(self) -> None:
        self.detector, self.mismatch, self.damage, self.notes = None, "", "", []
        if not (learned := self.learned()):
            return
        self.notes = learned.notes
        if difference := learned.baseline.design.difference(self.design):
            self.mismatch = f"the baseline was learned with {difference}; relearn, or change the setting back"
            return
        if learned.baseline.method != self._settings.method:
            self._refit(learned)
            return
        try:
            self.detector = learned.detector(self._settings)
        except ValueError:  # it was damaged before it got its checksum
            self._note_damage("the stored baseline")
            return
        try:
            stored = [self._stored.window[step] for step in range(*self.record.window)]
            self.detector.restore(self.record.window[1], [np.frombuffer(row, "<f8") for row in stored])
            self.detector.restore_trends(self._saved_trends)
        except (KeyError, ValueError) as error:
            log.warning("the chart starts afresh, as its window is damaged", problem=str(error))
            self._forget_window()
            self.detector = learned.detector(self._settings)

    def _refit(self, learned: Learned) -> None:
        """Fits the baseline again with the method that is now configured."""
        try:
            refitted = refit(self._settings, learned)
        except ValueError as error:
            self.mismatch = f"the baseline does not suit method {self._settings.method!r}: {error}"
        else:
            self._replace(refitted)


class Recipes(Mapping[str, Recipe]):
    """A monitor's recipes, by name."""

    def __init__(
        self,
        group: str,
        settings: MonitorSettings,
        stored: StoredMonitor,
        holds: RecordMap[bytes],
        trend_events: TrendEventWriter,
    ) -> None:
        self._group, self._settings, self._stored, self._holds = group, settings, stored, holds
        self._trend_events = trend_events
        self._known = {name: self._load(name) for name in stored.recipe_names.names()}
        self._unsaved = set(self._known.values())

    def __getitem__(self, name: str) -> Recipe:
        return self._known[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._known)

    def __len__(self) -> int:
        return len(self._known)

    @property
    def hold_reason(self) -> str:
        """Why new recipes are not learned until someone asks for it. Empty if they are."""
        return (self._holds.get(self._group) or b"").decode()

    def edit(self, name: str) -> Recipe | None:
        """Returns the recipe, and has the next `save` store it. Adds a new one, up to `max_recipes`."""
        if name not in self._known:
            if len(self._known) >= self._settings.max_recipes:
                return None
            self._known[name] = self._load(name)
            self._stored.recipe_names.put(name, b"")
        self._unsaved.add(self._known[name])
        return self._known[name]

    def for_cycle(self, name: str) -> Recipe | str:
        """The recipe that judges or learns a cycle with this name in it, or why there is none."""
        settings, is_new = self._settings, name not in self._known
        if is_new:
            if settings.recipe and not name:
                return f"the cycle names no recipe in {settings.recipe!r}"
            if settings.recipe and settings.unknown_recipe == "report":
                return f"recipe {name!r} has no baseline; relearn or import one"
            if reason := self.hold_reason:
                return reason
        recipe = self.edit(name)
        if recipe is None:
            return f"no room for recipe {name!r}: max_recipes is {settings.max_recipes}"
        if is_new:
            recipe.start_learning()
        return recipe.problem or recipe

    def forget(self, recipe: Recipe) -> None:
        recipe.erase()
        self._unsaved.discard(self._known.pop(recipe.name))
        self._stored.recipe_names.put(recipe.name, None)

    def save(self) -> None:
        for recipe in self._unsaved:
            recipe.save()
        self._unsaved.clear()

    def _load(self, name: str) -> Recipe:
        return Recipe(name, self._settings, self._stored.recipe(name), self._trend_events)
