"""Remembers the cycles that an operator has answered and that did not become lessons."""

from collections.abc import Collection

from msgspec.structs import replace

from epagent.store.keyvalue import Damaged
from epagent.store.records import Answer, RecipeRecord, StoredRecipe

KEPT = 4000  # cycles; several times what the review queue looks back on


class Answers:
    """One recipe's stored answers, which keep Review from asking about a cycle again."""

    def __init__(self, stored: StoredRecipe, record: RecipeRecord) -> None:
        self._slot, self._record = stored.answers, record

    def verdicts(self) -> set[str]:
        """The ids of the answered verdicts. An answer with lessons counts only under its own baseline."""
        in_force = (0, *self._record.versions[-1:])
        return {each for answer in self._read() if answer.version in in_force for each in answer.verdicts}

    def add(self, verdicts: Collection[str], lessons: Collection[int] = ()) -> None:
        """Stores an answer for these verdicts. Without lessons, it means that they were dismissed."""
        answers = [
            *self._read(),
            Answer([*verdicts], [*lessons], self._record.versions[-1] if lessons else 0),
        ]
        count = sum(len(answer.verdicts) for answer in answers)
        while count > KEPT:
            count -= len(answers.pop(0).verdicts)
        self._slot.put(answers)

    def withdraw(self, lessons: Collection[int]) -> None:
        """Removes each answer that made one of these lessons."""
        answers, version = self._read(), self._record.versions[-1]
        kept = [each for each in answers if each.version != version or set(each.lessons).isdisjoint(lessons)]
        if len(kept) < len(answers):
            self._slot.put(kept)

    def undismiss(self, verdicts: Collection[str]) -> int:
        """Puts dismissed verdicts back into Review, and returns how many of these had been dismissed."""
        wanted, found, kept = set(verdicts), set(), []
        for answer in self._read():
            own = set() if answer.lessons else wanted.intersection(answer.verdicts)
            found |= own
            if left := [each for each in answer.verdicts if each not in own]:
                kept.append(replace(answer, verdicts=left))
        self._slot.put(kept)
        return len(found)

    def _read(self) -> list[Answer]:
        try:
            return self._slot.get() or []
        except Damaged:  # the cycles are then asked about again, which is safe
            return []
