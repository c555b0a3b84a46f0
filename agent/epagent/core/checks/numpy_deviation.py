"""The figures behind an alarm's reason in NumPy: the twin of native/deviation.c."""

from typing import Any, NamedTuple

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.model import Measure, Reference, by_sensor
from epagent.core.checks.numpy_checks import LARGEST_RESIDUAL, Aligner, excursions, residuals

_WORTHWHILE = 0.4  # of the peak: a place that is off by less counts against a stretch


class Deviation(NamedTuple):
    """How a sensor differs from normal. An energy is a sum of squared residuals."""

    start: int  # of the worst stretch
    end: int
    stretch_energy: float  # that the worst stretch explains
    offset_energy: float  # that an offset explains
    gain_energy: float  # that a change of gain explains, be that about zero or about the mean
    energy: float
    in_stretch: float  # the mean difference, in the sensor's unit
    throughout: float
    gain: float  # the swing's relative change
    spike: float  # the furthest excursion, in spreads
    spike_layer: int
    spike_place: int


def worst_stretch(residual: Floats) -> tuple[int, int, float]:
    """The run of places that stands out most, as start and end, and the energy that it explains."""
    best, values = (0, 1, 0.0), residual.tolist()
    for sign, peak in ((1, max(values)), (-1, -min(values))):
        if peak > 0:
            start = end = since = 0
            most = total = 0.0
            for at, value in enumerate(values):
                if total < 0:
                    since, total = at, 0.0
                total += sign * value - _WORTHWHILE * peak
                if total > most:
                    start, end, most = since, at + 1, total
            energy = sum(values[start:end]) ** 2 / (end - start)
            best = (start, end, energy) if energy > best[2] else best
    return best


class Deviations:
    """Of the cycle that the aligner holds now."""

    def __init__(self, aligner: Aligner, reference: Reference) -> None:
        self._reference, self._residuals = reference, residuals(aligner.curves[0], reference)
        self._excursions = excursions(aligner.curves, reference)
        self._energies = (self._residuals**2).sum(axis=1).tolist()

    def suspects(self, scores: Floats) -> list[int]:
        """Those that failed a check. A stuck sensor is the likeliest cause; then the furthest from normal."""
        failed = by_sensor(scores) > 1
        sensors: list[int] = np.flatnonzero(failed.any(axis=0)).tolist()
        return sorted(sensors, key=lambda sensor: (not failed[Measure.FLAT, sensor], -self._energies[sensor]))

    def describe(self, sensor: int) -> tuple[Any, ...]:
        """The fields of a Deviation."""
        reference, residual = self._reference, self._residuals[sensor]
        curve, weight = reference.expected[0, sensor], reference.weight[0, sensor]
        difference, direction = residual / weight, reference.gain_direction[sensor]
        start, end, stretch_energy = worst_stretch(residual)
        gain_energy = gain = 0.0
        # An accepted cycle's curve may be flat.
        if direction @ direction >= 0.99 * len(direction) and curve.max() - curve.min() >= 1e-150:
            gain_energy = max(
                float((residual @ way) ** 2 / (way @ way)) for way in (direction, curve * weight)
            )
            swing = curve - curve.mean()
            gain = float(difference @ swing / (swing @ swing))
        beyond = self._excursions[:, sensor]
        layer, place = divmod(int(beyond.argmax()), len(residual))
        return Deviation(
            start=start,
            end=end,
            stretch_energy=stretch_energy,
            offset_energy=float(residual.sum()) ** 2 / len(residual),
            gain_energy=gain_energy,
            energy=self._energies[sensor],
            in_stretch=float(difference[start:end].mean()),
            throughout=float(difference.mean()),
            gain=gain,
            spike=float(beyond.max().clip(0, LARGEST_RESIDUAL)),
            spike_layer=1 + layer,
            spike_place=place,
        )
