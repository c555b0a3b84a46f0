"""A baseline together with its lessons. They are stored apart, so that a lesson writes only itself."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from epagent import Detector
from epagent.config.settings import MonitorSettings
from epagent.core.checks import model
from epagent.core.checks.model import Lessons, Recorded, Taught
from epagent.core.detector import give_lessons
from epagent.ingest.cycles.curves import Curves
from epagent.store.records import Baseline, LessonNote, Marked, Material, Recording, StoredLesson


class Learned(NamedTuple):
    baseline: Baseline
    lessons: Sequence[StoredLesson]
    given: int  # the highest number that a lesson has had
    warnings: Sequence[str] = ()  # from teaching the lessons just now

    @property
    def notes(self) -> list[LessonNote]:
        return [marked.note for marked in self._built_in()] + [lesson.note for lesson in self.lessons]

    @property
    def faults(self) -> list[StoredLesson]:
        return [lesson for lesson in self.lessons if lesson.note.kind == "reject"]

    @property
    def needs_refit(self) -> bool:
        """Whether it is from format 1, which judges as it did but can take no lesson."""
        lacks_traits = self.baseline.method == "full" and model.decode(self.baseline.detector).traits is None
        return lacks_traits or bool(self._built_in())

    def detector(self, settings: MonitorSettings, remember: int = 0) -> Detector:
        detector = Detector.from_bytes(
            self.baseline.detector,
            sensitivity=settings.sensitivity,
            checks_off=settings.checks_off,
            remember=remember,
        )
        if self.given:
            give_lessons(detector, Lessons(tuple(map(taught_in, self.lessons)), self.given))
        return detector

    def material(self) -> Material:
        """What it can be made from again."""
        marked = [Marked(lesson.note, cycle_in(lesson), lesson.request) for lesson in self.lessons]
        return Material([c for c in self.baseline.cycles if not c.accepted], self._built_in() + marked)

    def _built_in(self) -> list[Marked]:
        """Format 1 fitted accepted cycles into the baseline."""
        accepted = (cycle for cycle in self.baseline.cycles if cycle.accepted)
        return [Marked(LessonNote(n, "accept", cycle.id), cycle) for n, cycle in enumerate(accepted, 1)]


def stored_lesson(taught: Taught, note: LessonNote, request: int = 0) -> StoredLesson:
    data = model.encode(taught)
    return StoredLesson(msgspec.structs.replace(note, number=taught.number, name=taught.name), request, data)


def taught_in(lesson: StoredLesson) -> Taught:
    return model.decode_taught(lesson.taught)


def as_recorded(cycle: Recording) -> Recorded:
    values = cycle.curves.values
    return Recorded(values, cycle.duration or len(values))


def cycle_in(lesson: StoredLesson) -> Recording:
    cycle = taught_in(lesson).cycle
    return Recording.of(lesson.note.cycle, Curves(cycle.values, cycle.duration))
