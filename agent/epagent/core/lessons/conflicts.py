"""Chooses the rules for all bad answers, and decides between a fault and the good answers that resemble it.

A rule's limits lie beyond every cycle that was answered as good. Where that would lose a fault which is
otherwise clear, bad wins, and those good cycles go on alarming. The exception is a "fault" that far more
answers call good than bad: it is then a bad cycle that looks like good ones.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from epagent.core.arrays import Floats
from epagent.core.checks.model import AnsweredCycle, Rule
from epagent.core.checks.scoring import Scoring
from epagent.core.checks.traits import PARTS, finest_spreads
from epagent.core.lessons.rules import DerivedRule, GoodCycles, scores_by

MOST_RULES = 50
FEWEST_GOODS = 5


@dataclass(eq=False, slots=True)
class Case:
    """An answered cycle, and what the baseline makes of it."""

    answered: AnsweredCycle
    checksum: bytes
    traits: Floats
    is_usual: bool  # whether it passes with no lessons

    @property
    def identity(self) -> str | bytes:
        return self.answered.id or self.checksum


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

    def deviation_of(self, bad: Case) -> tuple[Floats, Rule | None]:
        """How a bad cycle differs from good ones. If most passed cycles have its fault, also their rule."""
        deviation = bad.traits - self.all_good.usual
        known = len(self._baseline) + len(self._goods)
        if len(self.passed) and known > 1 and self.all_good.rule_for(deviation).clearance <= 1:
            from_known = bad.traits - self._without_passed.usual
            derived = self._without_passed.rule_for(from_known)
            if derived.clearance > 1 and np.median(scores_by(derived.rule, self.passed)) > 1:
                return from_known, derived.rule
        return deviation, None

    def make(
        self, passes_checks: Callable[[Case], bool], counts: Mapping[str | None, int] | None
    ) -> tuple[list[Rule], dict[Case, Case]]:
        """Returns the rules, and each good cycle that they must overrule with the bad one that wins.

        `counts` says how many bad cycles each name has, kept or not. Without it nothing is overruled.
        """
        rules: list[Rule] = []
        overruled: dict[Case, Case] = {}
        deviations = np.array([bad.answered.deviation for bad in self._bads])
        names = np.array([bad.answered.name or "" for bad in self._bads], object)
        caught = np.zeros(len(names), bool)
        for members in self._candidates():
            if caught[members].all() or len(rules) == MOST_RULES:
                continue
            first, deviation = self._bads[members[0]], deviations[members].mean(axis=0)
            derived = self._best_rule(deviation, len(members))
            if derived.clearance < self._tuning.rule_least_clearance:
                if not any(passes_checks(self._bads[at]) for at in members):
                    continue
                if counts:
                    overruled |= dict.fromkeys(self._in_the_way(deviation, len(members), counts), first)
                if derived.clearance <= 1:
                    continue
            rule = derived.rule
            rules.append(replace(rule, number=first.answered.number, name=first.answered.name))
            caught |= (names == names[members[0]]) & (scores_by(rule, rule.usual + deviations) > 1.5)
        return rules, overruled

    def _candidates(self) -> list[list[int]]:
        """The sets of bad cycles that may get a rule: all of each name, and then each on its own.

        Those that were missed come first, as the checks catch the others anyway.
        """
        by_name: dict[str | None, list[int]] = {}
        for at, bad in enumerate(self._bads):
            by_name.setdefault(bad.answered.name, []).append(at)
        sets = [each for each in by_name.values() if len(each) > 1] + [[at] for at in range(len(self._bads))]
        return sorted(sets, key=lambda members: all(self._bads[at].answered.alarmed for at in members))

    def _in_the_way(self, deviation: Floats, cycles: int, counts: Mapping[str | None, int]) -> list[Case]:
        """The fewest good cycles without which this fault is clear, unless they outvote it."""
        rule, clearances = self._without_answers.rule_for(deviation, cycles)
        clear = rule.weights[np.array(clearances) >= self._tuning.rule_least_clearance]
        if not len(clear):
            return []
        hits = (self._good_traits - rule.usual) @ clear.T > 1
        row = hits.sum(axis=0).argmin()
        goods = [good for good, hit in zip(self._goods, hits[:, row], strict=True) if hit]
        bads = [bad.answered for bad in self._bads if bad.answered.deviation @ clear[row] > 1]
        names = [bad.answered.name for bad in self._bads]
        bad_votes = sum(counts[bad.name] / names.count(bad.name) for bad in bads)
        # Accepting a whole alarm after the fault was taught is one decision, however many cycles it has.
        since = min((bad.number for bad in bads), default=0)
        later = {good for good in goods if good.answered.alarmed and good.answered.number > since}
        good_votes = len({good.answered.batch for good in later}) + sum(
            good.answered.stands_for for good in goods if good not in later
        )
        return (
            goods
            if good_votes <= self._tuning.good_votes + self._tuning.good_votes_per_bad * bad_votes
            else []
        )

    def _best_rule(self, deviation: Floats, cycles: int) -> DerivedRule:
        """A few accepted cycles of another kind widen every spread, so a rule may do better without them."""
        derived = self._sparing_goods(self.all_good.rule_for(deviation, cycles))
        if derived.clearance >= self._tuning.rule_least_clearance or not self._goods:
            return derived
        other = self._sparing_goods(self._without_answers.rule_for(deviation, cycles))
        return other if other.clearance > derived.clearance else derived

    def _sparing_goods(self, derived: DerivedRule) -> DerivedRule:
        """Moves each limit beyond the cycles that were answered as good."""
        rule, clearances = derived
        scores = (self._good_traits - rule.usual) @ rule.weights.T * self._scoring.sensitivity
        widening = (self._tuning.rule_margin * scores.max(axis=0, initial=0)).clip(min=1)
        # No limit is nearer than halfway to the fault, so the fault scores at most 2.
        clearances = (np.minimum(clearances, 2) / widening).tolist()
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


def rows_equal_to(traits: Floats, rows: Floats, scoring: Scoring) -> np.ndarray:
    """The positions of the rows that come from a cycle with the same readings."""
    by_part, tolerance = 2 * PARTS * len(scoring.model.sensors), 1e-4 * scoring.spread
    near = np.flatnonzero(np.abs(rows[:, by_part - 1] - traits[by_part - 1]) <= tolerance[by_part - 1])
    return near[(np.abs(rows[near] - traits) <= tolerance)[:, :by_part].all(axis=1)]
