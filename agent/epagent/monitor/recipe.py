"""One recipe of one monitor: its baseline and lessons, earlier ones, and the cycles for the next."""

from collections.abc import Sequence

import numpy as np

from epagent import Detector
from epagent.config.settings import MonitorSettings
from epagent.core.arrays import Floats
from epagent.monitor.baseline import refit
from epagent.monitor.learned import Learned
from epagent.store.records import (
    Baseline,
    Design,
    LessonNote,
    RecipeRecord,
    Recording,
    StoredLesson,
    StoredRecipe,
)

KEPT_BASELINES = 5


class Recipe:
    def __init__(self, name: str, settings: MonitorSettings, stored: StoredRecipe) -> None:
        self.name, self._settings, self._stored = name, settings, stored
        self.design = Design.of(settings)
        self.record = stored.record.get() or RecipeRecord()
        self.detector: Detector | None = None
        self.mismatch = ""
        self.notes: list[LessonNote] = []
        self._saved_trends = stored.trends.get() or b""
        if self.record.learning not in (None, self.design):
            self.start_learning(paused=self.record.paused)
        self._load()

    @property
    def problem(self) -> str:
        """Why it can neither judge nor learn, if so."""
        if self.detector or self.record.learning:
            return ""
        return self.mismatch or self.record.failure or "there is no baseline; relearn or import one"

    @property
    def active_detector(self) -> Detector | None:
        """The one that judges the next cycle."""
        return None if self.record.paused else self.detector

    @property
    def has_enough(self) -> bool:
        return self.record.learning is not None and self.record.collected >= self._settings.learn

    def baseline(self) -> Baseline | None:
        if not self.record.versions:
            return None
        return self._stored.baseline(self.record.versions[-1]).get()

    def learned(self) -> Learned | None:
        if not (baseline := self.baseline()):
            return None
        version = self.record.versions[-1]
        stored = (self._stored.lesson(version, n).get() for n in self._lesson_numbers(version))
        return Learned(baseline, [lesson for lesson in stored if lesson], self.record.lessons_given)

    def good_curves(self) -> list[Floats]:
        """The cycles of the baseline in force and the accepted ones, without those that were set aside."""
        learned, report = self.learned(), self.detector and self.detector.report
        if not learned or not report:
            return []
        material = learned.material()
        kept = [cycle for at, cycle in enumerate(material.cycles) if at not in report.set_aside]
        kept += (marked.cycle for marked in material.lessons if marked.note.kind == "accept")
        return [cycle.curves.values for cycle in kept]

    def start_learning(self, *, paused: bool = False) -> None:
        self.stop_learning()
        self.record.learning, self.record.paused, self.record.failure = self.design, paused, ""

    def stop_learning(self) -> None:
        self._stored.collected.clear()
        self.record.learning, self.record.paused, self.record.collected = None, False, 0

    def collect(self, cycle: Recording) -> None:
        self._stored.collected.put(self.record.collected, cycle)
        self.record.collected += 1

    def collected(self) -> list[Recording]:
        return [self._stored.collected[at] for at in range(self.record.collected)]

    def install(self, learned: Learned) -> None:
        record = self.record
        record.made += 1
        record.versions.append(record.made)
        record.failure = ""
        if len(record.versions) > KEPT_BASELINES:
            self._delete(record.versions.pop(0))
        self._replace(learned)

    def revise(self, learned: Learned, detector: Detector, *, refitted: bool) -> None:
        """Puts other lessons in force from the next cycle on. `detector` has them already."""
        if refitted:
            self._replace(learned)
            return
        assert self.detector
        detector.restore(*self.detector.checkpoint())
        detector.restore_trends(self.detector.trends())
        self._store_lessons(self.record.versions[-1], learned.lessons)
        self.detector, self.notes, self.record.lessons_given = detector, learned.notes, learned.given

    def roll_back(self) -> None:
        self._delete(self.record.versions.pop())
        self._start_afresh()

    def erase(self) -> None:
        for version in self.record.versions:
            self._delete(version)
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

    def _lesson_numbers(self, version: int) -> list[int]:
        return self._stored.lesson_numbers(version).get() or []

    def _store_lessons(self, version: int, lessons: Sequence[StoredLesson]) -> None:
        """Writes only the difference, as a lesson never changes."""
        before, now = self._lesson_numbers(version), {lesson.note.number: lesson for lesson in lessons}
        for number in now.keys() ^ before:
            self._stored.lesson(version, number).put(now.get(number))
        self._stored.lesson_numbers(version).put(list(now) or None)

    def _delete(self, version: int) -> None:
        self._stored.baseline(version).put(None)
        self._store_lessons(version, [])

    def _replace(self, learned: Learned) -> None:
        version = self.record.versions[-1]
        self._delete(version)
        self._stored.baseline(version).put(learned.baseline)
        self._store_lessons(version, learned.lessons)
        self.record.lessons_given = max(self.record.lessons_given, learned.given)
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._stored.window.clear()
        self._stored.trends.put(None)
        self.record.window, self._saved_trends = (0, 0), b""
        self._load()

    def _load(self) -> None:
        learned = self.learned()
        self.detector, self.mismatch, self.notes = None, "", learned.notes if learned else []
        if learned is None:
            return
        if difference := learned.baseline.design.difference(self.design):
            self.mismatch = f"the baseline was learned with {difference}; relearn, or restore the setting"
            return
        if learned.baseline.method != self._settings.method:
            self._refit(learned)
            return
        self.detector = learned.detector(self._settings)
        stored = (self._stored.window[step] for step in range(*self.record.window))
        self.detector.restore(self.record.window[1], [np.frombuffer(row, "<f8") for row in stored])
        self.detector.restore_trends(self._saved_trends)

    def _refit(self, learned: Learned) -> None:
        """Under the method that is now configured."""
        try:
            refitted = refit(self._settings, learned)
        except ValueError as error:
            self.mismatch = f"the baseline does not suit method {self._settings.method!r}: {error}"
        else:
            self._replace(refitted)
