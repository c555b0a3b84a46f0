"""Derives a bounded set of lessons from any number of answered cycles.

The lessons keep the first cycles of each kind, and later ones only if they would not get their answer
otherwise. Examples and rules are a function of the kept cycles, and a new answer never pushes one out. So
taking away what an answer added gives back exactly the lessons from before it.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np
from msgspec.structs import replace

from epagent.core.arrays import Floats
from epagent.core.checks.model import AnsweredCycle, BadChecksum, Conflict, Lessons, PassedCycles, Rule
from epagent.core.checks.scoring import Scoring
from epagent.core.lessons.conflicts import Case, RuleMaker, rows_equal_to
from epagent.core.lessons.examples import Examples
from epagent.core.lessons.faults import checksum
from epagent.core.lessons.rules import scores_by

MOST_EXAMPLES = 200
MOST_CHECKSUMS = 50_000
_FIRST_GOODS, _MOST_GOODS = 200, 500  # kept in any case, and at most; examples come on top
_FIRST_OF_A_NAME, _FIRST_BADS, _MOST_BADS = 50, 200, 300
_ALWAYS_EXAMPLES = 10  # of one answer's alarms, as several show how much their kind scatters
_SAMPLE = 30  # so many of the cycles that the rules get wrong are looked at in one round
_ROUNDS = 8
_PASSED_ROWS = 200
_PASSED_BYTES = 2**21  # for all copies of the passed cycles, though at least two are kept
_SURELY = 1.001  # a score that is an alarm with either kernel

Earlier = Callable[[], Iterable[AnsweredCycle]]


class Bench:
    """Measures answered cycles and tries examples on one detector. It saves work between derivations."""

    def __init__(self, scoring: Scoring) -> None:
        self.scoring, self._examples = scoring, Examples(scoring)
        self._measured: dict[int, Case] = {}

    def cases(self, cycles: Sequence[AnsweredCycle]) -> list[Case]:
        new = [each for each in cycles if id(each.cycle) not in self._measured]
        traits = np.empty((len(new), len(self.scoring.centre)))
        recorded = [each.cycle for each in new]
        scores = self.scoring.scores_alone(recorded, with_rules=False, with_examples=False, traits=traits)
        for each, row, score in zip(new, traits, scores, strict=True):
            self._measured[id(each.cycle)] = Case(each, checksum(each.cycle), row.copy(), score <= 1)
        known = (self._measured[id(each.cycle)] for each in cycles)
        return [Case(each, c.checksum, c.traits, c.is_usual) for each, c in zip(cycles, known, strict=True)]

    def forget_all_but(self, cycles: Iterable[AnsweredCycle]) -> None:
        keys = {id(each.cycle) for each in cycles} & self._measured.keys()
        self._measured = {key: self._measured[key] for key in keys}

    def use_examples(self, examples: Iterable[AnsweredCycle]) -> None:
        wanted, present = [*self.scoring.model.rare, *(e.cycle for e in examples)], self._examples.cycles
        if list(map(id, wanted[: len(present)])) != list(map(id, present)):
            self._examples.start_over(wanted)
        elif len(wanted) == len(present):
            return
        else:
            for cycle in wanted[len(present) :]:
                self._examples.add(cycle)
        self.scoring.set_examples(self._examples.for_the_kernel(), wanted)

    def needs_example(self, good: Case) -> bool:
        """Whether the checks fail a good cycle. If it had alarmed, a run of such cycles must pass too."""
        cycle, alarmed = good.answered.cycle, good.answered.alarmed
        if good.is_usual and not alarmed:
            return False
        return (
            self.scoring.scores_alone([cycle], with_rules=False, shape="repeated" if alarmed else "once")[0]
            > 1
        )

    def pass_checks(self, cases: Sequence[Case], *, surely: bool = False) -> list[bool]:
        """With the examples and no rules. `surely` leaves out the EP chart, which depends on its past."""
        unusual = [case for case in cases if not case.is_usual]
        cycles = [case.answered.cycle for case in unusual]
        scores = self.scoring.scores_alone(cycles, with_rules=False, shape="off" if surely else "once")
        failed = {
            case for case, score in zip(unusual, scores, strict=True) if score > (_SURELY if surely else 1)
        }
        return [case not in failed for case in cases]


def with_examples_and_rules(lessons: Lessons) -> Lessons:
    """Converts lessons of release 0.2.0 or earlier, which stored each rule with the answer that made it."""
    latest = {number: rule for each in lessons.taught for number, rule in each.rules.items()}
    faults = [each for each in lessons.taught if not each.is_good]
    return replace(
        lessons,
        examples=tuple(at for at, each in enumerate(lessons.taught) if each.is_good),
        rules=tuple(replace(latest[each.number], number=each.number, name=each.name) for each in faults),
    )


class Derivation:
    """One change to the lessons: `add` or `remove`, which return the new ones."""

    def __init__(self, bench: Bench, lessons: Lessons, earlier: Earlier) -> None:
        self._bench, self._scoring, self._before, self._earlier = bench, bench.scoring, lessons, earlier
        self._kept = bench.cases(lessons.taught)
        self._others: list[Case] = []  # answered cycles that are at hand and not kept
        self._has_earlier = False
        self._passed, self._conflicts = list(lessons.passed), list(lessons.conflicts)
        kept = {(case.answered.number, case.checksum) for case in self._kept}
        self._checksums = [each for each in lessons.checksums if (each.number, each.checksum) not in kept]
        self._examples, self._rules = [self._kept[at] for at in lessons.examples or ()], list(lessons.rules)
        self._overruled: dict[Case, Case] = {}
        self._latest: dict[str | bytes, int] = {}  # the highest answer number for each id and checksum
        self._counted: set[Case] = set()  # good cycles that a kept sample stands for
        self._new: set[Case] = set()
        self._batch, self._is_rebuilt = 0, False

    def add(self, cycles: Sequence[AnsweredCycle]) -> Lessons:
        """With no cycles, derives the lessons again."""
        cycles = sorted(cycles, key=lambda each: each.number)
        new = self._not_at_hand(cycles)
        self._new, self._others, count = set(new), new, len(self._kept)
        self._batch = cycles[0].number if cycles else 0
        self._note_latest()
        if new:
            self._note_passed(max(cycles[0].number, self._now))
        self._keep_first()
        if len(self._kept) > count or not cycles:
            self._rebuild()
        self._keep_what_fails()
        return self._result(max([self._before.given, *(each.number for each in cycles)]))

    def remove(self, numbers: Collection[int]) -> Lessons:
        left = [case for case in self._kept if case.answered.number not in numbers]
        self._kept = [case for case in left if case.answered.kept_since not in numbers]
        self._others = [case for case in left if case.answered.kept_since in numbers]
        self._checksums = [each for each in self._checksums if each.number not in numbers]
        self._conflicts = [c for c in self._conflicts if c.number not in numbers and c.against not in numbers]
        self._note_latest()
        if len(self._kept) < len(self._before.taught):
            self._rebuild()
        # After an undo of the latest answer, the kept cycles are already those that did without it.
        if any(case.answered.number > min(numbers) for case in (*self._kept, *self._others)):
            self._keep_what_fails()
        return self._result(self._before.given)

    # Choosing the cycles to keep

    def _keep_first(self) -> None:
        """Keeps the first of each kind, the first alarms of each answer, and second answers."""
        taught = [case.answered for case in self._kept]
        goods, names = sum(e.is_good for e in taught), Counter(e.name for e in taught if not e.is_good)
        replacing = {case.identity for case in self._kept} | {e.id or e.checksum for e in self._checksums}
        alarms: Counter[int] = Counter()
        bads = []
        for case in self._holding(self._others):
            answered, must = case.answered, case.identity in replacing or case.checksum in replacing
            if answered.is_good:
                alarms[answered.batch] += answered.alarmed
                has_room = len(self._examples) < MOST_EXAMPLES // 2 and goods < _MOST_GOODS
                is_example = answered.alarmed and alarms[answered.batch] <= _ALWAYS_EXAMPLES and has_room
                if is_example or must or goods < _FIRST_GOODS:
                    self._keep_good(case, is_example=is_example or self._bench.needs_example(case))
                    goods += 1
            else:
                room = _FIRST_BADS if names[answered.name] else _MOST_BADS
                is_first = names[answered.name] < _FIRST_OF_A_NAME and names.total() < room
                if is_first or must or answered.deviation.size:  # the last: an earlier baseline kept it
                    bads.append(case)
                    names[answered.name] += 1
        self._keep_bads(bads)

    def _keep_what_fails(self) -> None:
        """Keeps more cycles until all get their answer, or no more can help."""
        for _ in range(_ROUNDS):
            count = len(self._kept)
            self._keep_failing_goods()
            if len(self._kept) == count:
                self._keep_missed_bads()
            if len(self._kept) == count:
                return
            self._rebuild()

    def _keep_failing_goods(self) -> None:
        goods = [case for case in self._holding(self._not_kept()) if case.answered.is_good]
        scores, rules = self._by_rules(goods)
        winners = {bad.answered.number for bad in self._overruled.values()}
        caught, count = [], sum(case.answered.is_good for case in self._kept)
        for good, score, rule in zip(goods, scores, rules, strict=True):
            if score > 1 / _SURELY:
                if not (good in self._counted and self._rules[rule].number in winners):
                    caught.append((score, good))
            elif len(self._examples) < MOST_EXAMPLES and self._bench.needs_example(good):
                self._keep_good(good, is_example=True)
        # The sample spans their scores and has the highest, so that one round can move a limit past them all.
        caught.sort(key=lambda pair: -pair[0])
        size = max(0, min(len(caught), _SAMPLE, _MOST_GOODS - count))
        uncounted = {good for _, good in caught} - self._counted
        self._counted |= uncounted
        for at in range(size):
            good = caught[at * len(caught) // size][1]
            self._keep_good(
                good, is_example=self._bench.needs_example(good), stands_for=len(uncounted) / size
            )

    def _keep_missed_bads(self) -> None:
        """Keeps those that a rule of their own would clearly catch. A checksum does for the rest."""
        room = _MOST_BADS - sum(not case.answered.is_good for case in self._kept)
        bads = [case for case in self._holding(self._not_kept()) if not case.answered.is_good]
        missed = [bad for bad, is_caught in zip(bads, self._are_caught(bads), strict=True) if not is_caught]
        if not missed or room <= 0:
            return
        maker, clear = (
            self._rule_maker(missed[:_SAMPLE], self._passed),
            self._scoring.model.tuning.rule_least_clearance,
        )
        missed.sort(key=lambda bad: -np.abs((bad.traits - maker.all_good.usual) / self._scoring.spread).max())
        chosen: list[tuple[Case, Rule]] = []
        for bad in missed[:_SAMPLE]:
            if not any(scores_by(rule, bad.traits) > 1 for _, rule in chosen):
                deviation, rule = maker.deviation_of(bad)
                derived = maker.all_good.rule_for(deviation)
                if rule or derived.clearance >= clear:
                    chosen.append((bad, rule or derived.rule))
        self._keep_bads([bad for bad, _ in chosen[:room]])

    def _keep_good(self, good: Case, *, is_example: bool, stands_for: float = 1.0) -> None:
        is_example = is_example and len(self._examples) < MOST_EXAMPLES
        self._keep(good, replace(good.answered, is_example=is_example, stands_for=stands_for))
        if is_example:
            self._use_examples([*self._examples, good])

    def _keep_bads(self, bads: Sequence[Case]) -> None:
        """Notes how each differs from the good cycles of its time, as the machine may change later."""
        if not bads:
            return
        maker = self._rule_maker(bads, self._passed)
        for bad in bads:
            deviation, of_passed = bad.answered.deviation, None
            if not deviation.size:
                deviation, of_passed = maker.deviation_of(bad)
            self._keep(bad, replace(bad.answered, deviation=deviation))
            if of_passed:  # the fault has been passing for long, so those cycles were not good
                rows = self._in_spreads(self._passed)
                good = rows[scores_by(of_passed, self._traits(rows)) <= 1]
                self._passed.append(PassedCycles(max(self._passed[-1].number, self._now), good.tobytes()))
                maker = self._rule_maker(bads, self._passed)

    def _keep(self, case: Case, answered: AnsweredCycle) -> None:
        since = answered.number if case in self._new else max(answered.number, self._now)
        batch = answered.batch or (self._batch if case in self._new else answered.number)
        case.answered = replace(answered, kept_since=since, batch=batch, rules={})
        self._kept.append(case)

    # Deriving examples and rules from the kept cycles

    def _rebuild(self) -> None:
        now = self._now
        self._passed = [each for each in self._passed if each.number <= now] or self._passed[:1] * bool(now)
        if any(case.answered.kept_since for case in self._kept):
            self._derive()
        else:
            released = with_examples_and_rules(Lessons(tuple(case.answered for case in self._kept)))
            self._rules, self._overruled = list(released.rules), {}
            self._use_examples([case for case in self._kept if case.answered.is_good])
        self._is_rebuilt = True
        if not self._has_earlier and self._has_changed():
            self._recall_earlier()

    def _derive(self) -> None:
        holding = self._holding(self._kept)
        bads = [case for case in holding if not case.answered.is_good]
        same = {bad.checksum: bad for bad in bads}
        self._overruled = {c: same[c.checksum] for c in holding if c.answered.is_good and c.checksum in same}
        self._rules = []
        self._choose_examples()
        if not bads:
            return

        def passes_checks(bad: Case) -> bool:
            return self._bench.pass_checks([bad], surely=True)[0]

        now, counts = self._now, Counter(bad.answered.name for bad in bads)
        kept = {bad.checksum for bad in bads}
        not_kept = [*self._checksums, *map(_checksum_of, self._not_kept_bads())]
        counts.update(
            {e.checksum: e.name for e in not_kept if e.number <= now and e.checksum not in kept}.values()
        )
        self._rules, overruled = self._rule_maker([], self._passed).make(passes_checks, counts)
        if overruled:
            self._overruled |= overruled
            self._choose_examples()
            self._rules, _ = self._rule_maker([], self._passed).make(passes_checks, None)

    def _choose_examples(self) -> None:
        goods = self._trusted_goods()
        self._use_examples([good for good in goods if good.answered.is_example][:MOST_EXAMPLES])
        for good in goods:  # one may have relied on an example that is gone
            has_room = len(self._examples) < MOST_EXAMPLES
            if has_room and not good.answered.is_example and self._bench.needs_example(good):
                self._use_examples([*self._examples, good])

    def _use_examples(self, examples: list[Case]) -> None:
        self._examples = examples
        self._bench.use_examples(case.answered for case in examples)

    def _trusted_goods(self) -> list[Case]:
        return [c for c in self._holding(self._kept) if c.answered.is_good and c not in self._overruled]

    def _rule_maker(self, more_bads: Sequence[Case], passed: Sequence[PassedCycles]) -> RuleMaker:
        bads = [case for case in self._holding(self._kept) if not case.answered.is_good]
        traits = self._traits(self._in_spreads(passed))
        return RuleMaker(self._scoring, self._trusted_goods(), [*bads, *more_bads], traits)

    def _has_changed(self) -> bool:
        """Whether a cycle that is not kept may now get another verdict."""
        before = self._before
        if not self._new or any(not case.answered.is_good for case in self._kept):
            return True
        examples = [id(before.taught[at].cycle) for at in before.examples or ()]
        return examples != [id(case.answered.cycle) for case in self._examples]

    def _not_at_hand(self, cycles: Sequence[AnsweredCycle]) -> list[Case]:
        at_hand = {(case.answered.number, case.identity) for case in (*self._kept, *self._others)}
        return [c for c in self._bench.cases(cycles) if (c.answered.number, c.identity) not in at_hand]

    def _recall_earlier(self) -> None:
        earlier = self._not_at_hand(list(self._earlier()))
        self._others, self._has_earlier = [*earlier, *self._others], True
        known = {(each.number, each.id) for each in self._conflicts}
        self._counted |= {case for case in earlier if (case.answered.number, case.answered.id) in known}
        self._note_latest()

    # The passed cycles

    def _note_passed(self, number: int) -> None:
        """Adds the cycles that the detector has passed lately. Earlier ones make up the number."""
        rows = np.vstack([self._in_spreads(self._passed), self._scoring.passed()]).astype("<f4")
        newest = list(dict.fromkeys(row.tobytes() for row in rows[::-1]))
        traits = b"".join(newest[: max(_PASSED_ROWS, len(self._scoring.tracer.passed))][::-1])
        if traits != (self._passed[-1].traits if self._passed else b""):
            self._passed.append(PassedCycles(number, traits))

    def _in_spreads(self, passed: Sequence[PassedCycles]) -> np.ndarray:
        return np.frombuffer(passed[-1].traits if passed else b"", "<f4").reshape(
            -1, len(self._scoring.centre)
        )

    def _traits(self, in_spreads: np.ndarray) -> Floats:
        traits: Floats = self._scoring.centre + self._scoring.spread * in_spreads
        return traits

    # Checking that every answer holds

    def _result(self, given: int) -> Lessons:
        holding, others = self._holding(self._kept), self._holding(self._not_kept())
        examined = [*holding, *others] if self._is_rebuilt else others
        seen = {(case.answered.number, case.answered.id or case.answered.label) for case in examined}
        conflicts = [
            each
            for each in self._conflicts
            if (each.number, each.id or each.label) not in seen
            and self._latest.get(each.id, 0) <= each.number
        ]
        bads = [case for case in holding if not case.answered.is_good]
        missed = [bad for bad, is_caught in zip(bads, self._are_caught(bads), strict=True) if not is_caught]
        checksums = {
            (each.number, each.checksum): each
            for each in self._checksums
            if self._latest.get(each.id or each.checksum, 0) <= each.number
        }
        for bad in (*missed, *(case for case in others if not case.answered.is_good)):
            if len(checksums) < MOST_CHECKSUMS and not self._is_in_baseline(bad):
                checksums[bad.answered.number, bad.checksum] = _checksum_of(bad)
            elif (bad.answered.number, bad.checksum) not in checksums and not self._are_caught([bad])[0]:
                conflicts.append(
                    _conflict(bad, "same_as_baseline" if self._is_in_baseline(bad) else "too_many")
                )
        by_checksum = {each.checksum: each for each in checksums.values()}
        goods = [
            c
            for c in (*holding, *others)
            if c.answered.is_good and (self._is_rebuilt or c in self._new or c.checksum in by_checksum)
        ]
        conflicts = list(dict.fromkeys([*conflicts, *self._failing_goods(goods, bads, by_checksum)]))

        now, size = self._now, len(self._passed[-1].traits) if self._passed else 0
        passed = [each for each in self._passed if each.number <= now and bads] or self._passed[:1] * bool(
            bads
        )
        places = {case: at for at, case in enumerate(self._kept)}
        return Lessons(
            taught=tuple(case.answered for case in self._kept),
            given=given,
            passed=tuple(passed[-max(2, _PASSED_BYTES // max(size, 1)) :]),
            replaced=tuple(sorted(places[case] for case in places.keys() - set(holding))),
            examples=tuple(places[case] for case in self._examples),
            rules=tuple(self._rules),
            checksums=tuple(checksums.values()),
            conflicts=tuple(conflicts),
        )

    def _failing_goods(
        self, goods: Sequence[Case], bads: Sequence[Case], checksums: dict[bytes, BadChecksum]
    ) -> Iterable[Conflict]:
        scores, rules = self._by_rules(goods)
        for good, score, rule, passes in zip(
            goods, scores, rules, self._bench.pass_checks(goods), strict=True
        ):
            winner: AnsweredCycle | BadChecksum | None = checksums.get(good.checksum)
            if not winner and score <= 1 and passes:
                continue
            if not winner and good in self._overruled:
                winner = self._overruled[good].answered
            if not winner and score > 1:
                source = self._rules[rule].number, self._rules[rule].name
                winner = next(b.answered for b in bads if (b.answered.number, b.answered.name) == source)
            if winner:
                found = _conflict(good, "resembles_fault")
                yield replace(found, against=winner.number, against_label=winner.label, name=winner.name)
            else:
                yield _conflict(good, "too_many")

    def _is_in_baseline(self, bad: Case) -> bool:
        """A machine with no noise repeats its good cycles exactly, and a checksum would alarm on them all."""
        traits = self._scoring.model.traits
        return (
            traits is not None and bad.is_usual and len(rows_equal_to(bad.traits, traits, self._scoring)) > 2
        )

    def _are_caught(self, bads: Sequence[Case]) -> list[bool]:
        pairs = zip(self._by_rules(bads)[0], self._bench.pass_checks(bads, surely=True), strict=True)
        return [score > _SURELY or not passes for score, passes in pairs]

    def _by_rules(self, cases: Sequence[Case]) -> tuple[list[float], list[int]]:
        """Each cycle's highest score by any rule, and the position of that rule."""
        if not (self._rules and cases):
            return [0.0] * len(cases), [0] * len(cases)
        traits = np.array([case.traits for case in cases])
        scores = np.transpose([scores_by(rule, traits) for rule in self._rules])
        return (scores.max(axis=1) * self._scoring.sensitivity).tolist(), scores.argmax(axis=1).tolist()

    # Which answers count

    @property
    def _now(self) -> int:
        """The latest answer that the kept cycles depend on."""
        return max((max(c.answered.number, c.answered.kept_since) for c in self._kept), default=0)

    def _note_latest(self) -> None:
        answers = [(c.answered.id, c.checksum, c.answered.number) for c in (*self._kept, *self._others)]
        for own_id, own_checksum, number in (
            *answers,
            *((e.id, e.checksum, e.number) for e in self._checksums),
        ):
            for key in (own_id or own_checksum, own_checksum):
                self._latest[key] = max(number, self._latest.get(key, 0))

    def _holding(self, cases: Iterable[Case]) -> list[Case]:
        """Those that have no later answer."""
        return [case for case in cases if self._latest[case.identity] == case.answered.number]

    def _not_kept(self) -> list[Case]:
        kept = set(self._kept)
        return [case for case in self._others if case not in kept]

    def _not_kept_bads(self) -> list[Case]:
        return [case for case in self._not_kept() if not case.answered.is_good]


def _checksum_of(bad: Case) -> BadChecksum:
    answered = bad.answered
    return BadChecksum(bad.checksum, answered.number, answered.id, answered.label, answered.name)


def _conflict(case: Case, code: str) -> Conflict:
    answered = case.answered
    return Conflict(answered.number, answered.id, answered.label, answered.is_good, code)  # type: ignore[arg-type]
