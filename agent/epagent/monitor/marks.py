"""Notes what changed in how a recipe judges, for the trends."""

from collections.abc import Callable, Sequence

from epagent.clock import timestamp
from epagent.store.records import LessonNote, Mark, MarkKind


class Marker:
    def __init__(self, monitor: str = "", keep: Callable[[Mark], None] | None = None) -> None:
        self._monitor, self._keep = monitor, keep

    def mark(self, recipe: str, kind: MarkKind, text: str = "", verdict: str = "") -> None:
        if self._keep:
            self._keep(Mark(timestamp(), self._monitor, recipe, kind, text, verdict))

    def lessons(self, recipe: str, before: Sequence[LessonNote], after: Sequence[LessonNote]) -> None:
        """One mark stands for all the cycles of a command."""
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
