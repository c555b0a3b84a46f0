"""Checks that are written in NumPy alone, and run beside the compiled ones. This is how to try a new check.

Subclass ExtraCheck, in an experiment's own file or at the end of this one, and fit with a tuning that names
it: `Detector.fit(cycles, _tuning=replace(CURRENT, extra_checks=("area",)))`. The model stores what the check
has learned under its name, so models without it judge as before. tests/core/test_extra_checks.py has an
example.
"""

from collections.abc import Collection, Sequence
from typing import ClassVar, NamedTuple, Self

import msgspec
import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks import kernel
from epagent.core.checks.model import Model, Recorded, decode_as, encode
from epagent.core.checks.reasons import AlarmReason, CheckFinding


class CheckedCycle(NamedTuple):
    """A cycle as an extra check sees it."""

    values: Floats  # samples x sensors, as the cycle was given
    duration: float
    curves: Floats  # sensors x samples, stretched to the baseline's length and aligned


class ExtraCheck(msgspec.Struct, frozen=True):
    """The base of a NumPy check. Its fields hold what it has learned, as `Array`s or plain Python values."""

    name: ClassVar[str]

    @classmethod
    def fit(cls, cycles: Sequence[CheckedCycle]) -> Self:
        """Learns from the baseline's cycles, which come in the order of recording."""
        raise NotImplementedError

    def scores(self, cycle: CheckedCycle) -> Floats:
        """Returns a score for each sensor. Above 1 is an alarm."""
        raise NotImplementedError


def fit_extra_checks(model: Model, cycles: Sequence[Recorded]) -> dict[str, bytes]:
    """Fits the checks that the model's tuning names, and returns their stored form by name."""
    kinds = {name: _class_named(name) for name in model.tuning.extra_checks}
    aligner = kernel.Aligner(model.alignment)
    checked = [_checked(aligner, cycle) for cycle in cycles] if kinds else []
    return {name: encode(kind.fit(checked)) for name, kind in kinds.items()}


class ExtraChecks:
    """Runs a model's extra checks, except those that are switched off."""

    def __init__(self, model: Model, sensitivity: float, off: Collection[str]) -> None:
        self._model, self._sensitivity, self._aligner = model, sensitivity, kernel.Aligner(model.alignment)
        self._checks = [
            decode_as(_class_named(name), data)
            for name, data in model.extra_checks.items()
            if name not in off
        ]
        self.set_accepted([])

    def set_accepted(self, cycles: Sequence[Recorded]) -> None:
        """Widens each check's limit for each sensor, as far as it takes for these cycles to pass."""
        self._widening = np.ones((len(self._checks), len(self._model.sensors)))
        for cycle in cycles:
            needed = self._model.tuning.extra_check_margin * self.scores(cycle, with_accepted=False)
            np.maximum(self._widening, needed, out=self._widening)

    def scores(self, cycle: Recorded, *, with_accepted: bool = True) -> Floats:
        """Returns checks x sensors."""
        checked, scores = _checked(self._aligner, cycle), np.empty_like(self._widening)
        for row, check in enumerate(self._checks):
            found = np.asarray(check.scores(checked), float)
            # NaN is above no limit, so it would pass a cycle that was not judged.
            if found.shape != scores[row].shape or not np.isfinite(found).all():
                raise ValueError(f"the check {check.name!r} gave {found}, not a finite score for each sensor")
            scores[row] = self._sensitivity * found
        return scores / self._widening if with_accepted else scores

    def explain(self, scores: Floats) -> AlarmReason:
        """Names the check and the sensor with the highest score, and the other sensors that failed."""
        highest, names = scores.max(axis=0), self._model.sensors
        worst, *others = (at for at in np.argsort(-highest, kind="stable").tolist() if highest[at] > 1)
        check = self._checks[scores[:, worst].argmax()]
        return AlarmReason(
            [CheckFinding(check.name, "extra", names[worst])], tuple(names[at] for at in others)
        )


def _checked(aligner: kernel.Aligner, cycle: Recorded) -> CheckedCycle:
    values = aligner.align(cycle.values, cycle.duration)
    return CheckedCycle(values, cycle.duration or len(values), aligner.curves[0].copy())


def _class_named(name: str) -> type[ExtraCheck]:
    for kind in reversed(ExtraCheck.__subclasses__()):
        if kind.name == name:
            return kind
    raise ValueError(f"the baseline needs the check {name!r}, which this version of epagent does not have")
