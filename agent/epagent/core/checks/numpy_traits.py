"""A cycle's traits in NumPy: the twin of native/traits.c. traits.py says what they are."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from epagent.core.arrays import Floats
from epagent.core.checks.numpy_checks import Aligner
from epagent.core.checks.traits import in_spreads, traits_of

Singles: TypeAlias = NDArray[np.float32]


class Sums(NamedTuple):
    """A cumulative sum for each of the last so many traits. The tracer and its owner share the arrays."""

    totals: Singles
    ages: Singles  # cycles since the total was last 0
    allowance: Singles  # so much of each cycle's trait does not count
    cap: Singles  # and no more than this does
    lowest: Singles  # a total whose size is outside these two is news
    highest: Singles
    most: float  # the largest size of a total


class Tracer:
    """`passed` is a ring of the traits of the latest of the `remembered` cycles."""

    def __init__(
        self, aligner: Aligner, centre: Floats, weight: Floats, capacity: int, sums: Sums | None
    ) -> None:
        self._aligner, self._centre, self._weight, self._sums = aligner, centre, weight, sums
        self._rules = np.empty((0, len(centre) + 1))
        self.values: Floats = np.zeros(len(centre))
        self.passed: Singles = np.empty((capacity, len(centre)), np.float32)
        self.remembered = self.rule = 0

    def set_rules(self, rules: Floats) -> None:
        """Each row is a weight for each trait, and then a constant."""
        self._rules = rules

    def trace(self, cycle: Floats) -> float:
        """The highest score by a rule, which is then `rule`."""
        self.values[:] = in_spreads(traits_of(cycle, self._aligner.measures), self._centre, self._weight)
        if not len(self._rules):
            return 0.0
        scores = self._rules @ np.append(self.values, 1)
        self.rule = int(scores.argmax())
        return max(0.0, float(scores.max()))

    def remember(self) -> None:
        if len(self.passed):
            self.passed[self.remembered % len(self.passed)] = self.values
            self.remembered += 1

    def add_up(self) -> bool:
        """Whether there is news."""
        if (sums := self._sums) is None:
            return False
        values = self.values[-len(sums.totals) :].astype(np.float32)
        grown = sums.totals + values.clip(-sums.cap, sums.cap)
        left = (grown - grown.clip(-sums.allowance, sums.allowance)).clip(-sums.most, sums.most)
        sums.totals[:] = np.where(left * sums.totals < 0, 0, left)
        sums.ages[:] = np.where(sums.totals == 0, 0, sums.ages + 1)
        sizes = np.abs(sums.totals)
        return bool((sizes > sums.highest).any() or (sizes < sums.lowest).any())
