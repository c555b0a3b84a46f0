"""Keeps the recent cycles that passed, as they were at each answer, so that an undo can go back to them."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from epagent.core.arrays import Floats
from epagent.core.checks.model import PassedCycles, Rule
from epagent.core.checks.numpy_kernel import Singles
from epagent.core.checks.scoring import Scoring
from epagent.core.lessons.rules import scores_by

_ROWS = 200  # of one copy, unless the detector remembers more
_BYTES = 2**21  # for all copies, though two are always kept


class PassedLog:
    """The copies of the passed cycles' traits, oldest first. The latest is in force."""

    def __init__(self, scoring: Scoring, copies: Sequence[PassedCycles]) -> None:
        self._scoring, self._copies = scoring, list(copies)

    @property
    def traits(self) -> Floats:
        return self._in_units(self._latest)

    def note(self, number: int, rules: Sequence[Rule]) -> None:
        """Adds what the detector has passed lately. Earlier cycles make up the number."""
        rows = self._without(np.vstack([self._latest, self._scoring.passed()]).astype("<f4"), rules)
        newest = list(dict.fromkeys(row.tobytes() for row in rows[::-1]))
        self._add(number, b"".join(newest[: max(_ROWS, len(self._scoring.tracer.passed))][::-1]))

    def leave_out(self, number: int, rules: Sequence[Rule]) -> None:
        """Takes out the cycles that turn out to have a fault."""
        self._add(number, self._without(self._latest, rules).tobytes())

    def go_back_to(self, number: int) -> None:
        self._copies = [copy for copy in self._copies if copy.number <= number]

    def to_store(self) -> tuple[PassedCycles, ...]:
        size = max((len(copy.traits) for copy in self._copies), default=0)
        most = max(2, _BYTES // (size + 1))
        if len(self._copies) <= most:
            return tuple(self._copies)
        oldest, *others = self._copies[-most:]
        return (replace(oldest, number=0), *others)  # it now stands for all earlier ones

    @property
    def _latest(self) -> Singles:
        traits = self._copies[-1].traits if self._copies else b""
        return np.frombuffer(traits, "<f4").reshape(-1, len(self._scoring.centre))

    def _add(self, number: int, traits: bytes) -> None:
        if traits != self._latest.tobytes():
            self._copies.append(PassedCycles(max([number, *(c.number for c in self._copies[-1:])]), traits))

    def _without(self, rows: Singles, rules: Sequence[Rule]) -> Singles:
        """Leaves out the cycles that passed only because their fault had not been taught yet."""
        traits, keep = self._in_units(rows), np.ones(len(rows), bool)
        for rule in rules:
            keep &= scores_by(rule, traits) <= 1
        return rows[keep]

    def _in_units(self, in_spreads: Singles) -> Floats:
        traits: Floats = self._scoring.centre + self._scoring.spread * in_spreads
        return traits
