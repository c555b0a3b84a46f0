"""A monitor's recipes, with their baselines, their lessons and the cycles collected for learning."""

from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from epagent import Detector
from epagent.clock import timestamp
from epagent.config.settings import MonitorSettings
from epagent.ingest.cycles.curves import Curves
from epagent.logs import log
from epagent.monitor.baseline import Learned, fit_baseline
from epagent.monitor.lessons import detector_settings
from epagent.plugin.outputs import Conflict, Question
from epagent.store.keyvalue import Damaged, RecordMap, Slot
from epagent.store.records import (
    Baseline,
    DerivedLessons,
    Design,
    RecipeRecord,
    Recording,
    StoredMonitor,
    StoredRecipe,
    TrendEvent,
    TrendEventKind,
    id_without_verdict,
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


class Versions:
    """Reads and writes a recipe's stored baselines and their lessons, by version number."""

    def __init__(self, stored: StoredRecipe, record: RecipeRecord) -> None:
        self._stored, self._record = stored, record

    def read(self, version: int) -> tuple[Learned | None, bool]:
        """Returns this version if its baseline is intact, and whether its lessons are lost."""
        baseline = _unless_damaged(self._stored.baseline(version))
        lessons = _unless_damaged(self._stored.lessons(version))
        is_lost = lessons is None and version in self._record.with_lessons
        return Learned(baseline, lessons or DerivedLessons()) if baseline else None, is_lost

    def store_lessons(self, version: int, lessons: DerivedLessons) -> None:
        is_needed = lessons != DerivedLessons()
        self._stored.lessons(version).put(lessons if is_needed else None)
        others = [each for each in self._record.with_lessons if each != version]
        self._record.with_lessons = [*others, version] if is_needed else others

    def delete(self, version: int) -> None:
        self._stored.baseline(version).put(None)
        self.store_lessons(version, DerivedLessons())
        self._record.first_answers.pop(version, None)
        self._record.imports.pop(version, None)


def _fit_of(learned: Learned) -> list[int] | None:
    """Tells the fits of one baseline apart."""
    return learned.lessons.left_out if learned.lessons.refit else None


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
        self.design, self._detector_settings = Design.of(settings), detector_settings(settings)
        self.record = stored.record.get() or RecipeRecord()
        self._versions = Versions(stored, self.record)
        self.detector: Detector | None = None
        self.damage = ""  # what is damaged in the stored baseline, if anything
        self.mismatch = ""  # why the stored baseline cannot be used, which may be that damage
        self.lessons = DerivedLessons()  # without the large fields, and with the baseline's warnings
        self.questions: list[Question] = []
        self.doubt = ""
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
    def conflicts(self) -> list[Conflict]:
        return self.lessons.conflicts

    @property
    def is_stale(self) -> bool:
        """Whether the lessons must be derived again, as the answers or the settings are not theirs."""
        return self.detector is not None and (
            self.lessons.answers_revision != self.record.answers_revision
            or self.lessons.settings not in ("", self._detector_settings)
        )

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
            self._note_damage("the record of its lessons")
        else:
            self._note_damage("the record of its baselines")
        return None

    def spare_lessons(self) -> DerivedLessons | None:
        return _unless_damaged(self._stored.spare_lessons)

    def is_readable(self, version: int) -> bool:
        learned, _ = self._versions.read(version)
        return learned is not None and self._loads(learned)

    def good_cycles(self) -> list[Curves]:
        """The cycles of the baseline in force and the accepted ones, without those that were set aside."""
        learned, report = self.learned(), self.detector and self.detector.report
        if not learned or not report:
            return []
        unused = {*learned.reasons(report), *learned.lessons.left_out}
        kept = [cycle.curves for at, cycle in enumerate(learned.baseline.cycles) if at not in unused]
        accepted = (each.cycle for each in learned.taught.in_force if each.is_good)
        return [*kept, *(Curves(cycle.values, cycle.duration) for cycle in accepted)]

    def start_learning(self, *, paused: bool = False) -> None:
        self.stop_learning()
        self.record.learning, self.record.paused, self.record.failure = self.design, paused, ""

    def stop_learning(self) -> None:
        self._stored.collected.clear()
        self.record.learning, self.record.paused, self.record.collected = None, False, 0
        self.record.skipped = {}

    def collect(self, cycle: Recording) -> None:
        self._stored.collected.put(self.record.collected, cycle)
        self.record.collected += 1

    def count_skipped(self, reason: str, count: int = 1) -> None:
        if count:
            self.record.skipped[reason] = self.record.skipped.get(reason, 0) + count

    def uncollect(self, is_unwanted: Callable[[Recording], bool], most: int | None = None) -> int:
        """Removes collected cycles, or the latest `most` of them. Returns how many."""
        cycles = self.collected()
        places = [at for at, cycle in enumerate(cycles) if is_unwanted(cycle)][-most if most else 0 :]
        if places:
            kept: list[Recording | None] = [cycle for at, cycle in enumerate(cycles) if at not in places]
            for at, cycle in enumerate([*kept[places[0] :], *[None] * len(places)], places[0]):
                self._stored.collected.put(at, cycle)
            self.record.collected = len(kept)
        return len(places)

    def collected(self) -> list[Recording]:
        return [self._stored.collected[at] for at in range(self.record.collected)]

    def install(self, learned: Learned, first_answer: int = 0) -> None:
        """Puts a new baseline in force. `first_answer` is the number that the next answer will get."""
        record = self.record
        record.made += 1
        record.versions.append(record.made)
        record.failure, record.rebuilt, record.first_answers[record.made] = "", False, first_answer
        if len(record.versions) > KEPT_BASELINES:
            self._versions.delete(record.versions.pop(0))
        self._stored.baseline(record.made).put(learned.baseline)
        self._store_lessons(learned.lessons)
        self._reload()
        self.mark("imported" if learned.baseline.origin == "imported" else "learned")

    def revise(self, learned: Learned, detector: Detector) -> None:
        """Puts other lessons in force from the next cycle on. `detector` has them already."""
        assert self.detector
        lessons = self._store_lessons(learned.lessons)
        if self._fit == _fit_of(learned):
            detector.restore(*self.detector.checkpoint())
            detector.restore_trends(self.detector.trends())
        else:
            self._forget_window()
        self._use(learned._replace(lessons=lessons), detector)

    def mark(self, kind: TrendEventKind, text: str = "", verdict: str = "") -> None:
        self._trend_events.mark(self.name, kind, text, verdict)

    def intact_version(self) -> int | None:
        """The latest version whose baseline can be used."""
        return next(filter(self.is_readable, reversed(self.record.versions)), None)

    def roll_back(self, version: int, *, has_new_answers: bool) -> None:
        """Deletes the later baselines. If the lessons lack answers, the monitor then derives them again."""
        record, (present, _) = self.record, self._versions.read(self.record.versions[-1])
        while record.versions[-1] != version:
            self._versions.delete(record.versions.pop())
        earlier, is_lost = self._versions.read(version)
        if is_lost:
            self._versions.store_lessons(version, DerivedLessons())
        record.answers_revision += has_new_answers or is_lost or record.rebuilt
        is_same_design = present and earlier and present.baseline.design == earlier.baseline.design
        if present and present.lessons.taught and is_same_design:
            self._stored.spare_lessons.put(present.lessons)
        record.rebuilt = False
        self._reload()
        if self.detector and not self.is_stale:
            self._stored.spare_lessons.put(None)
        self.mark("rollback")

    def give_up(self, problem: str) -> None:
        """Ends judging until the recipe is loaded again."""
        self.detector, self.mismatch = None, problem

    def erase(self) -> None:
        for version in self.record.versions:
            self._versions.delete(version)
        self._stored.spare_lessons.put(None)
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

    def _store_lessons(self, lessons: DerivedLessons) -> DerivedLessons:
        lessons = replace(lessons, answers_revision=self.record.answers_revision)
        self._versions.store_lessons(self.record.versions[-1], lessons)
        self._stored.spare_lessons.put(None)
        return lessons

    def _use(self, learned: Learned, detector: Detector) -> None:
        self.detector, self.doubt = detector, learned.doubt(detector.report)
        self.lessons = replace(
            learned.lessons, taught=b"", refit=b"", warnings=learned.warnings(detector.report)
        )
        self._fit = _fit_of(learned)
        self.questions = [
            Question(id_without_verdict(self._stored.monitor, cycle), cycle.id, self.name, reason)
            for cycle, reason in learned.questions(detector.report)
        ]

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
        self.detector, self.lessons, self.questions, self.doubt = None, DerivedLessons(), [], ""
        self.damage = self.mismatch = (
            f"{what} is damaged; use rollback, restore a backup, import a baseline, or relearn"
        )

    def _load(self) -> None:
        self.detector, self.mismatch, self.damage = None, "", ""
        self.lessons, self.questions, self.doubt = DerivedLessons(), [], ""
        if not (learned := self.learned()):
            return
        if difference := learned.baseline.design.difference(self.design):
            self.mismatch = f"the baseline was learned with {difference}; relearn, or change the setting back"
            return
        if learned.baseline.method != self._settings.method:
            self._refit(learned)
            return
        try:
            self._use(learned, detector := learned.detector(self._settings))
        except ValueError:  # it was damaged before it got its checksum
            self._note_damage("the stored baseline")
            return
        try:
            stored = [self._stored.window[step] for step in range(*self.record.window)]
            detector.restore(self.record.window[1], [np.frombuffer(row, "<f8") for row in stored])
            detector.restore_trends(self._saved_trends)
        except (KeyError, ValueError) as error:
            log.warning("the chart starts afresh, as its window is damaged", problem=str(error))
            self._forget_window()
            self.detector = learned.detector(self._settings)

    def _refit(self, learned: Learned) -> None:
        """Fits the baseline again with the method that is now configured. The monitor then teaches it."""
        old, version = learned.baseline, self.record.versions[-1]
        try:
            if learned.lessons.has_faults and self._settings.method == "paper":
                raise ValueError("the EP chart alone cannot be taught a fault")
            cycles = [cycle for at, cycle in enumerate(old.cycles) if at not in old.accepted]
            baseline = replace(fit_baseline(self._settings, cycles, old.origin), created=old.created)
        except ValueError as error:
            self.mismatch = f"the baseline does not suit method {self._settings.method!r}: {error}"
            return
        self._stored.baseline(version).put(baseline)
        self._versions.store_lessons(version, DerivedLessons())
        if learned.lessons.taught:
            self._stored.spare_lessons.put(learned.lessons)
        self.record.answers_revision += learned.lessons != DerivedLessons()
        self._reload()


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
