"""A monitor's background jobs, which fit a baseline or derive lessons, and the cycles that wait for them."""

import sqlite3
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

from msgspec.structs import replace

from epagent.config.settings import MonitorSettings
from epagent.core.checks.screening import MIN_CYCLES
from epagent.core.detector import teaching_of
from epagent.ingest.cycles.curves import Cycle
from epagent.monitor.baseline import Learned, as_recorded, fit_baseline
from epagent.monitor.lessons import AnswerSource, Derived, LessonUpdate
from epagent.store.keyvalue import RecordMap
from epagent.store.records import DerivedLessons, Design, Recording, WaitingCycle
from epagent.wording import counted


class Overtaken(Exception):
    """A reload or a restore has come before a command's job was done."""


class Job(NamedTuple):
    """Work that runs in the background. `finish` or `fail` then runs between two cycles.

    Cycles wait for a job that the monitor has started by itself, so that timing decides no verdict. It goes
    on judging during a command's job.
    """

    result: Future[Any]
    finish: Callable[[Any], None]
    fail: Callable[[BaseException], None]
    holds_cycles: bool = False

    def end(self) -> None:
        """Waits for the result, and hands it on."""
        if error := self.result.exception():
            self.fail(error)
            return
        try:
            self.finish(self.result.result())
        except sqlite3.Error:
            raise  # it is half done, so only a restart from the disk is safe
        except Exception as problem:
            self.fail(problem)


def learn(
    source: AnswerSource,
    recipe: str,
    cycles: Sequence[Recording],
    earlier: Learned | None,
    spare: DerivedLessons | None,
) -> Derived:
    """Fits a baseline to the collected cycles, and teaches it the recipe's answers."""
    good = without_taught_faults(source.settings, earlier, cycles)
    learned = Learned(fit_baseline(source.settings, good, "learned"))
    if len(good) < len(cycles):
        warning = f"Not learned: {_resembled(len(cycles) - len(good), cycles)}."
        learned = learned._replace(lessons=DerivedLessons(warnings=[warning]))
    with source.reading() as answers:
        derived = LessonUpdate(source, answers, recipe, learned).catch_up(earlier, spare)
    # No reply tells of a fault that the new baseline hides, so the status must. It shows conflicts anyway.
    lessons = derived.learned.lessons
    news = [each for each in derived.warnings if each not in {c.reason for c in lessons.conflicts}]
    lessons = replace(lessons, warnings=[*lessons.warnings, *news])
    return derived._replace(learned=derived.learned._replace(lessons=lessons))


def without_taught_faults(
    settings: MonitorSettings, earlier: Learned | None, cycles: Sequence[Recording]
) -> Sequence[Recording]:
    """The cycles that resemble none of the earlier baseline's faults. Raises ValueError if too few do."""
    if not (earlier and earlier.lessons.has_faults and earlier.baseline.design == Design.of(settings)):
        return cycles
    # All cycles together also show a fault on top of a lasting change, which one cycle alone does not.
    faults = teaching_of(earlier.detector(settings)).resembling([*map(as_recorded, cycles)])
    good = [cycle for cycle, fault in zip(cycles, faults, strict=True) if fault is None]
    if len(good) < min(len(cycles), MIN_CYCLES):
        raise ValueError(
            f"{_resembled(len(cycles) - len(good), cycles)} (if that is normal now, undo its lesson)"
        )
    return good


def _resembled(count: int, cycles: Sequence[Recording]) -> str:
    return f"{counted(count, 'cycle')} of {len(cycles)} resembled a taught fault"


def catch_up(source: AnswerSource, recipe: str, learned: Learned, spare: DerivedLessons | None) -> Derived:
    with source.reading() as answers:
        return LessonUpdate(source, answers, recipe, learned).catch_up(spare=spare)


class WaitingCycles:
    """The stored queue of cycles that wait for a baseline to be fitted."""

    def __init__(self, stored: RecordMap[WaitingCycle]) -> None:
        self._stored = stored
        numbers = sorted(map(int, stored.names()))
        self._first, self._end = (numbers[0], numbers[-1] + 1) if numbers else (0, 0)

    def __len__(self) -> int:
        return self._end - self._first

    def add(self, cycle: Cycle) -> None:
        curves = cycle.curves
        recording = Recording.of(cycle.id, curves) if curves else None
        stored = WaitingCycle(cycle.id, cycle.recipe, cycle.problem, recording, findings=cycle.findings)
        self._stored.put(self._end, stored)
        self._end += 1

    def pop(self) -> Cycle:
        """Removes and returns the oldest."""
        stored = self._stored[self._first]
        self._stored.put(self._first, None)
        self._first += 1
        curves = stored.recording.curves if stored.recording else None
        return Cycle(stored.id, stored.recipe, curves, stored.problem, stored.findings)

    def invalidate(self, problem: str) -> None:
        """Drops the curves of all waiting cycles, so that they are judged `invalid`."""
        for _ in range(len(self)):
            self.add(self.pop()._replace(curves=None, problem=problem, findings=()))
