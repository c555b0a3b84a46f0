"""Aligns a baseline's cycles, and fits the sensor checks to them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epagent.core.arrays import Floats
from epagent.core.checks import kernel, limits
from epagent.core.checks.model import Alignment, Limits, Recorded, Reference
from epagent.core.checks.numpy_kernel import measure, residuals, score, stretch
from epagent.core.tuning import Tuning

_WIDEST_BAND = 256  # places
_VALUES_AT_ONCE = 2**16  # of a baseline, so that no step needs a second copy of it


class Aligned(NamedTuple):
    """Several cycles, stretched to one length, aligned and measured."""

    curves: Floats  # the means: cycles x sensors x samples
    extremes: Floats  # the highest and lowest readings: cycles x 2 x sensors x samples
    measures: Floats  # cycles x measures

    def layers(self) -> Iterator[Floats]:
        """Yields each cycle's mean, highest and lowest readings, as 3 x sensors x samples."""
        for curves, extremes in zip(self.curves, self.extremes, strict=True):
            yield np.concatenate([curves[None], extremes])

    def bounds(self, trim: float) -> Floats:
        """The lowest and highest `layers` at each place, without that share of the cycles at each end."""
        left_out = int(trim * len(self.curves))
        ends = [left_out, -1 - left_out]
        layers = self.curves, self.extremes[:, 0], self.extremes[:, 1]
        return np.stack([np.sort(layer, axis=0)[ends] for layer in layers], axis=1)


class Fit(NamedTuple):
    """The sensor checks as they were fitted, and the aligned baseline that they were fitted to."""

    alignment: Alignment
    reference: Reference
    limits: Limits
    curves: Floats
    measures: Floats  # of each cycle, taken with that cycle left out

    def own_scores(self) -> Floats:
        """Each baseline cycle's score, as if it were new."""
        scales = self.limits.centre, 1 / self.limits.above, 1 / self.limits.below
        return np.array([score(row, *scales).max() for row in self.measures])


def align(alignment: Alignment, cycles: Sequence[Recorded]) -> Aligned:
    aligner, count, design = kernel.Aligner(alignment), len(cycles), alignment.guide.shape
    aligned = Aligned(
        np.empty((count, *design)), np.empty((count, 2, *design)), np.empty((count, len(aligner.measures)))
    )
    for at, cycle in enumerate(cycles):
        aligner.align(cycle.values, cycle.duration)
        aligned.curves[at], aligned.extremes[at] = aligner.curves[0], aligner.curves[1:]
        aligned.measures[at] = aligner.measures
    return aligned


def mean_curves(alignment: Alignment, cycles: Sequence[Recorded]) -> Floats:
    """Aligns the cycles, and returns their mean curves as cycles x sensors x samples."""
    aligner, curves = kernel.Aligner(alignment), np.empty((len(cycles), *alignment.guide.shape))
    for at, cycle in enumerate(cycles):
        aligner.align(cycle.values, cycle.duration)
        curves[at] = aligner.curves[0]
    return curves


def timing_varies(cycles: Sequence[Recorded], samples: int, tuning: Tuning) -> bool:
    """Whether any sensor's phases shift from cycle to cycle."""
    alignment = _fit_alignment(cycles, *_stretched(cycles, samples, tuning), tuning)
    return max(alignment.bands) > _band(tuning.narrow_band, samples)


def align_to_median(cycles: Sequence[Recorded], samples: int, tuning: Tuning) -> tuple[Alignment, Floats]:
    """Returns a rough alignment that bad cycles cannot move, and each sensor's least spread."""
    stretched, floor, resolution = _stretched(cycles, samples, tuning)
    median = np.median(stretched, axis=0)
    spread = np.sqrt(
        np.median([((each - median) ** 2).mean(axis=1) for each in stretched], axis=0) + floor**2
    )
    bands = [_band(tuning.wide_band, samples)] * len(median)
    return Alignment(median, 1 / spread, np.maximum(resolution / 2, floor), bands), floor


def _stretched(cycles: Sequence[Recorded], samples: int, tuning: Tuning) -> tuple[Floats, Floats, Floats]:
    """Returns the cycles at one length, each sensor's least spread, and each sensor's resolution."""
    stretched = np.empty((len(cycles), cycles[0].values.shape[1], samples))
    for at, cycle in enumerate(cycles):
        stretched[at] = stretch(cycle.values, samples)[0]
    median = np.median(stretched, axis=0)
    readings_per_place = max(1.0, float(np.median([len(cycle.values) for cycle in cycles])) / samples)
    resolution = _resolution(cycles, median)
    floor = np.maximum(
        resolution / math.sqrt(12 * readings_per_place), tuning.least_spread * np.ptp(median, axis=1)
    )
    return stretched, floor, resolution


def fit_checks(cycles: Sequence[Recorded], samples: int, tuning: Tuning, trim: float) -> Fit:
    """Aligns the cycles, measures each against the others, and sets the limits from those measures.

    The share `trim` of the cycles at each end of a place or a measure counts only as much as the next one.
    """
    stretched, floor, resolution = _stretched(cycles, samples, tuning)
    alignment = _fit_alignment(cycles, stretched, floor, resolution, tuning)
    del stretched
    baseline = align(alignment, cycles)

    wide = np.array(alignment.bands) > _band(tuning.narrow_band, samples)
    count, (low, high) = len(cycles), baseline.bounds(trim)

    def as_normal(curves: Floats) -> Floats:
        return _widened(curves.clip(low, high), wide)

    mean = np.asarray(sum(map(as_normal, baseline.layers()))) / count
    squares = np.asarray(sum((as_normal(curves) - mean) ** 2 for curves in baseline.layers()))
    for at, (curves, measures) in enumerate(zip(baseline.layers(), baseline.measures, strict=True)):
        own = as_normal(curves) - mean
        rest = np.maximum(squares - own**2 * count / (count - 1), 0) / (count - 2)
        without = _reference(mean - own / (count - 1), rest, floor, tuning.pooling)
        measure(curves, without, residuals(_nearest(baseline.curves, at, without)[None], without), measures)
    reference = _reference(mean, squares / (count - 1), floor, tuning.pooling)
    found = limits.sensor_limits(baseline.measures, reference, resolution, tuning, trim)
    return Fit(alignment, reference, found, baseline.curves, baseline.measures)


def _widened(curves: Floats, sensors: NDArray[np.bool_]) -> Floats:
    """Widens these sensors' extremes by one place, as an aligned edge may still be that far off."""
    if not sensors.any():
        return curves
    widened, high, low = curves.copy(), curves[1, sensors], curves[2, sensors]
    places = np.arange(curves.shape[2])
    nearby = np.clip([places - 1, places, places + 1], 0, places[-1])
    widened[1, sensors], widened[2, sensors] = high[:, nearby].max(axis=1), low[:, nearby].min(axis=1)
    return widened


def _nearest(curves: Floats, own: int, reference: Reference) -> Floats:
    """For each sensor, the curve of another cycle that is nearest to that of cycle `own`."""
    distances, step = np.empty(curves.shape[:2]), max(1, _VALUES_AT_ONCE // curves[0].size)
    for start in range(0, len(curves), step):
        gaps = np.abs(curves[start : start + step] - curves[own])
        distances[start : start + step] = np.einsum("kst,st->ks", gaps, reference.weight[0])
    distances[own] = np.inf
    nearest: Floats = curves[distances.argmin(axis=0), np.arange(curves.shape[1])]
    return nearest


def _resolution(cycles: Sequence[Recorded], median: Floats) -> Floats:
    """The smallest step that each sensor has shown. `median` are the typical curves."""
    readings, swing = np.vstack([cycle.values for cycle in cycles]), np.ptp(median, axis=1)
    steps = np.array([np.diff(np.unique(sensor)).min(initial=np.inf) for sensor in readings.T])
    constant = np.isinf(steps)
    # A sensor that never moved shows no step. If the others read whole numbers, it probably does too.
    counts = (readings == readings.round()).all()
    guess = np.maximum(0.01 * np.abs(readings[0]), 1.0 if counts and not constant.all() else 1e-3)
    # For a signal that only switches, one step is its whole swing, and no rounding.
    steps = np.where(swing >= steps, np.minimum(steps, swing / 2), steps)
    lowest = np.maximum(1e-14 * np.abs(median).max(axis=1), 1e-140)
    resolution: Floats = np.maximum(np.where(constant, guess, steps), lowest)
    return resolution


def _band(share: float, samples: int) -> int:
    return min(max(1, int(share * samples)), _WIDEST_BAND, samples - 1)


def _fit_alignment(
    cycles: Sequence[Recorded], stretched: Floats, floor: Floats, resolution: Floats, tuning: Tuning
) -> Alignment:
    """Each sensor is aligned by itself, since a valve can be late while the stroke is on time."""
    _, sensors, samples = stretched.shape
    wide, median = _band(tuning.wide_band, samples), np.median(stretched, axis=0)

    def guided_by(curves: Floats, guide: Floats, bands: list[int]) -> Alignment:
        spread = np.sqrt(np.mean([((each - guide) ** 2).mean(axis=1) for each in curves], axis=0) + floor**2)
        return Alignment(guide, 1 / spread, np.maximum(resolution / 2, floor), bands)

    plain = trial = guided_by(stretched, median, [wide] * sensors)
    for _ in range(3):
        curves = mean_curves(trial, cycles)
        trial = guided_by(curves, curves.mean(axis=0), trial.bands)
    helps = trial.weight**-2 < tuning.worth_aligning * (stretched.var(axis=0).mean(axis=1) + floor**2)
    # Sampling hides a step's jitter until the day that it crosses to the next sample.
    changes = np.abs(np.diff(median, axis=1, prepend=median[:, :1]))
    usual = np.maximum(1 / plain.weight, np.median(changes, axis=1))
    steps = changes.max(axis=1) > np.maximum(
        tuning.step_share * np.ptp(median, axis=1), tuning.step_ratio * usual
    )
    bands = np.select([helps, steps], [wide, _band(tuning.narrow_band, samples)], 0).tolist()
    guide, weight = np.where(helps[:, None], trial.guide, median), np.where(helps, trial.weight, plain.weight)
    return Alignment(guide, weight, plain.resolution, bands)


def _reference(mean: Floats, variance: Floats, floor: Floats, pooling: float) -> Reference:
    variance = np.maximum(variance, variance[0])
    # The median keeps the spike check sharp in the calm parts of a cycle that also has wild ones.
    pooled = np.concatenate([variance[:1].mean(axis=2), np.median(variance[1:], axis=2)])
    weight = ((1 - pooling) * variance + pooling * pooled[:, :, None] + floor[:, None] ** 2) ** -0.5
    swing = (mean[0] - mean[0].mean(axis=1, keepdims=True)) * weight[0]
    size = np.sqrt((swing**2).mean(axis=1, keepdims=True))
    samples = mean.shape[2]
    return Reference(
        expected=mean,
        weight=weight,
        gain_direction=swing / np.maximum(size, 1),  # fades out on a sensor that has no swing to scale
        nugget=((floor[:, None] * weight[0]) ** 2).mean(axis=1),
        bump_width=min(samples, max(3, samples // 20)),
    )
