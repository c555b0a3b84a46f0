"""The file of `epagent export`. It holds only cycles, and the gateway that imports it calibrates anew."""

from typing import Annotated, Literal, Self

import msgspec
import numpy as np

from epagent.core.detector import NAME_LENGTH, REMEMBERED
from epagent.core.lessons.teaching import MOST_FAULTS
from epagent.store.records import Design, LessonNote, Marked, Material, Recording

MAX_CYCLES = 1250  # with those of lessons
# However long its numbers are, a file with so many values can be read again.
MAX_VALUES = 32_000_000
MAX_FILE_BYTES = 2**30
FaultName = Annotated[str, msgspec.Meta(max_length=NAME_LENGTH)]
LessonNumber = Annotated[int, msgspec.Meta(ge=1, le=10**9)]
_Text = Annotated[str, msgspec.Meta(max_length=4000)]


class ExportedLesson(msgspec.Struct):
    """The number and origin of the lesson that an exported cycle belongs to."""

    number: LessonNumber
    verdict: _Text = ""
    by: _Text = ""
    time: _Text = ""


class ExportedCycle(msgspec.Struct):
    """One cycle of an exported baseline. `values` has a row for each sample, with a value for each sensor."""

    id: str
    values: Annotated[list[list[float]], msgspec.Meta(min_length=1)]
    duration: float | None = None
    accepted: bool = False
    rejected: bool | msgspec.UnsetType = msgspec.UNSET
    name: FaultName | msgspec.UnsetType = msgspec.UNSET
    lesson: ExportedLesson | msgspec.UnsetType = msgspec.UNSET

    @classmethod
    def of(cls, cycle: Recording, note: LessonNote | None = None) -> Self:
        exported = cls(cycle.id, cycle.curves.values.tolist(), cycle.duration)
        if note:
            exported.lesson = ExportedLesson(note.number, note.verdict, note.by, note.time)
            if note.kind == "accept":
                exported.accepted = True
            else:
                exported.rejected, exported.name = True, note.name or msgspec.UNSET
        return exported

    def recording(self, width: int) -> Recording:
        if any(len(sample) != width for sample in self.values):
            raise ValueError(f"cycle {self.id} has a sample that is not {width} values")
        if self.duration is not None and self.duration <= 0:
            raise ValueError(f"cycle {self.id} has a duration that is not above 0")
        return Recording(self.id, width, np.array(self.values, "<f8").tobytes(), self.duration)

    def note(self, previous: int) -> LessonNote:
        """Returns this cycle's lesson. `previous` is the number of the lesson before it."""
        if self.accepted and self.rejected:
            raise ValueError(f"cycle {self.id} is both accepted and rejected")
        lesson = self.lesson or ExportedLesson(previous + 1)
        if lesson.number <= previous:
            raise ValueError(f"cycle {self.id} is lesson {lesson.number}, but follows lesson {previous}")
        kind: Literal["accept", "reject"] = "accept" if self.accepted else "reject"
        return LessonNote(
            lesson.number, kind, self.id, self.name or None, lesson.verdict, lesson.by, lesson.time
        )


class Exported(msgspec.Struct, omit_defaults=True):
    """A baseline and its lessons. `passed` are recent cycles, from which the rejected are told apart."""

    format: Literal["epagent baseline 1", "epagent baseline 2"]
    design: Design
    cycles: Annotated[list[ExportedCycle], msgspec.Meta(max_length=MAX_CYCLES)]
    passed: Annotated[list[ExportedCycle], msgspec.Meta(max_length=REMEMBERED)] = []

    @classmethod
    def of(cls, design: Design, material: Material) -> Self:
        """Raises ValueError if it would be too large to import."""
        recordings = *material.cycles, *material.passed, *(marked.cycle for marked in material.lessons)
        if (values := sum(recording.curves.values.size for recording in recordings)) > MAX_VALUES:
            raise ValueError(
                f"the baseline has {values:,} values, and export and import take at most {MAX_VALUES:,}; "
                "learn from fewer cycles, or copy the whole state with `epagent backup`"
            )
        cycles = [ExportedCycle.of(cycle) for cycle in material.cycles]
        cycles += (ExportedCycle.of(marked.cycle, marked.note) for marked in material.lessons)
        if not material.has_faults:
            return cls("epagent baseline 1", design, cycles)
        # A release that knows only "epagent baseline 1" would take the rejected cycles for good ones.
        return cls("epagent baseline 2", design, cycles, [ExportedCycle.of(c) for c in material.passed])

    def recordings(self) -> Material:
        width, cycles = len(self.design.sensors), []
        lessons: list[Marked] = []
        for cycle in self.cycles:
            if cycle.rejected and self.format == "epagent baseline 1":
                raise ValueError(f'cycle {cycle.id} is rejected, which needs the format "epagent baseline 2"')
            if cycle.name and not cycle.rejected:
                raise ValueError(f"cycle {cycle.id} has a fault's name, but is not rejected")
            if cycle.accepted or cycle.rejected:
                note = cycle.note(lessons[-1].note.number if lessons else 0)
                lessons.append(Marked(note, cycle.recording(width)))
            else:
                cycles.append(cycle.recording(width))
        if (faults := sum(marked.note.kind == "reject" for marked in lessons)) > MOST_FAULTS:
            raise ValueError(f"{faults} cycles are rejected; at most {MOST_FAULTS} can be taught")
        return Material(cycles, lessons, [cycle.recording(width) for cycle in self.passed])
