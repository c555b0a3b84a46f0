"""Derives a recipe's lessons from its answers, on a copy of the detector. It runs in the background."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from epagent import Detector
from epagent.config.settings import MonitorSettings
from epagent.core.checks import model
from epagent.core.checks.model import AnsweredCycle, Recorded
from epagent.core.checks.screening import MIN_CYCLES
from epagent.core.detector import REMEMBERED, teaching_of
from epagent.monitor.answers import give, in_force
from epagent.monitor.baseline import Learned, as_recorded, fit_baseline, lessons_in, would_alarm
from epagent.monitor.verdicts import broke_a_limit
from epagent.plugin.outputs import Conflict, CycleVerdict, Result
from epagent.store import history
from epagent.store.folder import connect
from epagent.store.history.answers import AnswerChanges, AnswerReader
from epagent.store.records import (
    Answer,
    Baseline,
    DerivedLessons,
    Material,
    Recording,
    VerdictId,
    cycle_mark,
    mark_in,
)
from epagent.wording import counted

_CHECKED = 20_000  # of the latest answered cycles, when the lessons change
_SEARCHED = 5000  # verdicts; older ones say little about what a lesson would do now


class Derived(NamedTuple):
    """The outcome of a derivation. `changes` record which cycles the lessons now keep."""

    learned: Learned
    detector: Detector
    changes: AnswerChanges
    warnings: Sequence[str]
    turned: int  # how many of `recent` now get the other verdict
    recent: int  # how many other recent cycles had the verdict that was corrected


def detector_settings(settings: MonitorSettings) -> str:
    """The settings on which it depends whether lessons hold."""
    return f"{settings.sensitivity} {sorted(settings.checks_off)}"


class AnswerSource(NamedTuple):
    """Lets another thread read a monitor's answers and cycles, with the changes that await a commit."""

    database: Path | None
    monitor: str
    pending: AnswerChanges
    settings: MonitorSettings
    design_since: int  # verdicts up to this number were recorded under other settings

    @contextmanager
    def reading(self) -> Iterator[AnswerReader]:
        with closing(connect(self.database, "ro")) if self.database else nullcontext() as connection:
            yield AnswerReader(connection, self.monitor, self.pending)

    def recent(
        self, answers: AnswerReader, recipe: str, results: Collection[Result], most: int = REMEMBERED
    ) -> Iterator[Recording]:
        """The recipe's latest cycles that nobody has called bad, oldest first."""
        if not (connection := answers.connection):
            return

        def is_wanted(verdict: CycleVerdict) -> bool:
            is_whole = verdict.result in results and not verdict.filled and not broke_a_limit(verdict)
            is_current = VerdictId.parse(verdict.id).number > self.design_since
            return is_whole and is_current and verdict.recipe == recipe

        own = islice(history.matching(connection, history.Search(self.monitor, machines=False)), _SEARCHED)
        latest = list(islice((found for found in own if is_wanted(found.verdict)), min(most, REMEMBERED)))
        answered = in_force(answers.of_verdicts([found.verdict.id for found in latest]))
        for position, verdict in reversed(latest):
            if verdict.id not in answered or answered[verdict.id].kind != "reject":
                cycle = history.recording_at(connection, position)
                if cycle and cycle.is_intact and cycle.sensors == len(self.settings.sensors):
                    yield cycle


class LessonUpdate:
    """Brings the lessons of one baseline into line with the recipe's answers, as `answers` reads them."""

    def __init__(self, source: AnswerSource, answers: AnswerReader, recipe: str, learned: Learned) -> None:
        self._settings, self._recipe, self._learned = source.settings, recipe, learned
        self._source, self._answers = source, answers
        self._before = learned.taught
        self._curves: dict[str, Recorded] = {each.id: each.cycle for each in self._before.taught}
        self._places = {(c.id, cycle_mark(c)): at for at, c in enumerate(learned.baseline.cycles)}
        self._warnings: list[str] = []
        self._turned = self._recent = 0

    def after_edit(self, given: Sequence[Answer], undone: Sequence[Answer]) -> Derived | None:
        """Teaches new answers, or takes some back. Returns None if they leave the lessons as they are."""
        kept = {each.id for each in self._before.taught}
        may_hold = [
            row for row in given if row.kind == "accept" and not row.teaches and row.verdict not in kept
        ]
        failing = self._failing(may_hold)
        new = [row for row in given if row.teaches or row.verdict in kept or row.verdict in failing]
        lessons = {row.lesson for row in undone if row.lesson and not row.is_withdrawn}
        if not (new or lessons or any(self._place_of(row) is not None for row in (*given, *undone))):
            return None
        detector = self._start()
        # A file that has replaced the undone one may use the same numbers.
        if lessons := lessons - {row.lesson for row in in_force(self._rows).values()}:
            self._warnings += teaching_of(detector).undo(lessons, self._earlier).warnings
        if self._learned.baseline.needs_refit:  # its accepted cycles were part of the fit
            new = self._untaught(detector)
        self._teach(detector, new)
        return self._finish(detector)

    def catch_up(
        self,
        earlier: Learned | None = None,
        spare: DerivedLessons | None = None,
        material: Material | None = None,
    ) -> Derived:
        """Makes all answers hold, whatever the lessons were derived from.

        `earlier` is the baseline that this one follows. `spare` and `material` supply further curves.
        """
        material = material or Material(())
        self._curves |= {each.id: each.cycle for each in lessons_in(spare or DerivedLessons()).taught}
        self._curves |= {answer.verdict: as_recorded(cycle) for answer, cycle in material.answered}
        if not (self._rows or self._learned.baseline.needs_refit):
            bare = Learned(self._learned.baseline)
            return Derived(bare, bare.detector(self._settings), AnswerChanges(), (), 0, 0)
        if earlier and (difference := earlier.baseline.design.difference(self._learned.baseline.design)):
            if count := earlier.lessons.count:
                note = (
                    f"This baseline cannot use {counted(count, 'earlier lesson')}, given with {difference}."
                )
                self._learned = self._learned._replace(lessons=DerivedLessons(warnings=[note]))
        elif earlier and any(row.via != "import" or row.is_kept for row in in_force(self._rows).values()):
            self._before = earlier.taught
            self._curves |= {each.id: each.cycle for each in self._before.taught}
        detector = self._start(is_new=earlier is not None)
        teaching, answered = teaching_of(detector), in_force(self._rows)
        # A replaced cycle stays for an undo, unless one file has replaced another.
        known = {
            _row_key(row)
            for row in self._rows
            if (now := answered.get(row.verdict)) and (now is row or now.via != "import")
        }
        if gone := {each.number for each in teaching.lessons.taught if _cycle_key(each) not in known}:
            teaching.undo(gone, self._earlier)
        if not self._teach(detector, self._untaught(detector), material.passed):
            teaching.answer([], self._earlier)
        return self._finish(detector)

    @cached_property
    def _rows(self) -> list[Answer]:
        return [row for row in self._answers.of_recipe(self._recipe) if not row.is_withdrawn]

    def _place_of(self, row: Answer) -> int | None:
        """The place of an answer's cycle in the baseline, if it is there."""
        return self._places.get((row.cycle, mark_in(row.verdict)))

    def _start(self, *, is_new: bool = False) -> Detector:
        """A detector with the lessons so far. If the fit has a cycle that was answered bad, it fits again."""
        baseline, before = self._learned.baseline, self._learned.lessons
        places = ((self._place_of(row), row.kind) for row in in_force(self._rows).values())
        answered = {at: kind for at, kind in places if at is not None}
        bad, left_out = {at for at, kind in answered.items() if kind == "reject"}, list[int]()
        if baseline.needs_refit or (bad and bad - Learned(baseline).reasons().keys()):
            is_enough = len(baseline.cycles) - len(bad.union(baseline.accepted)) >= MIN_CYCLES
            left_out = sorted({*baseline.accepted, *(bad if is_enough else ())})
            if not is_enough:
                self._warnings.append("Too few of the baseline's cycles are good to fit it again. Relearn.")
        refit = before.refit if left_out == before.left_out else b""
        if not refit and (left_out or baseline.needs_refit):
            cycles = [cycle for at, cycle in enumerate(baseline.cycles) if at not in left_out]
            refit = fit_baseline(self._settings, cycles, baseline.origin).detector
        lessons = replace(before, taught=b"", answered=answered, left_out=left_out, refit=refit)
        self._learned = Learned(baseline, lessons)
        detector = self._learned.detector(self._settings, REMEMBERED)
        if is_new or refit != before.refit:
            self._warnings += teaching_of(detector).carry_over(self._before, self._earlier).warnings
        else:
            teaching_of(detector).load(self._before)
        return detector

    def _untaught(self, detector: Detector) -> list[Answer]:
        kept = {_cycle_key(each) for each in teaching_of(detector).lessons.taught}
        rows = in_force(self._rows).values()
        return [row for row in rows if row.teaches and _row_key(row) not in kept]

    def _teach(self, detector: Detector, rows: Sequence[Answer], passed: Sequence[Recording] = ()) -> bool:
        """Returns whether any of them could be taught."""
        if not (cycles := list(self._cycles(rows))):
            return False
        known = {cycle.data for cycle in self._learned.baseline.cycles}
        known |= {each.cycle.values.tobytes() for each in (*cycles, *self._before.taught)}
        for cycle in passed or self._source.recent(self._answers, self._recipe, ("ok", "alarm")):
            if cycle.data not in known:
                would_alarm(detector, cycle)
        outcome = teaching_of(detector).answer(cycles, self._earlier)
        self._turned, self._recent = outcome.turned, outcome.recent
        self._warnings += outcome.warnings
        return True

    def _failing(self, rows: Sequence[Answer]) -> set[str]:
        """The ids of those of the verdicts whose cycles would alarm now."""
        if not rows:
            return set()
        detector, failing = self._learned.detector(self._settings), set()
        for each in self._cycles(rows):
            detector.reset()
            if detector.judge(each.cycle.values, each.cycle.duration).alarm:
                failing.add(each.id)
        return failing

    def _earlier(self) -> Iterator[AnsweredCycle]:
        return self._cycles(list(in_force(self._rows).values())[-_CHECKED:])

    def _cycles(self, rows: Sequence[Answer]) -> Iterator[AnsweredCycle]:
        """The answers' cycles that can be taught, and whose curves are still there."""
        can_reject, baseline = self._settings.method != "paper", self._learned.baseline
        rows = [
            r
            for r in rows
            if (r.kind == "reject" and can_reject) or (r.kind == "accept" and not r.fails_limit)
        ]
        positions = self._answers.positions([row for row in rows if row.verdict not in self._curves])
        for row in rows:
            cycle, place = self._curves.get(row.verdict), self._place_of(row)
            if cycle is None and place is not None:
                cycle = as_recorded(baseline.cycles[place])
            elif cycle is None and row.verdict in positions:
                cycle = self._from_history(row, positions[row.verdict])
            if cycle is not None and cycle.values.shape[1] == len(baseline.design.sensors):
                alarmed = row.teaches and row.result != "ok"
                is_good = row.kind == "accept"
                yield AnsweredCycle(
                    row.lesson or 0, cycle, is_good, row.cycle, row.name, id=row.verdict, alarmed=alarmed
                )

    def _from_history(self, row: Answer, position: int) -> Recorded | None:
        if not self._answers.connection or VerdictId.parse(row.verdict).number <= self._source.design_since:
            return None
        recording = history.recording_at(self._answers.connection, position)
        return as_recorded(recording) if recording and recording.is_intact else None

    def _finish(self, detector: Detector) -> Derived:
        taught, answered = teaching_of(detector).lessons, in_force(self._rows)
        conflicts = [
            Conflict(
                each.id,
                each.label,
                self._recipe,
                answered[each.id].number,
                "accept" if each.is_good else "reject",
                each.message,
            )
            for each in taught.conflicts
            if each.id in answered
        ]
        lessons = replace(
            self._learned.lessons,
            taught=model.encode(taught),
            settings=detector_settings(self._settings),
            count=len({row.lesson for row in answered.values() if row.teaches}),
            has_faults=any(not each.is_good for each in taught.in_force),
            conflicts=conflicts,
        )
        learned = Learned(self._learned.baseline, lessons)
        changes = self._kept_rows({each.id for each in taught.taught})
        return Derived(
            learned, learned.detector(self._settings), changes, self._warnings, self._turned, self._recent
        )

    def _kept_rows(self, kept: set[str]) -> AnswerChanges:
        """Marks the rows whose cycles the lessons keep. One that they let go ends with its verdict."""
        changes, let_go = AnswerChanges(), {each.id for each in self._before.taught} - kept
        released = [row for row in in_force(self._rows).values() if row.is_kept and row.verdict in let_go]
        positions = self._answers.positions(released)
        for row in released:
            is_needed = row.verdict in positions or self._place_of(row) is not None
            changes.exchange(row, replace(row, is_kept=False) if is_needed else None)
        for row in self._rows:
            if not row.is_kept and (row.verdict in kept or self._place_of(row) is not None):
                changes.exchange(row, replace(row, is_kept=True))
        return changes


def _row_key(row: Answer) -> tuple[str, int | None, bool, str | None]:
    return row.verdict, row.lesson, row.kind == "accept", row.name


def _cycle_key(cycle: AnsweredCycle) -> tuple[str, int | None, bool, str | None]:
    return cycle.id, cycle.number, cycle.is_good, cycle.name


def with_lessons(settings: MonitorSettings, baseline: Baseline, material: Material) -> Derived:
    """Teaches a baseline the answers that come with its material, for a command that stores nothing."""
    edit = give([answer for answer, _ in material.answered], (), 1, {})
    monitor, recipe = next(((answer.monitor, answer.recipe) for answer in edit.given), ("", ""))
    source = AnswerSource(None, monitor, edit.changes, settings, 0)
    with source.reading() as answers:
        return LessonUpdate(source, answers, recipe, Learned(baseline)).catch_up(material=material)


def calibrate(settings: MonitorSettings, material: Material, origin: str) -> Derived:
    return with_lessons(settings, fit_baseline(settings, material.cycles, origin), material)
