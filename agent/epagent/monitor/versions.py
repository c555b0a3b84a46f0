"""The stored baselines of one recipe, each with its lessons."""

from collections.abc import Sequence
from typing import TypeVar

from epagent.monitor.learned import Learned
from epagent.store.records import RecipeRecord, StoredLesson, StoredRecipe
from epagent.store.seal import Damaged
from epagent.store.shelf import Slot

V = TypeVar("V")


class Versions:
    def __init__(self, stored: StoredRecipe, record: RecipeRecord) -> None:
        self._stored, self._record = stored, record

    def read(self, version: int) -> tuple[Learned | None, int]:
        """What is intact of it, and how many of its lessons are not."""
        baseline, numbers = _intact(self._stored.baseline(version)), self._lesson_numbers(version)
        lessons = [lesson for n in numbers if (lesson := _intact(self._stored.lesson(version, n)))]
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
        return _intact(self._stored.lesson_numbers(version)) or []


def _intact(slot: Slot[V]) -> V | None:
    try:
        return slot.get()
    except Damaged:
        return None
