"""Picks the most typical of the learning cycles, by a measure that bad cycles among them cannot distort."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.fitting import align, align_to_median
from epagent.core.checks.model import DURATION, Recorded
from epagent.core.checks.numpy_kernel import LARGEST_RESIDUAL
from epagent.core.tuning import Tuning

MIN_CYCLES = 5
ADVISED_CYCLES = 100

_COMPARED_WITH = 100  # each cycle is compared with at most so many, so that the work grows only linearly
_SQUARED_MEDIAN_DEVIATION = 0.455  # of a normal distribution, as a share of its variance
# Smaller distances than these mean nothing.
_LEAST_CURVE, _LEAST_PEAK = 0.5, 2.0  # in spreads
_LEAST_DURATION = 0.02  # as a share


def typical_cycles(cycles: Sequence[Recorded], tuning: Tuning) -> list[int]:
    """Returns the positions of the least odd cycles. They are more than half of all."""
    oddness = _oddness(cycles, tuning)
    count = min(math.ceil(tuning.typical_share * len(cycles)), int((oddness < tuning.never_typical).sum()))
    count = max(count, len(cycles) // 2 + 1, MIN_CYCLES)
    return sorted(np.argsort(oddness, kind="stable")[:count].tolist())


def _oddness(cycles: Sequence[Recorded], tuning: Tuning) -> Floats:
    """How many times further each cycle is from the others than is usual.

    The curves, their peaks and the duration are compared, and the oddest of the three counts.
    """
    samples = min(int(np.median([len(cycle.values) for cycle in cycles])), tuning.most_samples_if_stretched)
    alignment, floor = align_to_median(cycles, samples, tuning)
    curves, extremes, measures = align(alignment, cycles)
    median = np.median(curves, axis=0)
    variance = np.median(np.abs(curves - median), axis=0) ** 2 / _SQUARED_MEDIAN_DEVIATION
    variance += tuning.pooling * (variance.mean(axis=1, keepdims=True) - variance)
    for values in curves, extremes:
        values -= median
        values /= np.sqrt(variance + floor[:, None] ** 2)
        values.clip(-LARGEST_RESIDUAL, LARGEST_RESIDUAL, out=values)

    peaks = np.concatenate([extremes[:, 0], extremes[:, 1]], axis=2)
    aspects = (
        _distances(curves, np.mean, _LEAST_CURVE),
        _distances(peaks, np.max, _LEAST_PEAK),
        _distances(measures[:, DURATION, None, None], np.max, _LEAST_DURATION),
    )
    oddness: Floats = np.max([(each / np.median(each, axis=0)).mean(axis=1) for each in aspects], axis=0)
    return oddness


def _distances(values: Floats, size: Callable[..., Floats], least: float) -> Floats:
    """For each cycle and sensor, the distance within which half of the cycles lie.

    The nearest cycle would not do, as faults that are alike would vouch for each other.
    """
    singles = values.astype(np.float32)
    # Evenly spaced cycles could all come from the one bad nest of a rotary table.
    compared = singles[np.random.default_rng(0).permutation(len(values))[:_COMPARED_WITH]]
    apart = [
        np.quantile(size(np.abs(compared - own), axis=2), 0.5, axis=0, method="lower") for own in singles
    ]
    distances: Floats = np.hypot(np.array(apart, float), least)
    return distances
