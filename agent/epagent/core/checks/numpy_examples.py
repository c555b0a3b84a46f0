"""Compares a cycle with unusual good ones in NumPy: the twin of native/examples.c."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.model import DURATION, Measure, Reference, by_sensor
from epagent.core.checks.numpy_checks import Aligner


class Example(NamedTuple):
    """An unusual good cycle, and the room around it."""

    curves: Floats  # 3 x sensors x samples, aligned
    scales: Floats  # for each of `measures_against`: its centre, 1 / the room above, and 1 / the room below
    shrink: Floats | None  # by sensor, for the EP chart; None if the example's own shape is normal


def measures_against(curves: Floats, measures: Floats, other: Floats, reference: Reference) -> Floats:
    """A cycle's measures with `other` curves as the normal ones. CURVE is a distance, not a log."""
    residual, width = (curves - other) * reference.weight, reference.bump_width
    sums = np.zeros((len(residual[0]), residual.shape[2] + 1))
    np.cumsum(residual[0], axis=1, out=sums[:, 1:])
    against = measures.copy()
    out = by_sensor(against)
    out[Measure.CURVE] = np.abs(residual[0]).mean(axis=1)
    out[Measure.OFFSET] = residual[0].mean(axis=1)
    out[Measure.GAIN] = (residual[0] * reference.gain_direction).mean(axis=1)
    out[Measure.SPIKE] = np.maximum(residual[1], -residual[2]).max(axis=1, initial=0)
    out[Measure.BUMP] = np.abs(sums[:, width:] - sums[:, :-width]).max(axis=1) / width
    return against


def scores_against(aligner: Aligner, example: Example, reference: Reference) -> Floats:
    centre, above, below = example.scales
    excess = measures_against(aligner.curves, aligner.measures, example.curves, reference) - centre
    scores: Floats = np.maximum(excess * above, -excess * below)
    return scores


def highest_by_sensor(scores: Floats) -> Floats:
    """And the duration's, last."""
    return np.append(by_sensor(scores).max(axis=0), scores[DURATION])


class Comparer:
    def __init__(
        self, aligner: Aligner, reference: Reference, noise: Floats, examples: Sequence[Example]
    ) -> None:
        """`noise` is, by sensor, a good cycle's usual squared distance from the normal curve."""
        self._noise = noise
        self._aligner, self._reference, self._examples = aligner, reference, examples

    def scores_left(self, example: int, scores: Floats) -> Floats:
        """Each measure's score against that example, but no more than its sensor's highest in `scores`."""
        highest = highest_by_sensor(scores)
        bounds = np.append(np.tile(highest[:-1], len(Measure)), highest[-1])
        left: Floats = np.minimum(
            scores_against(self._aligner, self._examples[example], self._reference), bounds
        )
        return left

    def compare(
        self, scores: Floats, shape: float, score_shape: Callable[[Floats], float]
    ) -> tuple[float, int]:
        """The lowest score against any example, and that example or -1. Only what has failed is compared."""
        before = highest_by_sensor(scores)
        lowest, nearest = max(float(before.max()), shape), -1
        for at, example in reversed(list(enumerate(self._examples))):
            against = highest_by_sensor(scores_against(self._aligner, example, self._reference))
            own = float(np.minimum(before, against)[before > 1].max(initial=0))
            if shape > 1 and own < lowest:
                profile = self._as_if_normal(example)
                own = max(own, shape if profile is None else min(shape, score_shape(profile)))
            if own < lowest:
                lowest, nearest = own, at
        return lowest, nearest

    def _as_if_normal(self, example: Example) -> Floats | None:
        """The cycle's difference from the example, on the normal curves. None if it is nearer to those."""
        curves, normal = self._aligner.curves[0], self._reference.expected[0]
        gap = curves - example.curves[0]
        if example.shrink is None:
            return None
        if (gap**2).sum() >= ((curves - normal) ** 2).sum() + (self._noise / example.shrink**2).sum():
            return None
        profile: Floats = normal + gap * example.shrink[:, None]
        return profile
