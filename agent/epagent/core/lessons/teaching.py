"""Keeps a detector's lessons, and puts them in force."""

from collections import deque
from collections.abc import Iterator

import msgspec
import numpy as np
from msgspec.structs import replace

from epagent.core.arrays import Floats
from epagent.core.checks.model import Lessons, Recorded, Taught
from epagent.core.checks.scoring import Scoring
from epagent.core.checks.traits import PARTS, finest_spreads
from epagent.core.lessons import rules
from epagent.core.lessons.examples import Examples
from epagent.core.lessons.faults import Faults

MOST_ACCEPTED, MOST_FAULTS = 200, 50
_FEWEST_GOODS = 5
_KEPT_ALARMS = 50
_KEPT_BYTES = 2**19  # of one of them


class Lesson(msgspec.Struct, frozen=True):
    """One thing that a detector was taught. `kind` is "accept" or "reject", and `name` names a fault.

    Only a lesson that has just been given has the last three fields. Of `recent` cycles that had the opposite
    verdict, it would have changed that of `turned`. `warnings` are for the operator.
    """

    number: int
    kind: str
    label: str = ""
    name: str | None = None
    turned: int = 0
    recent: int = 0
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, taught: Taught) -> "Lesson":
        return cls(taught.number, "accept" if taught.is_good else "reject", taught.label, taught.name)


class Teaching:
    """Adds and withdraws a detector's lessons, and keeps its kernel up to date with them."""

    def __init__(self, scoring: Scoring, *, keep_alarms: bool) -> None:
        self._scoring, self.lessons = scoring, scoring.model.lessons
        self._tuning = scoring.model.tuning
        self._alarmed: deque[Recorded] = deque(maxlen=_KEPT_ALARMS if keep_alarms else 0)
        self._examples = Examples(scoring)
        self._rebuild()

    def note_alarm(self, cycle: Floats, duration: float) -> None:
        if self._alarmed.maxlen and cycle.nbytes <= _KEPT_BYTES:
            self._alarmed.append(Recorded(cycle.copy(), duration))

    def forget_alarms(self) -> None:
        self._alarmed.clear()

    def accept(self, cycle: Recorded, label: str) -> Lesson:
        warnings = list(self._withdraw_for(cycle, is_good=True))
        self._examples.add(cycle)
        traits, changed, lost = self._examples.traits[-1], {}, []
        for fault in self.faults.taught:
            rule = self.faults.rules[fault.number]
            scores = rule.weights @ (traits - rule.usual)
            # Far on the good side of a rule, this kind of cycle would hide the fault.
            if scores.max() * self._scoring.sensitivity > 1 or scores.min() < -1:
                changed[fault.number], clearance = rules.rule_for(
                    fault.deviation, self._goods(), self._tuning
                )
                if scores.max() > 1 and clearance < self._tuning.rule_least_clearance:
                    lost.append(fault)
        taught = self._append(Taught(0, cycle, True, label, rules=changed))
        for fault in lost:
            if self._passes_the_checks(fault.cycle):
                warnings.append(
                    f"It is very similar to {_title(fault)}. Most cycles with that fault will now pass."
                )
        others = [other for other in self._alarmed if not _is_same(other, cycle)]
        scores_now = self._scoring.scores_alone(others)
        self._alarmed.clear()
        self._alarmed.extend(other for other, score in zip(others, scores_now, strict=True) if score > 1)
        turned = len(others) - len(self._alarmed)
        return replace(Lesson.of(taught), turned=turned, recent=len(others), warnings=tuple(warnings))

    def reject(self, cycle: Recorded, name: str | None, label: str) -> Lesson:
        traits = self._scoring.measure(cycle).traits
        if self._scoring.model.reference is None:
            raise ValueError('method "paper" is the EP chart alone, and cannot be taught a fault')
        if len(self._goods(without=traits).all) < _FEWEST_GOODS:
            raise ValueError(
                "too few good cycles are known to compare the fault with: "
                f"fit the detector again, or let it judge {_FEWEST_GOODS} good cycles first"
            )
        warnings = list(self._withdraw_for(cycle, is_good=False))
        goods = self._goods(without=traits)
        rule, clearance = rules.rule_for_cycle(traits, goods, self._tuning)
        number = self.lessons.given + 1
        taught = self._append(Taught(number, cycle, False, label, name, traits - rule.usual, {number: rule}))
        scores = rules.scores_by(rule, goods.passed) * self._scoring.sensitivity
        turned = int((scores > 1).sum())
        if turned:
            warnings.append(
                f"With this lesson, {turned} of the last {len(scores)} cycles that passed would have "
                "alarmed. If those were good, undo the lesson."
            )
        if clearance <= 1 and self._passes_the_checks(cycle):
            warnings.append(
                "This cycle looks almost the same as the good cycles, so most similar cycles will still pass."
            )
        return replace(Lesson.of(taught), turned=turned, recent=len(scores), warnings=tuple(warnings))

    def undo(self, number: int) -> Lesson:
        taught = next((taught for taught in self.lessons.taught if taught.number == number), None)
        if taught is None:
            raise ValueError(f"there is no lesson {number}")
        self._remove(taught)
        return Lesson.of(taught)

    def replace_all(self, lessons: Lessons) -> None:
        """Replaces the lessons with those of another detector that was fitted to the same cycles."""
        self.lessons = lessons
        self._rebuild()

    def carry_over(self, earlier: Lessons) -> list[str]:
        """Takes over another baseline's faults. Returns a warning for each that it cannot keep."""
        self.lessons = replace(self.lessons, given=max(self.lessons.given, earlier.given))
        left, goods, has_own = [], self._goods(), bool(self.lessons.taught)
        for fault in earlier.taught:
            if fault.is_good:
                continue
            if self._scoring.model.reference is None or fault.deviation.shape != goods.finest.shape:
                left.append(f"The new baseline cannot keep {_title(fault)}.")
                continue
            rule, clearance = rules.rule_for(fault.deviation, goods, self._tuning)
            itself = self._scoring.measure(fault.cycle).traits
            if min(clearance, rules.rule_for_cycle(itself, goods, self._tuning).clearance) <= 1:
                left.append(
                    f"The new baseline's cycles look like {_title(fault)}, so that lesson was removed."
                )
                continue
            number = self.lessons.given + 1 if has_own else fault.number
            kept = replace(fault, number=number, rules={number: rule})
            self.lessons = Lessons((*self.lessons.taught, kept), max(self.lessons.given, number))
        self._put_in_force()
        return left

    def _goods(self, without: Floats | None = None) -> rules.GoodCycles:
        """The known good cycles. Rejected ones are left out, though they may have passed or been learned."""
        scoring, model = self._scoring, self._scoring.model
        baseline = [] if model.traits is None else list(model.traits)
        known = np.array([*baseline, *self._examples.traits]).reshape(-1, len(scoring.centre))
        passed, by_part = scoring.passed(), slice(2 * PARTS * len(model.sensors))
        bad = [self.faults.rules[fault.number].usual + fault.deviation for fault in self.faults.taught]
        for traits in bad if without is None else [*bad, without]:
            others = [
                rows[
                    (np.abs(rows[:, by_part] - traits[by_part]) > 1e-4 * scoring.spread[by_part]).any(axis=1)
                ]
                for rows in (known, passed)
            ]
            if sum(map(len, others)) >= _FEWEST_GOODS:  # or else the good ones are the same as the bad
                known, passed = others
        return rules.GoodCycles(known, passed, finest_spreads(model, scoring.limits), len(model.sensors))

    def _passes_the_checks(self, cycle: Recorded) -> bool:
        return self._scoring.scores_alone([cycle], with_rules=False)[0] <= 1

    def _withdraw_for(self, cycle: Recorded, *, is_good: bool) -> Iterator[str]:
        """Withdraws an earlier lesson on this cycle, and the oldest one if there are too many."""
        for taught in self.lessons.taught:
            if _is_same(taught.cycle, cycle):
                self._remove(taught)
                if taught.is_good != is_good:
                    yield f"Lesson {taught.number} said the opposite about this cycle, so it was removed."
        alike = [taught for taught in self.lessons.taught if taught.is_good == is_good]
        if len(alike) >= (most := MOST_ACCEPTED if is_good else MOST_FAULTS):
            self._remove(alike[0])
            what = "accepted cycles" if is_good else "faults"
            yield f"Only {most} {what} are kept, so lesson {alike[0].number} was removed."

    def _append(self, taught: Taught) -> Taught:
        taught = replace(taught, number=self.lessons.given + 1)
        self.lessons = Lessons((*self.lessons.taught, taught), taught.number)
        self._put_in_force()
        return taught

    def _remove(self, taught: Taught) -> None:
        kept = tuple(other for other in self.lessons.taught if other is not taught)
        self.lessons = replace(self.lessons, taught=kept)
        if taught.is_good:
            self._rebuild()
        else:
            self._put_in_force()

    def _rebuild(self) -> None:
        accepted = [taught.cycle for taught in self.lessons.taught if taught.is_good]
        self._examples.start_over([*self._scoring.model.rare, *accepted])
        self._put_in_force()

    def _put_in_force(self) -> None:
        self.faults = Faults(self._scoring, self.lessons.taught)
        self._scoring.set_rules(self.faults.rows)
        self._scoring.set_examples(self._examples.for_the_kernel(), self._examples.cycles)


def _is_same(one: Recorded, other: Recorded) -> bool:
    return one.duration == other.duration and np.array_equal(one.values, other.values)


def _title(fault: Taught) -> str:
    what = f"the taught fault {fault.name!r}" if fault.name else "a taught fault"
    return f"{what} (lesson {fault.number})"
