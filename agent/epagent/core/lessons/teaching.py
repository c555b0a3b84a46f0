"""Changes a detector's lessons as answers are given and undone, and tells the operator what that did."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from epagent.core.arrays import Floats
from epagent.core.checks.model import AnsweredCycle, BrokenAnswer, Lessons, Recorded
from epagent.core.checks.scoring import Scoring
from epagent.core.lessons.cases import Trials, rows_equal_to
from epagent.core.lessons.conflicts import conflict
from epagent.core.lessons.derivation import Derivation, Earlier, with_examples_and_rules
from epagent.core.lessons.faults import Faults, checksum
from epagent.core.lessons.relearning import lost_faults, resembled_faults
from epagent.wording import counted

_ALARM_BYTES, _LARGEST_ALARM = 25 * 2**20, 2**19  # bytes for the curves of all recent alarms, and of one
_MOST_LISTED = 3  # conflicts in the warnings


class Lesson(msgspec.Struct, frozen=True):
    """One thing that a detector was taught. `kind` is "accept" or "reject", and `name` names a fault.

    `warnings` are for the operator. Only a lesson that has just been given has `turned` and `recent`: of
    `recent` cycles that had the opposite verdict, it would have changed that of `turned`.
    """

    number: int
    kind: str
    label: str = ""
    name: str | None = None
    turned: int = 0
    recent: int = 0
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, taught: AnsweredCycle) -> "Lesson":
        return cls(taught.number, "accept" if taught.is_good else "reject", taught.label, taught.name)


class Outcome(NamedTuple):
    """What a change to the lessons did. Of `recent` cycles with the opposite verdict, `turned` change."""

    conflicts: list[BrokenAnswer]  # the new ones
    warnings: list[str]
    turned: int = 0
    recent: int = 0


class Teaching:
    """Holds a detector's lessons, and keeps its kernel up to date with them.

    The caller stores the answers. Its `earlier` gives their cycles, as far as it still has them, and is
    called only if the examples or rules may have changed.
    """

    def __init__(self, scoring: Scoring, remember: int) -> None:
        self._scoring, self._trials = scoring, Trials(scoring)
        self._alarmed: deque[Recorded] = deque(maxlen=remember)
        self.load(scoring.model.lessons)

    def load(self, lessons: Lessons) -> None:
        """Puts lessons in force that were derived for this baseline."""
        if lessons.examples is None:
            lessons = with_examples_and_rules(lessons)
        self.lessons, self.faults = lessons, Faults(self._scoring, lessons)
        self._scoring.set_rules(self.faults.rows)
        self._trials.use_examples(lessons.taught[at] for at in lessons.examples or ())
        self._trials.forget_all_but(lessons.taught)

    def note_alarm(self, cycle: Floats, duration: float) -> None:
        if self._alarmed.maxlen and cycle.nbytes <= _LARGEST_ALARM:
            self._alarmed.append(Recorded(cycle.copy(), duration))
            while len(self._alarmed) * cycle.nbytes > _ALARM_BYTES:
                self._alarmed.popleft()

    def forget_alarms(self) -> None:
        self._alarmed.clear()

    def has_alarmed(self, cycle: Recorded) -> bool:
        """Whether a cycle has alarmed lately, or a run of such cycles would."""
        is_recent = any(_is_same(cycle, other) for other in self._alarmed)
        return is_recent or self._scoring.scores_alone([cycle], shape="repeated")[0] > 1

    def answer(self, cycles: Sequence[AnsweredCycle], earlier: Earlier = tuple) -> Outcome:
        """Teaches the cycles of one or several answers. With none, derives the lessons again."""
        bads, before = [each for each in cycles if not each.is_good], self.lessons
        if bads and self._scoring.model.reference is None:
            raise ValueError('method "paper" is the EP chart alone, and cannot be taught a fault')
        rows = self.faults.rows
        conflicts, warnings = self._change(lambda: Derivation(self._trials, before, earlier).add(cycles))[:2]
        warnings[:0] = _reversals(before, self.lessons)
        turned = recent = 0
        if len(bads) < len(cycles):
            warnings += self._warn_of_lost_faults(before)
        if cycles and not bads:
            turned, recent = self._turned_alarms(cycles)
        elif bads and len(bads) == len(cycles):
            turned, recent = self._turned_passes(bads, rows)
            if turned:
                warnings.append(
                    f"With this lesson, {turned} of the last {recent} cycles that passed would have "
                    "alarmed. If those were good, undo the lesson."
                )
        if faint := len(self._faint(bads)):
            which = (
                "This cycle looks"
                if len(cycles) == 1
                else f"{counted(faint, 'bad cycle')} look{'s' * (faint == 1)}"
            )
            warnings.append(
                f"{which} almost the same as the good cycles, so most similar cycles will still pass."
            )
        return Outcome(conflicts, warnings, turned, recent)

    def undo(self, numbers: Collection[int], earlier: Earlier = tuple) -> Outcome:
        """Takes these answers back. `earlier` must not give their cycles."""
        return self._change(lambda: Derivation(self._trials, self.lessons, earlier).remove(numbers))

    def carry_over(self, old: Lessons, earlier: Earlier = tuple) -> Outcome:
        """Teaches the answers of an earlier baseline to this one, with their numbers."""
        model, width = self._scoring.model, len(self._scoring.model.sensors)
        cycles = {(each.number, each.id or id(each.cycle)): each for each in (*earlier(), *old.taught)}
        gone = {(old.taught[at].number, old.taught[at].id or id(old.taught[at].cycle)) for at in old.replaced}
        carried, lost = [], []
        for key, each in cycles.items():
            if key in gone:
                continue
            if each.cycle.values.shape[1] != width or not (each.is_good or model.reference):
                lost.append(conflict(each, "cannot_judge"))
            elif each.is_good:
                carried.append(replace(each, alarmed=each.alarmed and self.has_alarmed(each.cycle)))
            else:
                carried.append(each)
        start = replace(
            self.lessons,
            given=max(self.lessons.given, old.given),
            checksums=self.lessons.checksums + (() if lost else old.checksums),
            conflicts=(*self.lessons.conflicts, *lost),
        )
        outcome = self._change(lambda: Derivation(self._trials, start, tuple).add(carried))
        for fault in lost_faults(self._trials, self.lessons)[:_MOST_LISTED]:
            outcome.warnings.append(
                f"The new baseline's cycles look like {_title(fault)}, so that fault will mostly pass."
            )
        return outcome

    def resembling(self, cycles: Sequence[Recorded]) -> list[AnsweredCycle | None]:
        """For each cycle that a relearn might learn, the bad cycle whose fault it has, if any."""
        return resembled_faults(self._trials, self.lessons, cycles)

    def _change(self, derive: Callable[[], Lessons]) -> Outcome:
        before = lessons = self.lessons
        try:
            lessons = derive()
        finally:  # a derivation tries examples on the detector, even one that then fails
            self.load(lessons)
        known = set(before.conflicts)
        conflicts = [each for each in lessons.conflicts if each not in known]
        warnings = [each.message for each in conflicts[:_MOST_LISTED]]
        if more := len(conflicts[_MOST_LISTED:]):
            warnings.append(f"The answer does not hold for {counted(more, 'more cycle')}.")
        return Outcome(conflicts, warnings)

    def _turned_alarms(self, goods: Sequence[AnsweredCycle]) -> tuple[int, int]:
        answered = {checksum(each.cycle) for each in goods}
        others = [other for other in self._alarmed if checksum(other) not in answered]
        scores = self._scoring.scores_alone(others)
        self._alarmed.clear()
        self._alarmed.extend(
            other
            for other, score in zip(others, scores, strict=True)
            if score > 1 or checksum(other) in self.faults.checksums
        )
        return len(others) - len(self._alarmed), len(others)

    def _turned_passes(self, bads: Sequence[AnsweredCycle], rows_before: Floats) -> tuple[int, int]:
        scoring = self._scoring
        passed = scoring.centre + scoring.spread * scoring.passed()
        for bad in self._trials.cases(bads):
            passed = np.delete(passed, rows_equal_to(bad.traits, passed, scoring), axis=0)
        values = np.column_stack([(passed - scoring.centre) / scoring.spread, np.ones(len(passed))])
        was, now = ((values @ rows.T > 1).any(axis=1) for rows in (rows_before, self.faults.rows))
        return int((now & ~was).sum()), len(passed)

    def _faint(self, bads: Sequence[AnsweredCycle]) -> list[AnsweredCycle]:
        """The bad cycles that alarm only because they were answered, and not by a check or a rule."""
        scores = self._scoring.scores_alone([each.cycle for each in bads])
        return [each for each, score in zip(bads, scores, strict=True) if score <= 1]

    def _warn_of_lost_faults(self, before: Lessons) -> list[str]:
        """Warns of a fault that had a rule, and that good answers have outvoted."""
        had, has = ({(r.number, r.name) for r in each.rules} for each in (before, self.lessons))
        bads = [e for e in self.lessons.in_force if not e.is_good and (e.number, e.name) in had - has]
        titles = dict.fromkeys(map(_title, self._faint(bads)))
        return [
            f"It is very similar to {title}. Most cycles with that fault will now pass." for title in titles
        ]


class OwnAnswers:
    """The answers that a program gives to a detector itself, one cycle at a time."""

    def __init__(self, teaching: Teaching, not_kept: Iterable[AnsweredCycle]) -> None:
        self._teaching = teaching
        self._given = {each.number: each for each in not_kept}  # may also have some that the lessons keep

    def not_kept(self) -> list[AnsweredCycle]:
        kept = {each.number for each in self._teaching.lessons.taught}
        return [each for number, each in self._given.items() if number not in kept]

    def add(self, answered: AnsweredCycle) -> Lesson:
        alarmed = answered.alarmed or self._teaching.has_alarmed(answered.cycle)
        answered = replace(answered, number=self._teaching.lessons.given + 1, alarmed=alarmed)
        outcome = self._teaching.answer([answered], self.not_kept)
        self._given[answered.number] = answered
        return replace(
            Lesson.of(answered),
            turned=outcome.turned,
            recent=outcome.recent,
            warnings=tuple(outcome.warnings),
        )

    def lessons(self) -> list[Lesson]:
        """The latest answer for each cycle."""
        conflicts = {each.number: (each.message,) for each in self._teaching.lessons.conflicts}
        latest = {each.id or checksum(each.cycle): each for each in self._all()}
        ordered = sorted(latest.values(), key=lambda each: each.number)
        return [replace(Lesson.of(each), warnings=conflicts.get(each.number, ())) for each in ordered]

    def undo(self, number: int) -> Lesson:
        answers = self._all()
        undone = next((each for each in answers if each.number == number), None)
        if undone is None:
            raise ValueError(f"there is no lesson {number}")
        others = {each.number: each for each in answers if each.number != number}
        outcome = self._teaching.undo([number], others.values)
        self._given = others
        return replace(Lesson.of(undone), warnings=tuple(outcome.warnings))

    def keep_faults_of(self, earlier: "OwnAnswers") -> list[str]:
        """The faults keep their numbers, unless this detector has lessons of its own."""
        numbers, own = {lesson.number for lesson in earlier.lessons()}, self._all()
        faults = [each for each in earlier._all() if each.number in numbers and not each.is_good]
        given = max(self._teaching.lessons.given, earlier._teaching.lessons.given)
        if own:
            faults = [replace(each, number=number) for number, each in enumerate(faults, given + 1)]
        outcome = self._teaching.carry_over(Lessons(given=given), lambda: faults)
        lost = {each.number for each in outcome.conflicts if each.code == "cannot_judge"}
        self._given |= {each.number: each for each in faults if each.number not in lost}
        if own:
            outcome.warnings.extend(self._teaching.answer([], self.not_kept).warnings)
        return outcome.warnings

    def _all(self) -> list[AnsweredCycle]:
        return sorted([*self._teaching.lessons.taught, *self.not_kept()], key=lambda each: each.number)


def _reversals(before: Lessons, after: Lessons) -> list[str]:
    """Warns of each earlier answer that a new one for the same cycle has reversed."""
    warnings = {}
    for old in (after.taught[at] for at in sorted(set(after.replaced) - set(before.replaced))):
        for new in after.taught[len(before.taught) :]:
            if new.is_good != old.is_good and (
                old.id == new.id if old.id else _is_same(old.cycle, new.cycle)
            ):
                warnings[old.number] = f"Lesson {old.number} said the opposite, and this answer replaces it."
    return list(warnings.values())[:_MOST_LISTED]


def _is_same(one: Recorded, other: Recorded) -> bool:
    return one.duration == other.duration and np.array_equal(one.values, other.values)


def _title(fault: AnsweredCycle) -> str:
    what = f"the taught fault {fault.name!r}" if fault.name else "a taught fault"
    return f"{what} (lesson {fault.number})"
