"""Measures answered cycles, and tries examples and rules on them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.model import AnsweredCycle, Rule
from epagent.core.checks.scoring import Scoring
from epagent.core.checks.traits import PARTS
from epagent.core.lessons.examples import Examples
from epagent.core.lessons.faults import checksum

SURELY = 1.001  # the two kernels round differently, so a score must be this far from 1 to be relied on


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


def goods_of(cases: Iterable[Case]) -> list[Case]:
    return [case for case in cases if case.answered.is_good]


def bads_of(cases: Iterable[Case]) -> list[Case]:
    return [case for case in cases if not case.answered.is_good]


class Trials:
    """Tries lessons on one detector. It saves the measurements from one derivation for the next."""

    def __init__(self, scoring: Scoring) -> None:
        self.scoring, self._examples = scoring, Examples(scoring)
        self._measured: dict[int, Case] = {}  # by the `id` of the curves, which the case keeps alive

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
        """Puts these examples in force. It is quick if they only add to the present ones."""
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
        (score,) = self.scoring.scores_alone(
            [cycle], with_rules=False, shape="repeated" if alarmed else "once"
        )
        return score > 1

    def pass_checks(self, cases: Sequence[Case]) -> list[bool]:
        """With the examples, and no rules.

        The EP chart's score depends on the cycles before, so a bad cycle that only it fails counts as passed.
        """
        failed = set()
        for are_good in (True, False):
            unusual = [case for case in cases if not case.is_usual and case.answered.is_good == are_good]
            if unusual:
                cycles, limit = [case.answered.cycle for case in unusual], 1 if are_good else SURELY
                scores = self.scoring.scores_alone(
                    cycles, with_rules=False, shape="once" if are_good else "off"
                )
                failed |= {case for case, score in zip(unusual, scores, strict=True) if score > limit}
        return [case not in failed for case in cases]

    def by_rules(self, cases: Sequence[Case], rules: Sequence[Rule]) -> list[tuple[float, Rule | None]]:
        """Each cycle's highest score by any rule, and that rule."""
        if not (rules and cases):
            return [(0.0, None)] * len(cases)
        usual, weights = rules[0].usual, np.array([rule.weights for rule in rules])
        offsets = np.array([rule.weights @ (usual - rule.usual) for rule in rules])
        traits = np.array([case.traits for case in cases]) - usual
        scores = (np.tensordot(traits, weights, (1, 2)) + offsets).reshape(len(cases), -1)
        highest, rows = scores.max(axis=1) * self.scoring.sensitivity, scores.argmax(axis=1)
        return list(
            zip(highest.tolist(), [rules[at] for at in (rows // weights.shape[1]).tolist()], strict=True)
        )

    def missed(self, bads: Sequence[Case], rules: Sequence[Rule]) -> list[Case]:
        """The bad cycles that neither a rule nor a check catches."""
        left = [
            bad for bad, (score, _) in zip(bads, self.by_rules(bads, rules), strict=True) if score <= SURELY
        ]
        return [bad for bad, passes in zip(left, self.pass_checks(left), strict=True) if passes]


def rows_equal_to(traits: Floats, rows: Floats, scoring: Scoring) -> np.ndarray:
    """The positions of the rows that come from a cycle with the same readings."""
    by_part, tolerance = 2 * PARTS * len(scoring.model.sensors), 1e-4 * scoring.spread
    near = np.flatnonzero(np.abs(rows[:, by_part - 1] - traits[by_part - 1]) <= tolerance[by_part - 1])
    equal: np.ndarray = near[(np.abs(rows[near] - traits) <= tolerance)[:, :by_part].all(axis=1)]
    return equal
