"""Chooses the rules for all bad answers, and decides between a fault and the good answers that resemble it.

A rule's limits lie beyond every cycle that was answered as good. Where that would lose a fault which is
otherwise clear, bad wins, and those good cycles go on alarming. The exception is a "fault" that more answers
call good than bad: it is then a bad cycle that looks like good ones.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from epagent.core.arrays import Floats
from epagent.core.checks.model import AnsweredCycle, Rule
from epagent.core.checks.scoring import Scoring
from epagent.core.checks.traits import finest_spreads
from epagent.core.lessons.cases import Case, Trials, rows_equal_to
from epagent.core.lessons.rules import DerivedRule, GoodCycles, scores_by

MOST_RULES = 50
FEWEST_GOODS = 5


class _Candidate(NamedTuple):
    """Bad cycles whose mean deviation may get a rule."""

    members: list[int]  # positions in the bad cycles
    only_if_needed: bool


class Finding(NamedTuple):
    """How a bad cycle differs from the good ones, and the rule that it would get on its own."""

    deviation: Floats
    derived: DerivedRule
    has_been_passing: bool = False  # whether most of the cycles that passed lately have its fault


class RuleMaker:
    """Makes the rules for these bad cycles. `passed` has the traits of recent cycles that passed."""

    def __init__(self, scoring: Scoring, goods: Sequence[Case], bads: Sequence[Case], passed: Floats) -> None:
        self._scoring, self._tuning, self._goods, self._bads = scoring, scoring.model.tuning, goods, bads
        baseline = passed[:0] if scoring.model.traits is None else scoring.model.traits
        self._baseline, self.passed = baseline[self._is_not_bad(baseline)], passed[self._is_not_bad(passed)]
        if len(self._baseline) + len(self.passed) < FEWEST_GOODS:  # the good ones are the same as the bad
            self._baseline, self.passed = baseline, passed
        self._good_traits = self._traits(goods)
        if len(self._baseline) + len(self.passed) + len(goods) < FEWEST_GOODS:
            raise ValueError(
                "too few good cycles are known to compare the fault with: "
                f"fit the detector again, or let it judge {FEWEST_GOODS} good cycles first"
            )

    @cached_property
    def all_good(self) -> GoodCycles:
        return self._good_cycles(self._good_traits, self.passed)

    @cached_property
    def _without_passed(self) -> GoodCycles:
        return self._good_cycles(self._good_traits, self.passed[:0])

    @cached_property
    def _without_answers(self) -> GoodCycles:
        """Takes no good answer on trust. Those that passed anyway count as any other passed cycle."""
        passed_anyway = self._good_traits[[not good.answered.alarmed for good in self._goods]]
        if len(self._baseline) + len(self.passed) + len(passed_anyway) < FEWEST_GOODS:
            return self.all_good
        return self._good_cycles(self.passed[:0], np.vstack([self.passed, passed_anyway]))

    @cached_property
    def _deviations(self) -> Floats:
        return np.array([bad.answered.deviation for bad in self._bads])

    def examine(self, bads: Sequence[Case]) -> list[Finding]:
        """Compares new bad cycles with the good ones. Those that passed count, unless most have the fault."""
        traits = self._traits(bads)
        deviations = traits - self.all_good.usual
        found = [Finding(*pair) for pair in zip(deviations, self.all_good.rules_for(deviations), strict=True)]
        unclear = [at for at, each in enumerate(found) if each.derived.clearance <= 1]
        if unclear and len(self.passed) and len(self._baseline) + len(self._goods) > 1:
            deviations = traits[unclear] - self._without_passed.usual
            by_known = self._without_passed.rules_for(deviations)
            for at, deviation, derived in zip(unclear, deviations, by_known, strict=True):
                if derived.clearance > 1 and np.median(scores_by(derived.rule, self.passed)) > 1:
                    found[at] = Finding(deviation, derived, has_been_passing=True)
        return found

    def make(
        self, trials: Trials, counts: Mapping[str | None, int] | None
    ) -> tuple[list[Rule], dict[Case, Case]]:
        """Returns the rules, and each good cycle that they must overrule with the bad one that wins.

        `counts` says how many bad cycles each name has, kept or not. Without it nothing is overruled.
        """
        rules: list[Rule] = []
        overruled: dict[Case, Case] = {}
        clear, passes_checks = self._tuning.rule_least_clearance, np.array(trials.pass_checks(self._bads))
        is_caught = np.zeros(len(self._bads), bool)
        candidates = self._candidates()
        means = np.array([self._deviations[each.members].mean(axis=0) for each in candidates])
        sizes = [len(each.members) for each in candidates]
        trusting, doubting = self.all_good.rules_for(means, sizes), list[DerivedRule]()
        for at, (members, only_if_needed) in enumerate(candidates):
            if len(rules) == MOST_RULES or (only_if_needed and is_caught[members].all()):
                continue
            first, derived = self._bads[members[0]], trusting[at]
            if not only_if_needed or derived.clearance >= clear:
                derived = self._sparing_goods(derived)
            if derived.clearance < clear and self._goods:
                # A few accepted cycles of another kind widen every spread, so the rule may do better without.
                doubting = doubting or self._without_answers.rules_for(means, sizes)
                if doubting[at].clearance > (clear if only_if_needed else derived.clearance):
                    derived = max(derived, self._sparing_goods(doubting[at]), key=lambda each: each.clearance)
            if derived.clearance < clear:
                if not passes_checks[members].any():
                    continue
                if counts and doubting:
                    overruled |= dict.fromkeys(self._in_the_way(doubting[at], counts, passes_checks), first)
                # Any cycle stands out a little in some stretch or measure. Only the filter allows for that.
                is_faint = derived.clearance > 1 or derived.clearances[0] >= self._tuning.faintest_pattern
                if only_if_needed or not is_faint:
                    continue
            rules.append(replace(derived.rule, number=first.answered.number, name=first.answered.name))
            is_caught |= (self._deviations @ derived.rule.weights.T > clear).any(axis=1)
        return rules, overruled

    def _candidates(self) -> list[_Candidate]:
        """All the cycles of each name together, and then each on its own.

        Those that were missed come first, as the checks catch the others anyway.
        """
        by_name: dict[str | None, list[int]] = {}
        for at, bad in enumerate(self._bads):
            by_name.setdefault(bad.answered.name, []).append(at)
        candidates = [_Candidate(members, False) for members in by_name.values() if len(members) > 1]
        for members in by_name.values():
            candidates += (_Candidate([at], len(members) > self._tuning.own_rules) for at in members)
        return sorted(
            candidates, key=lambda each: all(self._bads[at].answered.alarmed for at in each.members)
        )

    def _in_the_way(
        self, derived: DerivedRule, counts: Mapping[str | None, int], passes_checks: np.ndarray
    ) -> list[Case]:
        """The fewest good cycles without which a fault is clear, unless they outvote it."""
        rule = derived.rule
        clear = rule.weights[derived.clearances >= self._tuning.rule_least_clearance]
        if not len(clear):
            return []
        hits = (self._good_traits - rule.usual) @ clear.T > 1
        row = hits.sum(axis=0).argmin()
        goods = [good for good, hit in zip(self._goods, hits[:, row], strict=True) if hit]
        # After a lasting change, every later fault has that change too. So only those that pass count.
        caught = (self._deviations @ clear[row] > 1) & passes_checks
        bads = [bad.answered for bad, is_caught in zip(self._bads, caught, strict=True) if is_caught]
        # The kept cycles of a name are a sample of all. The rule's own cycle is no evidence of others.
        kept = Counter(bad.answered.name for bad in self._bads)
        bad_votes = 1 + sum(counts[bad.name] / kept[bad.name] for bad in bads[1:])
        since = min((bad.number for bad in bads), default=0)
        return goods if self._votes([good.answered for good in goods], since) <= bad_votes else []

    def _votes(self, goods: Sequence[AnsweredCycle], since: int) -> float:
        """How much these good answers count against a fault that was first taught by answer `since`."""
        alarms = [good for good in goods if good.alarmed]
        # Accepting a whole alarm after the fault was taught is one decision, however many cycles it has.
        accepts = len({good.batch for good in alarms if good.number > since}) + sum(
            good.stands_for for good in alarms if good.number <= since
        )
        passed_anyway = sum(good.stands_for for good in goods if not good.alarmed)
        return passed_anyway + max(0, accepts - self._tuning.mistaken_accepts)

    def _sparing_goods(self, derived: DerivedRule) -> DerivedRule:
        """Moves each limit beyond the cycles that were answered as good."""
        rule, clearances = derived
        scores = (self._good_traits @ rule.weights.T - rule.weights @ rule.usual) * self._scoring.sensitivity
        widening = (self._tuning.rule_margin * scores.max(axis=0, initial=0)).clip(min=1)
        # No limit is nearer than halfway to the fault, so the fault scores at most 2.
        clearances = np.minimum(clearances, 2) / widening
        return DerivedRule(replace(rule, weights=rule.weights / widening[:, None]), clearances)

    def _good_cycles(self, answered: Floats, passed: Floats) -> GoodCycles:
        finest = finest_spreads(self._scoring.model, self._scoring.limits)
        return GoodCycles(np.vstack([self._baseline, answered]), passed, finest, self._tuning)

    def _traits(self, cases: Sequence[Case]) -> Floats:
        return np.array([case.traits for case in cases]).reshape(-1, len(self._scoring.centre))

    def _is_not_bad(self, rows: Floats) -> np.ndarray:
        """A bad cycle may have passed, or have been learned."""
        keep = np.ones(len(rows), bool)
        for bad in self._bads:
            keep[rows_equal_to(bad.traits, rows, self._scoring)] = False
        return keep
