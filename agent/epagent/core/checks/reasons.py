"""Says in an operator's words why a cycle alarmed. The kernel works out the figures."""

import math
from typing import NamedTuple

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks import kernel
from epagent.core.checks.model import DURATION, Measure, Model, by_sensor
from epagent.core.checks.numpy_kernel import SensorDeviation, flat_run
from epagent.core.checks.scales import CHECK_OF

_NAMED_OTHERS = 3


class CheckFinding(NamedTuple):
    check: str
    text: str
    sensor: str | None = None
    samples: tuple[int, int] | None = None
    also_off: tuple[str, ...] = ()


def amount(value: float) -> str:
    """Two significant digits, or all of those before the point."""
    return f"{value:.0f}" if 10 <= abs(value) < 1e9 else f"{value:.2g}"


def _span(samples: tuple[int, int]) -> str:
    return f"sample {samples[0]}" if samples[0] == samples[1] else f"samples {samples[0]}-{samples[1]}"


class Explanation:
    """Reads what the aligner and the checks hold just after a cycle was judged."""

    def __init__(self, model: Model, aligner: kernel.Aligner, cycle: Floats) -> None:
        self._model, self._aligner, self._cycle = model, aligner, cycle

    def of_shape(self, normal: Floats) -> CheckFinding:
        """EP says only that the shape differs. The sensor furthest from its `normal` curve shows where."""
        difference = self._aligner.curves[0] - normal
        sensor = int((difference**2).sum(axis=1).argmax())
        start, end, _ = kernel.worst_stretch(difference[sensor])
        mean = float(difference[sensor, start:end].sum()) / (end - start)
        found = self._off_by("shape", sensor, mean, start, end)
        return found._replace(text=f"the cycle's shape differs: {found.text}")

    def of_checks(self, scores: Floats) -> CheckFinding:
        assert self._model.reference
        deviations, names = kernel.Deviations(self._aligner, self._model.reference), self._model.sensors
        sensors = deviations.suspects(scores)
        findings = [self._duration()] if scores[DURATION] > 1 else []
        if sensors:
            failed = [score > 1 for score in scores[sensors[0] : DURATION : len(names)].tolist()]
            findings.append(
                self._sensor(sensors[0], failed, SensorDeviation._make(deviations.describe(sensors[0])))
            )
        text = "; ".join([finding.text for finding in findings])
        if others := [names[sensor] for sensor in sensors[1:]]:
            more = f" and {len(others) - _NAMED_OTHERS} more" if len(others) > _NAMED_OTHERS else ""
            text += f"; also off: {', '.join(others[:_NAMED_OTHERS])}{more}"
        return CheckFinding(findings[0].check, text, findings[0].sensor, findings[0].samples, tuple(others))

    def _samples(self, sensor: int, start: int, end: int) -> tuple[int, int]:
        """From places of the design to samples of the cycle as it came."""
        path, length = self._aligner.paths[sensor], len(self._cycle)
        # What the path stepped over at either end belongs to the deviation.
        first = min(path.item(start), path.item(start - 1) + 1) if start else 0
        last = max(path.item(end - 1), path.item(end) - 1) if end < len(path) else len(path) - 1
        return first * length // len(path), ((last + 1) * length - 1) // len(path)

    def _off_by(self, check: str, sensor: int, difference: float, start: int, end: int) -> CheckFinding:
        name, samples = self._model.sensors[sensor], self._samples(sensor, start, end)
        where = (
            "throughout the cycle"
            if end - start == len(self._aligner.paths[sensor])
            else f"at {_span(samples)}"
        )
        side = "above" if difference > 0 else "below"
        return CheckFinding(
            check, f"{name} is {amount(abs(difference))} {side} normal {where}", name, samples
        )

    def _sensor(self, sensor: int, failed: list[bool], deviation: SensorDeviation) -> CheckFinding:
        """Describes the deviation by whichever of offset, gain and a stretch accounts for most of it."""
        name, size = self._model.sensors[sensor], self._aligner.paths.shape[1]
        if failed[Measure.FLAT]:
            start, length = flat_run(self._cycle[:, sensor])
            samples = start, start + length - 1
            return CheckFinding(
                "stuck",
                f"{name} is stuck at {self._cycle[start, sensor]:g} for {_span(samples)}",
                name,
                samples,
            )
        if failed[Measure.TIMING] and not failed[Measure.CURVE]:
            return self._timing(sensor)
        start, end = deviation.start, deviation.end
        # A stretch has the freedom to chase noise, which the other two lack.
        fits = {
            Measure.BUMP: deviation.stretch_energy - 4 * math.log(size + 1),
            Measure.OFFSET: deviation.offset_energy,
            Measure.GAIN: deviation.gain_energy,
        }
        kind = max(fits, key=fits.__getitem__)
        if end - start == size:
            kind = Measure.GAIN if kind == Measure.GAIN else Measure.OFFSET
        if failed[Measure.ROUGHNESS] and (fits[kind] < deviation.energy / 2 or sum(failed) == 1):
            return self._noise(sensor)
        if failed[Measure.SPIKE] and fits[kind] < deviation.spike**2 / 2:
            return self._spike(sensor, deviation.spike_layer, deviation.spike_place)
        if failed[kind]:
            named = kind
        elif kind == Measure.BUMP and failed[Measure.SPIKE]:
            named = Measure.SPIKE
        else:
            named = Measure(failed.index(True))
        check = CHECK_OF[named]
        if kind == Measure.BUMP:
            return self._off_by(check, sensor, deviation.in_stretch, start, end)
        if kind == Measure.OFFSET:
            return self._off_by(check, sensor, deviation.throughout, 0, size)
        change = deviation.gain
        text = f"{name} swings {amount(100 * abs(change))}% {'more' if change > 0 else 'less'} than normal"
        return CheckFinding(check, text, name, self._samples(sensor, 0, size))

    def _spike(self, sensor: int, layer: int, place: int) -> CheckFinding:
        """One reading, which averaging or alignment has hidden from the curve."""
        reference, name = self._model.reference, self._model.sensors[sensor]
        assert reference
        value = self._aligner.curves[layer, sensor, place]
        (matches,) = (self._cycle[:, sensor] == value).nonzero()
        sample = int(matches[np.abs(matches - self._samples(sensor, place, place + 1)[0]).argmin()])
        size = amount(abs(value - reference.expected[0, sensor, place]))
        text = f"{name} is {size} {'below' if layer == 2 else 'above'} normal at sample {sample}"
        return CheckFinding("spike", text, name, (sample, sample))

    def _noise(self, sensor: int) -> CheckFinding:
        assert self._model.limits
        ratio = math.exp(
            by_sensor(self._aligner.measures - self._model.limits.centre)[Measure.ROUGHNESS, sensor]
        )
        name, samples = self._model.sensors[sensor], (0, len(self._cycle) - 1)
        if ratio > 1:
            return CheckFinding("noise", f"{name} is {amount(ratio)} times as noisy as normal", name, samples)
        return CheckFinding("stuck", f"{name} hardly moves: {amount(100 * ratio)}% of normal", name, samples)

    def _duration(self) -> CheckFinding:
        assert self._model.limits
        now, usual = math.exp(self._aligner.measures[DURATION]), math.exp(self._model.limits.centre[DURATION])
        lengths = f"{now:.4g} {self._model.duration_unit} against a normal {usual:.4g}"
        return CheckFinding("duration", f"the cycle is too {'long' if now > usual else 'short'}: {lengths}")

    def _timing(self, sensor: int) -> CheckFinding:
        path, name = self._aligner.paths[sensor], self._model.sensors[sensor]
        shifts = path - np.arange(len(path))
        sizes = np.abs(shifts)
        (furthest,) = (sizes == sizes[sizes.argmax()]).nonzero()
        shift = int(shifts[furthest[0]]) * len(self._cycle) / len(path)
        samples = self._samples(sensor, int(furthest[0]), int(furthest[-1]) + 1)
        text = (
            f"{name} is {amount(abs(shift))} samples {'late' if shift > 0 else 'early'} at {_span(samples)}"
        )
        return CheckFinding("timing", text, name, samples)
