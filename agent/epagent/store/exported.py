"""The file of `epagent export`. It holds only cycles, and the gateway that imports it calibrates anew."""

from typing import Annotated, Literal, Self

import msgspec
import numpy as np

from epagent.core.detector import NAME_LENGTH, REMEMBERED
from epagent.store.records import Answer, Design, Material, Recording, id_without_verdict

MAX_CYCLES = 2500  # with those of lessons
# However long its numbers are, a file with so many values can be read again.
MAX_VALUES = 32_000_000
MAX_FILE_BYTES = 2**30
FaultName = Annotated[str, msgspec.Meta(max_length=NAME_LENGTH)]
LessonNumber = Annotated[int, msgspec.Meta(ge=1, le=10**9)]
_Text = Annotated[str, msgspec.Meta(max_length=4000)]


class ExportedLesson(msgspec.Struct):
    """The number and origin of the lesson that an exported cycle belongs to. Cycles may share one."""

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
    def of(cls, cycle: Recording, answer: Answer | None = None) -> Self:
        exported = cls(cycle.id, cycle.curves.values.tolist(), cycle.duration)
        if answer:
            verdict = "" if answer.verdict == id_without_verdict(answer.monitor, cycle) else answer.verdict
            exported.lesson = ExportedLesson(answer.lesson or 1, verdict, answer.by, answer.time)
            if answer.kind == "accept":
                exported.accepted = True
            else:
                exported.rejected, exported.name = True, answer.name or msgspec.UNSET
        return exported

    def recording(self, width: int) -> Recording:
        if any(len(sample) != width for sample in self.values):
            raise ValueError(f"cycle {self.id} has a sample that is not {width} values")
        if self.duration is not None and self.duration <= 0:
            raise ValueError(f"cycle {self.id} has a duration that is not above 0")
        return Recording(self.id, width, np.array(self.values, "<f8").tobytes(), self.duration)

    def answer(self, monitor: str, recipe: str, cycle: Recording, previous: int) -> Answer:
        """Returns what was said about this cycle. `previous` is the number of the lesson before it."""
        if self.accepted and self.rejected:
            raise ValueError(f"cycle {self.id} is both accepted and rejected")
        lesson = self.lesson or ExportedLesson(previous + 1)
        if lesson.number < previous:
            raise ValueError(f"cycle {self.id} is lesson {lesson.number}, but follows lesson {previous}")
        return Answer(
            monitor,
            recipe,
            lesson.verdict or id_without_verdict(monitor, cycle),
            self.id,
            "",
            "accept" if self.accepted else "reject",
            (self.name or "").strip() or None,
            lesson=lesson.number,
            via="import",
            by=lesson.by,
            time=lesson.time,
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
        recordings = *material.cycles, *material.passed, *(cycle for _, cycle in material.answered)
        if (values := sum(recording.curves.values.size for recording in recordings)) > MAX_VALUES:
            raise ValueError(
                f"the baseline has {values:,} values, and export and import take at most {MAX_VALUES:,}; "
                "learn from fewer cycles, or copy the whole state with `epagent backup`"
            )
        if (count := len(material.cycles) + len(material.answered)) > MAX_CYCLES:
            raise ValueError(
                f"the baseline and its lessons have {count:,} cycles, and export and import take at most "
                f"{MAX_CYCLES:,}; copy the whole state with `epagent backup`"
            )
        cycles = [ExportedCycle.of(cycle) for cycle in material.cycles]
        cycles += (ExportedCycle.of(cycle, answer) for answer, cycle in material.answered)
        if not material.has_faults:
            return cls("epagent baseline 1", design, cycles)
        # A release that knows only "epagent baseline 1" would take the rejected cycles for good ones.
        return cls("epagent baseline 2", design, cycles, [ExportedCycle.of(c) for c in material.passed])

    def material(self, monitor: str, recipe: str) -> Material:
        """Raises ValueError if the file contradicts itself."""
        width, cycles, previous = len(self.design.sensors), [], 0
        answered: list[tuple[Answer, Recording]] = []
        for cycle in self.cycles:
            if cycle.rejected and self.format == "epagent baseline 1":
                raise ValueError(f'cycle {cycle.id} is rejected, which needs the format "epagent baseline 2"')
            if cycle.name and not cycle.rejected:
                raise ValueError(f"cycle {cycle.id} has a fault's name, but is not rejected")
            if cycle.accepted or cycle.rejected:
                recording = cycle.recording(width)
                answered.append((cycle.answer(monitor, recipe, recording, previous), recording))
                previous = answered[-1][0].lesson or 0
            else:
                cycles.append(cycle.recording(width))
        return Material(cycles, answered, [cycle.recording(width) for cycle in self.passed])
