"""Says in an operator's words why a cycle alarmed.

It works on lists where it can. Alarms are rare, so each kind of NumPy call would start from a cold cache, and
together they would hold the alarm up about as long as the disk does.
"""

import math
from operator import mul, truediv
from statistics import fmean
from typing import NamedTuple

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks import kernel
from epagent.core.checks.model import DURATION, Measure, Model, by_sensor
from epagent.core.checks.numpy_checks import excursions, flat_run, residuals
from epagent.core.checks.scales import CHECK_OF

_NAMED_OTHERS = 3


class Finding(NamedTuple):
    check: str
    text: str
    sensor: str | None = None
    samples: tuple[int, int] | None = None


def amount(value: float) -> str:
    """Two significant digits, or all of those before the point."""
    return f"{value:.0f}" if 10 <= abs(value) < 1e9 else f"{value:.2g}"


def _span(samples: tuple[int, int]) -> str:
    return f"sample {samples[0]}" if samples[0] == samples[1] else f"samples {samples[0]}-{samples[1]}"


def _dot(first: list[float], second: list[float]) -> float:
    total: float = sum(map(mul, first, second))
    return total


def _worst_stretch(residual: list[float]) -> tuple[int, int, float]:
    """The run of places that stands out most, as start and end, and the squared residual it explains."""
    best = 0, 1, 0.0
    for sign, peak in ((1, max(residual)), (-1, -min(residual))):
        if peak > 0:
            start = end = since = 0
            most = total = 0.0
            for at, value in enumerate(residual):
                if total < 0:
                    since, total = at, 0.0
                total += sign * value - 0.4 * peak
                if total > most:
                    start, end, most = since, at + 1, total
            energy = sum(residual[start:end]) ** 2 / (end - start)
            best = (start, end, energy) if energy > best[2] else best
    return best


class Explanation:
    """Reads what the aligner and the checks hold just after a cycle was judged."""

    def __init__(self, model: Model, aligner: kernel.Aligner, cycle: Floats) -> None:
        self._model, self._aligner, self._cycle, self._curves = model, aligner, cycle, aligner.curves

    def of_shape(self) -> Finding:
        """EP says only that the shape differs. The sensor furthest from normal shows where."""
        difference = self._curves[0] - self._model.curves.mean(axis=0)
        sensor = int((difference**2).sum(axis=1).argmax())
        start, end, _ = _worst_stretch(difference[sensor].tolist())
        found = self._off_by("shape", sensor, float(difference[sensor, start:end].mean()), start, end)
        return found._replace(text=f"the cycle's shape differs: {found.text}")

    def of_checks(self, scores: Floats) -> Finding:
        assert self._model.reference
        values, count = scores.tolist(), len(self._model.sensors)
        failed = [[score > 1 for score in values[sensor:DURATION:count]] for sensor in range(count)]
        residual = residuals(self._curves[0], self._model.reference)
        energies = (residual * residual).sum(axis=1).tolist()
        # A stuck sensor is the likeliest cause of whatever else is wrong; then the furthest from normal.
        sensors = [sensor for sensor in range(count) if any(failed[sensor])]
        sensors.sort(key=lambda sensor: (not failed[sensor][Measure.FLAT], -energies[sensor]))
        findings = [self._duration()] if values[DURATION] > 1 else []
        if sensors:
            findings.append(self._sensor(sensors[0], failed[sensors[0]], residual[sensors[0]].tolist()))
        text = "; ".join(finding.text for finding in findings)
        if others := [self._model.sensors[sensor] for sensor in sensors[1:]]:
            more = f" and {len(others) - _NAMED_OTHERS} more" if len(others) > _NAMED_OTHERS else ""
            text += f"; also off: {', '.join(others[:_NAMED_OTHERS])}{more}"
        return findings[0]._replace(text=text)

    def _samples(self, sensor: int, start: int, end: int) -> tuple[int, int]:
        """From places of the design to samples of the cycle as it came."""
        path, length = self._aligner.paths[sensor].tolist(), len(self._cycle)
        # What the path stepped over at either end belongs to the deviation.
        first = min(path[start], path[start - 1] + 1) if start else 0
        last = max(path[end - 1], path[end] - 1) if end < len(path) else len(path) - 1
        return first * length // len(path), ((last + 1) * length - 1) // len(path)

    def _off_by(self, check: str, sensor: int, difference: float, start: int, end: int) -> Finding:
        name, samples = self._model.sensors[sensor], self._samples(sensor, start, end)
        where = (
            "throughout the cycle"
            if end - start == len(self._aligner.paths[sensor])
            else f"at {_span(samples)}"
        )
        side = "above" if difference > 0 else "below"
        return Finding(check, f"{name} is {amount(abs(difference))} {side} normal {where}", name, samples)

    def _sensor(self, sensor: int, failed: list[bool], residual: list[float]) -> Finding:
        """Describes the deviation by whichever of offset, gain and a stretch accounts for most of it."""
        reference, name, size = self._model.reference, self._model.sensors[sensor], len(residual)
        assert reference
        if failed[Measure.FLAT]:
            start, length = flat_run(self._cycle[:, sensor])
            samples = start, start + length - 1
            return Finding(
                "stuck",
                f"{name} is stuck at {self._cycle[start, sensor]:g} for {_span(samples)}",
                name,
                samples,
            )
        if failed[Measure.TIMING] and not failed[Measure.CURVE]:
            return self._timing(sensor)
        measures = self._aligner.measures[sensor : DURATION : len(self._model.sensors)].tolist()
        difference = [*map(truediv, residual, reference.weight[0, sensor].tolist())]
        start, end, energy = _worst_stretch(residual)
        # A stretch has the freedom to chase noise, which the other two lack.
        fits = {
            Measure.BUMP: energy - 4 * math.log(size + 1),
            Measure.OFFSET: size * measures[Measure.OFFSET] ** 2,
            Measure.GAIN: self._gain_energy(sensor, residual),
        }
        kind = max(fits, key=fits.__getitem__)
        if end - start == size:
            kind = Measure.GAIN if kind == Measure.GAIN else Measure.OFFSET
        if failed[Measure.ROUGHNESS] and (fits[kind] < _dot(residual, residual) / 2 or sum(failed) == 1):
            return self._noise(sensor)
        if failed[Measure.SPIKE] and fits[kind] < measures[Measure.SPIKE] ** 2 / 2:
            return self._spike(sensor)
        if failed[kind]:
            named = kind
        elif kind == Measure.BUMP and failed[Measure.SPIKE]:
            named = Measure.SPIKE
        else:
            named = Measure(failed.index(True))
        check = CHECK_OF[named]
        if kind == Measure.BUMP:
            return self._off_by(check, sensor, fmean(difference[start:end]), start, end)
        if kind == Measure.OFFSET:
            return self._off_by(check, sensor, fmean(difference), 0, size)
        swing = reference.expected[0, sensor] - reference.expected[0, sensor].mean()
        change = float(np.dot(difference, swing) / (swing @ swing))
        text = f"{name} swings {amount(100 * abs(change))}% {'more' if change > 0 else 'less'} than normal"
        return Finding(check, text, name, self._samples(sensor, 0, size))

    def _gain_energy(self, sensor: int, residual: list[float]) -> float:
        """The squared residual that a change of gain explains, be that about zero or about the mean."""
        reference = self._model.reference
        assert reference
        swing = reference.gain_direction[sensor].tolist()
        curve = reference.expected[0, sensor].tolist()  # an accepted cycle's may be flat
        if _dot(swing, swing) < 0.99 * len(swing) or max(curve) - min(curve) < 1e-150:
            return 0.0
        about_zero = (reference.expected[0, sensor] * reference.weight[0, sensor]).tolist()
        return max(_dot(residual, way) ** 2 / _dot(way, way) for way in (swing, about_zero))

    def _spike(self, sensor: int) -> Finding:
        """One reading, which averaging or alignment has hidden from the curve."""
        reference, name = self._model.reference, self._model.sensors[sensor]
        assert reference
        beyond = excursions(self._curves, reference)[:, sensor]
        layer, place = divmod(int(beyond.argmax()), beyond.shape[1])
        value = self._curves[1 + layer, sensor, place]
        matches = np.flatnonzero(self._cycle[:, sensor] == value)
        sample = int(matches[np.abs(matches - self._samples(sensor, place, place + 1)[0]).argmin()])
        size = amount(abs(value - reference.expected[0, sensor, place]))
        text = f"{name} is {size} {'below' if layer else 'above'} normal at sample {sample}"
        return Finding("spike", text, name, (sample, sample))

    def _noise(self, sensor: int) -> Finding:
        assert self._model.limits
        ratio = math.exp(
            by_sensor(self._aligner.measures - self._model.limits.centre)[Measure.ROUGHNESS, sensor]
        )
        name, samples = self._model.sensors[sensor], (0, len(self._cycle) - 1)
        if ratio > 1:
            return Finding("noise", f"{name} is {amount(ratio)} times as noisy as normal", name, samples)
        return Finding("stuck", f"{name} hardly moves: {amount(100 * ratio)}% of normal", name, samples)

    def _duration(self) -> Finding:
        assert self._model.limits
        now, usual = math.exp(self._aligner.measures[DURATION]), math.exp(self._model.limits.centre[DURATION])
        lengths = f"{now:.4g} {self._model.duration_unit} against a normal {usual:.4g}"
        return Finding("duration", f"the cycle is too {'long' if now > usual else 'short'}: {lengths}")

    def _timing(self, sensor: int) -> Finding:
        path, name = self._aligner.paths[sensor], self._model.sensors[sensor]
        shifts = path - np.arange(len(path))
        furthest = np.flatnonzero(np.abs(shifts) == np.abs(shifts).max())
        shift = shifts[furthest[0]] * len(self._cycle) / len(path)
        samples = self._samples(sensor, int(furthest[0]), int(furthest[-1]) + 1)
        text = (
            f"{name} is {amount(abs(shift))} samples {'late' if shift > 0 else 'early'} at {_span(samples)}"
        )
        return Finding("timing", text, name, samples)
