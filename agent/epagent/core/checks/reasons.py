"""Says why a cycle alarmed: as findings with codes and fields, and in words that are made from those."""

import math
from typing import Literal, NamedTuple

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks import kernel
from epagent.core.checks.model import DURATION, Measure, Model, by_sensor
from epagent.core.checks.numpy_kernel import SensorDeviation, flat_run
from epagent.core.checks.scales import CHECK_OF
from epagent.core.checks.units import Units, amount

_NAMED_OTHERS = 3

# Programs read these codes. The comments say what a finding's `size` is.
Code = Literal[
    "level",  # the difference from normal over the whole cycle, in the sensor's unit
    "local",  # the difference from normal at the finding's samples, in the sensor's unit
    "swing",  # the swing's relative change: 0.05 is 5% more
    "stuck",  # the value at which the sensor stays
    "noisy",  # the sensor's noise, as a multiple of normal
    "still",  # the same, but below 1
    "timing",  # how many samples late the sensor is; negative if it is early
    "duration",  # the cycle's duration
    "lesson",  # no size; the cycle is like a taught fault
    "lesson_local",  # the same, most of all at the finding's samples
    "answered",  # no size; this very cycle was answered as bad
    "extra",  # no size; a check of extra.py has failed
]


class CheckFinding(NamedTuple):
    """One thing that is wrong with a cycle. `check` is the check that failed, and `code` what was seen."""

    check: str
    code: Code
    sensor: str | None = None
    samples: tuple[int, int] | None = None
    size: float | None = None
    normal: float = 0.0  # the usual duration
    lesson: int = 0  # the number of the lesson that taught the fault


class AlarmReason(NamedTuple):
    """Why a cycle alarmed: its findings, the main one first, and the other sensors that failed a check."""

    findings: list[CheckFinding]
    also_off: tuple[str, ...] = ()

    def in_words(self, units: Units, duration_unit: str) -> str:
        parts = [_in_words(finding, units, units.duration or duration_unit) for finding in self.findings]
        if others := self.also_off:
            more = f" and {len(others) - _NAMED_OTHERS} more" if len(others) > _NAMED_OTHERS else ""
            parts.append(f"also off: {', '.join(others[:_NAMED_OTHERS])}{more}")
        return "; ".join(parts)


def _in_words(finding: CheckFinding, units: Units, duration_unit: str) -> str:
    name, size, (first, last) = finding.sensor or "", finding.size or 0.0, finding.samples or (0, 0)
    match finding.code:
        case "level" | "local":
            shape = "the cycle's shape differs: " if finding.check == "shape" else ""
            difference = f"{units.with_unit(amount(abs(size)), name)} {'above' if size > 0 else 'below'}"
            where = "throughout the cycle" if finding.code == "level" else f"at {units.place(first, last)}"
            return f"{shape}{name} is {difference} normal {where}"
        case "swing":
            return f"{name} swings {amount(100 * abs(size))}% {'more' if size > 0 else 'less'} than normal"
        case "stuck":
            return f"{name} is stuck at {units.with_unit(f'{size:g}', name)} for {units.place(first, last)}"
        case "noisy":
            return f"{name} is {amount(size)} times as noisy as normal"
        case "still":
            return f"{name} hardly moves: {amount(100 * size)}% of normal"
        case "timing":
            step, unit = (axis.step, axis.unit) if (axis := units.axis) and axis.unit else (1, "samples")
            shift = f"{amount(abs(size) * step)} {unit} {'late' if size > 0 else 'early'}"
            return f"{name} is {shift} at {units.place(first, last)}"
        case "duration":
            lengths = f"{size:.4g} {duration_unit} against a normal {finding.normal:.4g}"
            return f"the cycle is too {'long' if size > finding.normal else 'short'}: {lengths}"
        case "lesson" | "lesson_local":
            middle = (first + last) // 2
            where = f" near {units.place(middle, middle)}" if finding.code == "lesson_local" else ""
            most = name or "its length"
            return f"it is like the bad cycle of lesson {finding.lesson}, most of all in {most}{where}"
        case "answered":
            return f"this cycle was answered as bad in lesson {finding.lesson}"
        case "extra":
            return f"{name} fails the {finding.check} check"


class Explainer:
    """Works out an alarm's findings from what the aligner and the checks hold just after judging a cycle."""

    def __init__(self, model: Model, aligner: kernel.Aligner, cycle: Floats) -> None:
        self._model, self._aligner, self._cycle = model, aligner, cycle

    def of_shape(self, normal: Floats) -> AlarmReason:
        """EP says only that the shape differs. The sensor furthest from its `normal` curve shows where."""
        difference = self._aligner.curves[0] - normal
        sensor = int((difference**2).sum(axis=1).argmax())
        start, end, _ = kernel.worst_stretch(difference[sensor])
        mean = float(difference[sensor, start:end].sum()) / (end - start)
        return AlarmReason([self._off_by("shape", sensor, mean, start, end)])

    def of_checks(self, scores: Floats) -> AlarmReason:
        """Describes a duration that failed, and the sensor that failed worst."""
        assert self._model.reference
        deviations, names = kernel.Deviations(self._aligner, self._model.reference), self._model.sensors
        sensors = deviations.suspects(scores)
        findings = [self._duration()] if scores[DURATION] > 1 else []
        if sensors:
            failed = [score > 1 for score in scores[sensors[0] : DURATION : len(names)].tolist()]
            findings.append(
                self._sensor(sensors[0], failed, SensorDeviation._make(deviations.describe(sensors[0])))
            )
        return AlarmReason(findings, tuple([names[sensor] for sensor in sensors[1:]]))

    def _samples(self, sensor: int, start: int, end: int) -> tuple[int, int]:
        """Converts places of the aligned curve to the first and last sample of the cycle as it came."""
        path, length = self._aligner.paths[sensor], len(self._cycle)
        # What the path stepped over at either end belongs to the deviation.
        first = min(path.item(start), path.item(start - 1) + 1) if start else 0
        last = max(path.item(end - 1), path.item(end) - 1) if end < len(path) else len(path) - 1
        return first * length // len(path), ((last + 1) * length - 1) // len(path)

    def _off_by(self, check: str, sensor: int, difference: float, start: int, end: int) -> CheckFinding:
        code: Code = "level" if end - start == len(self._aligner.paths[sensor]) else "local"
        return CheckFinding(
            check, code, self._model.sensors[sensor], self._samples(sensor, start, end), difference
        )

    def _sensor(self, sensor: int, failed: list[bool], deviation: SensorDeviation) -> CheckFinding:
        """Describes the deviation by whichever of offset, gain and a stretch accounts for most of it."""
        name, size = self._model.sensors[sensor], self._aligner.paths.shape[1]
        if failed[Measure.FLAT]:
            start, length = flat_run(self._cycle[:, sensor])
            return CheckFinding(
                "stuck", "stuck", name, (start, start + length - 1), self._cycle.item(start, sensor)
            )
        if failed[Measure.TIMING] and not failed[Measure.CURVE]:
            return self._timing(sensor)
        start, end = deviation.start, deviation.end
        # A stretch can be placed where it happens to fit the noise, so it gets a penalty.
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
        return CheckFinding(check, "swing", name, self._samples(sensor, 0, size), deviation.gain)

    def _spike(self, sensor: int, layer: int, place: int) -> CheckFinding:
        """Describes a single reading, which averaging or alignment has hidden from the curve."""
        reference, name = self._model.reference, self._model.sensors[sensor]
        assert reference
        value = self._aligner.curves[layer, sensor, place]
        (matches,) = (self._cycle[:, sensor] == value).nonzero()
        sample = int(matches[np.abs(matches - self._samples(sensor, place, place + 1)[0]).argmin()])
        size = abs(float(value - reference.expected[0, sensor, place]))
        return CheckFinding("spike", "local", name, (sample, sample), -size if layer == 2 else size)

    def _noise(self, sensor: int) -> CheckFinding:
        assert self._model.limits
        ratio = math.exp(
            by_sensor(self._aligner.measures - self._model.limits.centre)[Measure.ROUGHNESS, sensor]
        )
        name, samples = self._model.sensors[sensor], (0, len(self._cycle) - 1)
        if ratio > 1:
            return CheckFinding("noise", "noisy", name, samples, ratio)
        return CheckFinding("stuck", "still", name, samples, ratio)

    def _duration(self) -> CheckFinding:
        assert self._model.limits
        now, usual = math.exp(self._aligner.measures[DURATION]), math.exp(self._model.limits.centre[DURATION])
        return CheckFinding("duration", "duration", size=now, normal=usual)

    def _timing(self, sensor: int) -> CheckFinding:
        path, name = self._aligner.paths[sensor], self._model.sensors[sensor]
        shifts = path - np.arange(len(path))
        sizes = np.abs(shifts)
        (furthest,) = (sizes == sizes[sizes.argmax()]).nonzero()
        shift = int(shifts[furthest[0]]) * len(self._cycle) / len(path)
        samples = self._samples(sensor, int(furthest[0]), int(furthest[-1]) + 1)
        return CheckFinding("timing", "timing", name, samples, shift)
