"""Derives a bounded set of lessons from any number of answered cycles.

The lessons keep the first cycles of each kind, and later ones only if they would not get their answer
otherwise. Examples and rules are a function of the kept cycles, and a new answer never pushes one out. So
taking away what an answer added gives back the lessons from before it.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence

from msgspec.structs import replace

from epagent.core.checks.model import AnsweredCycle, BrokenAnswer, Lessons, Rule
from epagent.core.lessons.cases import SURELY, Case, Trials, bads_of, goods_of
from epagent.core.lessons.conflicts import add_checksums, failing_goods
from epagent.core.lessons.passed import PassedLog
from epagent.core.lessons.rule_set import RuleMaker
from epagent.core.lessons.rules import scores_by

MOST_EXAMPLES = 200
FIRST_GOODS, MOST_GOODS = 200, 500  # kept in any case, and at most; examples may come on top
FIRST_OF_A_NAME, FIRST_BADS, MOST_BADS = 50, 200, 300
_ALWAYS_EXAMPLES = 10  # of the alarms that are accepted at once, as several show how much their kind scatters
_SAMPLE = 30  # one round keeps at most so many of the cycles that the rules get wrong
_MOST_EXAMINED = 1000  # of the bad cycles that pass, latest first
_ROUNDS = 8

Earlier = Callable[[], Iterable[AnsweredCycle]]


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
    """One change to the lessons. Call either `add` or `remove`, once; each returns the new lessons."""

    def __init__(self, trials: Trials, lessons: Lessons, earlier: Earlier) -> None:
        self._trials, self._before, self._earlier = trials, lessons, earlier
        self._kept = trials.cases(lessons.taught)
        self._others: dict[Case, None] = {}  # the answered cycles that are at hand and not kept, in order
        self._replaced: set[Case] = set()  # those of both that have a later answer
        self._latest: dict[str | bytes, int] = {}  # the highest answer number for each id and checksum
        self._new: set[Case] = set()
        self._passed = PassedLog(trials.scoring, lessons.passed)
        self._examples, self._rules = [self._kept[at] for at in lessons.examples or ()], list(lessons.rules)
        self._overruled: dict[Case, Case] = {}  # good cycles, each with the bad one that wins
        self._sampled: set[Case] = set()  # good cycles that a kept one stands for
        kept = {(case.answered.number, case.identity) for case in self._kept}
        self._checksums = [e for e in lessons.checksums if (e.number, e.id or e.checksum) not in kept]
        self._conflicts = lessons.conflicts
        self._is_rebuilt = self._has_earlier = False

    def add(self, cycles: Sequence[AnsweredCycle]) -> Lessons:
        """With no cycles, derives the lessons again."""
        numbers, count = [each.number for each in cycles], len(self._kept)
        first = min(numbers, default=0)
        self._new = set(self._take_up(sorted(cycles, key=lambda each: each.number)))
        if self._new:
            self._passed.note(max(first, self._now), self._rules)
        self._keep_first(first)
        if len(self._kept) > count or not cycles:
            self._rebuild()
        self._keep_what_fails(first)
        return replace(self._result(), given=max([self._before.given, *numbers]))

    def remove(self, numbers: Collection[int]) -> Lessons:
        left = [case for case in self._kept if case.answered.number not in numbers]
        self._kept = [case for case in left if case.answered.kept_since not in numbers]
        self._checksums = [each for each in self._checksums if each.number not in numbers]
        self._conflicts = tuple(each for each in self._conflicts if each.number not in numbers)
        self._take_up([case.answered for case in left if case.answered.kept_since in numbers])
        self._rebuild()
        # If this was the latest answer, the kept cycles are now those that did without it.
        if all(case.answered.number < min(numbers, default=0) for case in (*self._kept, *self._others)):
            lessons = self._result()
            if all(each.code != "too_many" for each in lessons.conflicts):
                return lessons
        self._keep_what_fails(0)
        return self._result()

    # Which answers count

    def _take_up(self, cycles: Sequence[AnsweredCycle]) -> list[Case]:
        """Measures the cycles that are not at hand yet, and works out which answers are the latest."""
        at_hand = {(case.answered.number, case.identity) for case in (*self._kept, *self._others)}
        added = [c for c in self._trials.cases(cycles) if (c.answered.number, c.identity) not in at_hand]
        self._others |= dict.fromkeys(added)
        cases = [*self._kept, *self._others]
        answers = [(case.answered.number, case.answered.id, case.checksum) for case in cases]
        answers += ((each.number, each.id, each.checksum) for each in self._checksums)
        for number, own_id, checksum in sorted(answers):
            self._latest[own_id or checksum] = self._latest[checksum] = number
        self._replaced = {case for case in cases if self._latest[case.identity] > case.answered.number}
        return added

    def _in_force(self, cases: Iterable[Case]) -> list[Case]:
        return [case for case in cases if case not in self._replaced]

    @property
    def _now(self) -> int:
        """The latest answer that the kept cycles depend on."""
        return max((max(c.answered.number, c.answered.kept_since) for c in self._kept), default=0)

    # Which cycles are kept. `batch` is the first number of the answers that are being added.

    def _keep_first(self, batch: int) -> None:
        """Keeps the first of each kind, the first alarms that are accepted at once, and second answers."""
        goods, names = len(goods_of(self._kept)), Counter(bad.answered.name for bad in bads_of(self._kept))
        # A cycle that is given again with its own answer, as after a relearn, is no second answer.
        known = [(case.answered.number, case.identity) for case in self._kept]
        known += ((each.number, each.id or each.checksum) for each in self._checksums)
        first_answer = {key: number for number, key in sorted(known, key=lambda pair: -pair[0])}
        alarms: Counter[int] = Counter()
        bads = []
        for case in self._in_force(self._others):
            answered = case.answered
            keys = case.identity, case.checksum
            must = any(first_answer.get(key, answered.number) != answered.number for key in keys)
            if answered.is_good:
                alarms[answered.batch] += answered.alarmed
                has_room = len(self._examples) < MOST_EXAMPLES // 2 and goods < MOST_GOODS
                is_example = answered.alarmed and alarms[answered.batch] <= _ALWAYS_EXAMPLES and has_room
                if is_example or must or goods < FIRST_GOODS:
                    self._keep_good(case, batch, is_example=is_example or self._trials.needs_example(case))
                    goods += 1
            else:
                room = FIRST_BADS if names[answered.name] else MOST_BADS
                is_first = names[answered.name] < FIRST_OF_A_NAME and names.total() < room
                was_kept = answered.deviation.size  # under an earlier baseline
                if is_first or must or was_kept:
                    bads.append(case)
                    names[answered.name] += 1
        self._keep_bads(bads, batch)

    def _keep_what_fails(self, batch: int) -> None:
        """Keeps more cycles until all get their answer, or no more can help."""
        for _ in range(_ROUNDS):
            count = len(self._kept)
            self._keep_failing_goods(batch)
            if len(self._kept) == count:
                self._keep_missed_bads(batch)
            if len(self._kept) == count:
                return
            self._rebuild()

    def _keep_failing_goods(self, batch: int) -> None:
        goods, caught = goods_of(self._in_force(self._others)), []
        winners = {(bad.answered.number, bad.answered.name) for bad in self._overruled.values()}
        for good, (score, rule) in zip(goods, self._trials.by_rules(goods, self._rules), strict=True):
            if rule and score > 1 / SURELY:
                if not (good in self._sampled and (rule.number, rule.name) in winners):
                    caught.append((score, good))
            elif len(self._examples) < MOST_EXAMPLES and self._trials.needs_example(good):
                self._keep_good(good, batch, is_example=True)
        # The sample spans their scores from the highest down, so one round can move a limit past them all.
        caught.sort(key=lambda pair: -pair[0])
        size = min(len(caught), _SAMPLE, MOST_GOODS - len(goods_of(self._kept)))
        unsampled = {good for _, good in caught} - self._sampled
        self._sampled |= unsampled
        for at in range(size):
            _, good = caught[at * len(caught) // size]
            is_example = self._trials.needs_example(good)
            self._keep_good(good, batch, is_example=is_example, stands_for=len(unsampled) / size)

    def _keep_missed_bads(self, batch: int) -> None:
        """Keeps those that a rule of their own would clearly catch. A checksum does for the rest."""
        scoring, room = self._trials.scoring, MOST_BADS - len(bads_of(self._kept))
        missed = self._trials.missed(bads_of(self._in_force(self._others)), self._rules)
        if not missed or room <= 0:
            return
        sample = sorted(missed, key=lambda bad: -bad.answered.number)[:_MOST_EXAMINED]
        found = zip(sample, self._rule_maker(sample[:_SAMPLE]).examine(sample), strict=True)
        chosen: dict[Case, Rule] = {}
        for bad, (_, derived, has_been_passing) in sorted(found, key=lambda pair: -pair[1].derived.clearance):
            is_clear = has_been_passing or derived.clearance >= scoring.model.tuning.rule_least_clearance
            if is_clear and not any(scores_by(rule, bad.traits) > 1 for rule in chosen.values()):
                chosen[bad] = derived.rule
        self._keep_bads(list(chosen)[: min(room, _SAMPLE)], batch)

    def _keep_good(self, good: Case, batch: int, *, is_example: bool, stands_for: float = 1.0) -> None:
        is_example = is_example and len(self._examples) < MOST_EXAMPLES
        self._keep(good, replace(good.answered, is_example=is_example, stands_for=stands_for), batch)
        if is_example:
            self._use_examples([*self._examples, good])

    def _keep_bads(self, bads: Sequence[Case], batch: int) -> None:
        """Notes how each differs from the good cycles of its time, as the machine may change later."""
        new = [bad for bad in bads if not bad.answered.deviation.size]
        found = dict(zip(new, self._rule_maker(bads).examine(new), strict=True)) if new else {}
        for bad in bads:
            deviation = found[bad].deviation if bad in found else bad.answered.deviation
            self._keep(bad, replace(bad.answered, deviation=deviation), batch)
        if passing := [each.derived.rule for each in found.values() if each.has_been_passing]:
            self._passed.leave_out(self._now, passing)

    def _keep(self, case: Case, answered: AnsweredCycle, batch: int) -> None:
        since, batch = (answered.number, batch) if case in self._new else (self._now, answered.number)
        case.answered = replace(
            answered, kept_since=max(since, answered.number), batch=answered.batch or batch, rules={}
        )
        self._kept.append(case)
        del self._others[case]

    # The examples and rules, from the kept cycles

    def _rebuild(self) -> None:
        self._passed.go_back_to(self._now)
        self._rules, self._overruled, self._is_rebuilt = [], {}, True
        if any(case.answered.kept_since for case in self._kept):
            self._derive()
        else:
            self._rules += with_examples_and_rules(Lessons(tuple(c.answered for c in self._kept))).rules
            self._use_examples(goods_of(self._kept))
        if not self._has_earlier and self._may_change_other_verdicts():
            self._has_earlier, known = True, {(each.number, each.id) for each in self._conflicts}
            earlier = self._take_up(list(self._earlier()))
            self._sampled |= {case for case in earlier if (case.answered.number, case.answered.id) in known}

    def _may_change_other_verdicts(self) -> bool:
        examples = [id(self._before.taught[at].cycle) for at in self._before.examples or ()]
        is_same = examples == [id(case.answered.cycle) for case in self._examples]
        return not (self._new and is_same and not bads_of(self._kept))

    def _derive(self) -> None:
        kept = self._in_force(self._kept)
        same = {bad.checksum: bad for bad in bads_of(kept)}
        self._overruled = {good: same[good.checksum] for good in goods_of(kept) if good.checksum in same}
        self._choose_examples()
        if same:
            self._rules, overruled = self._rule_maker().make(self._trials, self._cycles_by_name())
            if overruled:
                self._overruled |= overruled
                self._choose_examples()
                self._rules, _ = self._rule_maker().make(self._trials, None)

    def _cycles_by_name(self) -> Counter[str | None]:
        """Counts the bad cycles, up to the latest answer that the kept cycles depend on."""
        now, cases = self._now, bads_of(self._in_force([*self._kept, *self._others]))
        names = {(each.number, each.id or each.checksum): each.name for each in self._checksums}
        names |= {(bad.answered.number, bad.identity): bad.answered.name for bad in cases}
        return Counter(name for (number, key), name in names.items() if self._latest[key] == number <= now)

    def _choose_examples(self) -> None:
        goods = self._trusted_goods()
        self._use_examples([good for good in goods if good.answered.is_example][:MOST_EXAMPLES])
        for good in goods:  # one may have relied on an example that is gone
            has_room = len(self._examples) < MOST_EXAMPLES
            if has_room and not good.answered.is_example and self._trials.needs_example(good):
                self._use_examples([*self._examples, good])

    def _use_examples(self, examples: list[Case]) -> None:
        self._examples = examples
        self._trials.use_examples(case.answered for case in examples)

    def _trusted_goods(self) -> list[Case]:
        return [good for good in goods_of(self._in_force(self._kept)) if good not in self._overruled]

    def _rule_maker(self, more_bads: Sequence[Case] = ()) -> RuleMaker:
        bads = [*bads_of(self._in_force(self._kept)), *more_bads]
        return RuleMaker(self._trials.scoring, self._trusted_goods(), bads, self._passed.traits)

    # The result

    def _result(self) -> Lessons:
        kept, others = self._in_force(self._kept), self._in_force(self._others)
        bads, at_hand = bads_of(kept), {(c.answered.number, c.identity) for c in self._kept}
        checksums = [
            replace(each, is_replaced=self._latest[each.id or each.checksum] > each.number)
            for each in self._checksums
            if (each.number, each.id or each.checksum) not in at_hand
        ]
        # A cycle that is not kept cannot be checked again once its curves are gone, so it always gets one.
        uncertain = [*self._trials.missed(bads, self._rules), *bads_of(others)]
        checksums, conflicts = add_checksums(self._trials, checksums, uncertain, self._rules)
        same = {bad.checksum for bad in uncertain}
        goods = goods_of([*(c for c in kept if self._is_rebuilt or c.checksum in same), *others])
        conflicts += failing_goods(self._trials, goods, bads, self._rules, self._overruled, checksums)

        self._passed.go_back_to(self._now)
        places = {case: at for at, case in enumerate(self._kept)}
        bad_numbers = {bad.answered.number for bad in bads} | {
            e.number for e in checksums if not e.is_replaced
        }
        return Lessons(
            taught=tuple(case.answered for case in self._kept),
            given=self._before.given,
            passed=self._passed.to_store() if bads_of(self._kept) else (),
            replaced=tuple(at for case, at in places.items() if case in self._replaced),
            examples=tuple(places[case] for case in self._examples),
            rules=tuple(self._rules),
            checksums=tuple(checksums),
            conflicts=(*self._lasting_conflicts([*goods, *bads, *bads_of(others)], bad_numbers), *conflicts),
        )

    def _lasting_conflicts(self, checked: Sequence[Case], bad_numbers: Collection[int]) -> list[BrokenAnswer]:
        """The earlier conflicts of cycles that were not checked now, as long as their answers count."""
        gone = {(c.answered.number, c.answered.id or c.answered.label) for c in (*checked, *self._replaced)}
        return [
            each
            for each in self._conflicts
            if (each.number, each.id or each.label) not in gone
            and self._latest.get(each.id, 0) <= each.number
            and (not each.against or each.against in bad_numbers)
        ]
