"""Judges whole cycles: the EP chart, and beside it the checks for what correlation cannot see."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Literal, Self, get_args

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from epagent.core import learning
from epagent.core.arrays import Floats, as_cycle
from epagent.core.chart import kernel as chart_kernel
from epagent.core.chart.ep_chart import MAX_BASELINE, replacement_counts, whole_number
from epagent.core.checks import kernel, model
from epagent.core.checks.fitting import Example
from epagent.core.checks.model import DURATION, Measure, Model, Report, by_sensor
from epagent.core.checks.numpy_checks import residuals, stretch
from epagent.core.checks.reasons import CHECK_OF, Explanation
from epagent.core.checks.screening import MIN_CYCLES
from epagent.core.checks.shape import chart_baseline, profiles_of

Check = Literal["shape", "curve", "offset", "gain", "spike", "stuck", "noise", "timing", "duration"]
CHECKS: tuple[Check, ...] = get_args(Check)


class Verdict(msgspec.Struct, frozen=True, gc=False):
    """`alarm` is true exactly when `score` is above 1. The other fields say why, and are empty otherwise.

    `samples` are the first and the last that are concerned, counted from 0 in the cycle as it was given.
    """

    alarm: bool
    score: float
    reason: str = ""
    check: str = ""
    sensor: str | None = None
    samples: tuple[int, int] | None = None


class Detector:
    """Learns a machine's good cycles and judges the next ones. docs/method.md explains how.

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> stroke = np.column_stack([50 * np.hanning(40), np.linspace(0, 8, 40)])
    >>> good = [stroke + rng.normal(size=stroke.shape) for _ in range(41)]
    >>> detector = Detector.fit(good[:40], sensors=["force", "travel"])
    >>> detector.judge(good[40]).alarm
    False
    >>> good[40][6:10, 0] -= 41
    >>> detector.judge(good[40]).reason
    'force is 40 below normal at samples 6-9'
    """

    def __init__(self, _model: Model, _sensitivity: float, _off: Collection[str]) -> None:
        """Use `fit` or `from_bytes`."""
        if not 0 < _sensitivity < math.inf:
            raise ValueError(f"sensitivity must be above 0, not {_sensitivity!r}")
        if unknown := set(_off) - set(CHECKS):
            raise ValueError(f"no check is named {min(unknown)!r}; there are {', '.join(CHECKS)}")
        self._model, chart = _model, _model.chart
        self._aligner = kernel.Aligner(_model.alignment)
        self._checks: kernel.Checks | None = None
        self._window: chart_kernel.Window | None = None
        if _model.reference and _model.limits:
            neighbours = residuals(_model.curves, _model.reference)
            scales = _scales(_model.limits, _sensitivity, _off)
            self._checks = kernel.Checks(self._aligner, _model.reference, neighbours, scales)
        centre, scale = 0.0, 1.0
        if chart and "shape" not in _off:
            profiles = profiles_of(_model.curves[_model.accepted :])
            profiles = chart_baseline(profiles) if self._checks else profiles
            self._window = chart_kernel.Window(
                profiles, chart.window, replacement_counts(chart.window), 0.0, _model.seed
            )
            centre, scale = chart.centre, _sensitivity / (chart.limit - chart.centre)
        self._scorer = kernel.Scorer(self._aligner, self._checks, self._window, centre, scale)

    @classmethod
    def fit(
        cls,
        cycles: Iterable[ArrayLike],
        seed: int = 0,
        *,
        sensors: Sequence[str] | None = None,
        sensitivity: float = 1.0,
        checks_off: Collection[str] = (),
        method: Literal["full", "paper"] = "full",
        samples: int | None = None,
        names: Sequence[str] | None = None,
        durations: Sequence[float] | None = None,
        duration_unit: str = "samples",
        accepted: Collection[int] = (),
        progress: Callable[[float], object] | None = None,
    ) -> Self:
        """Learns from good cycles in the order of recording, each an array of samples x sensors.

        Args:
            sensors: their names, for reasons.
            sensitivity: multiplies every score. At 2, half the deviation is an alarm.
            checks_off: any of shape, curve, offset, gain, spike, stuck, noise, timing and duration.
            method: "paper" gives the EP chart with its bootstrap limit, and nothing else.
            samples: the length that cycles are stretched to. By default, chosen from theirs.
            names: the cycles' names, for the report.
            durations: in `duration_unit`, where the number of samples does not tell them.
            accepted: positions of cycles that are unusual but known to be good.
            progress: called with the share of the work that is done.
        """
        arrays: list[Floats] = []
        for at, cycle in enumerate(cycles):
            arrays.append(as_cycle(cycle, f"cycle {at}", arrays[0].shape[1] if arrays else None))
        ordinary = [at for at in range(len(arrays)) if at not in accepted]
        if len(ordinary) < MIN_CYCLES or len(arrays) > MAX_BASELINE:
            raise ValueError(
                f"there are {len(ordinary)} cycles; learning needs {MIN_CYCLES} to {MAX_BASELINE}"
            )
        width = arrays[0].shape[1]
        sensors = [f"sensor {at}" for at in range(width)] if sensors is None else list(sensors)
        names = [str(at) for at in range(len(arrays))] if names is None else names
        durations = [len(array) for array in arrays] if durations is None else durations
        if len(sensors) != width or not len(names) == len(durations) == len(arrays):
            raise ValueError(
                f"give a name for each of {width} sensors, and a name and duration for each cycle"
            )
        examples = [
            Example(array, _positive(duration)) for array, duration in zip(arrays, durations, strict=True)
        ]
        seed = whole_number("seed", seed, 0, 2**64 - 1)
        samples = None if samples is None else whole_number("samples", samples, 1, 10_000)
        if method == "paper":
            return cls(learning.learn_paper(examples, samples, sensors, seed), sensitivity, checks_off)
        if method != "full":
            raise ValueError(f'method is "full" or "paper", not {method!r}')
        learned = learning.learn(
            [examples[at] for at in ordinary],
            [example for at, example in enumerate(examples) if at in accepted],
            [names[at] for at in ordinary],
            samples=samples,
            sensors=sensors,
            duration_unit=duration_unit,
            seed=seed,
            progress=progress or (lambda share: None),
        )
        learned.report.set_aside[:] = [ordinary[at] for at in learned.report.set_aside]
        return cls(learned, sensitivity, checks_off)

    @property
    def report(self) -> Report:
        """What learning found: `summary`, `warnings`, and the positions of the cycles `set_aside`."""
        return self._model.report

    def judge(
        self, cycle: ArrayLike, duration: float | None = None, filled: ArrayLike | None = None
    ) -> Verdict:
        """A cycle of the wrong width, or with NaN or infinity, raises ValueError and changes nothing.

        `filled` marks values that were never measured; they are taken to follow the baseline.
        """
        if filled is not None:
            cycle = self._refilled(cycle, filled)
        score = self._scorer.score(cycle, 0.0 if duration is None else _positive(duration))
        if score <= 1:
            return Verdict(False, score)
        if self._window:
            self._window.restart()
        values = np.asarray(cycle, float).reshape(-1, len(self._model.sensors))
        explanation = Explanation(self._model, self._aligner, values)
        found = (
            explanation.of_checks(self._checks.scores)
            if self._checks and max(self._checks.scores.tolist()) > 1
            else explanation.of_shape()
        )
        return Verdict(True, score, found.text, found.check, found.sensor, found.samples)

    def reset(self) -> None:
        """Returns to the state just after `fit`."""
        self.restore(0, [])

    def to_bytes(self) -> bytes:
        """What was learned. Later releases read it."""
        return model.encode(self._model)

    @classmethod
    def from_bytes(cls, data: bytes, *, sensitivity: float = 1.0, checks_off: Collection[str] = ()) -> Self:
        return cls(model.decode(data), sensitivity, checks_off)

    def checkpoint(self) -> tuple[int, Floats]:
        """All that has changed since `fit`: a count of cycles, and a row for each of the last few."""
        if self._window is None:
            return 0, np.empty((0, self._model.alignment.guide.size))
        return self._window.steps, self._window.recent()

    def restore(self, count: int, rows: ArrayLike) -> None:
        """Goes on from a `checkpoint`."""
        if self._window:
            self._window.resume(count, np.array(rows, float).reshape(-1, self._model.alignment.guide.size))

    def _refilled(self, cycle: ArrayLike, filled: ArrayLike) -> Floats:
        """A straight line across a gap would stand out wherever the normal curve bends."""
        values = as_cycle(cycle, "the cycle", len(self._model.sensors)).copy()
        missing = np.asarray(filled, bool).reshape(values.shape)
        normal = stretch(self._model.curves.mean(axis=0).T, len(values))[0]
        for sensor, gaps, curve in zip(values.T, missing.T, normal, strict=True):
            known = np.flatnonzero(~gaps)
            if len(known):
                sensor[gaps] = curve[gaps] + np.interp(np.flatnonzero(gaps), known, (sensor - curve)[known])
        return values


def _positive(duration: float) -> float:
    if not 0 < duration < math.inf:
        raise ValueError(f"a duration must be above 0 and finite, not {duration!r}")
    return float(duration)


def _scales(limits: model.Limits, sensitivity: float, off: Collection[str]) -> Floats:
    above, below = sensitivity / limits.above, sensitivity / limits.below
    for measure, check in CHECK_OF.items():
        if check in off:
            by_sensor(above)[measure] = 0
        if ("stuck" if measure == Measure.ROUGHNESS else check) in off:
            by_sensor(below)[measure] = 0
    if "duration" in off:
        above[DURATION] = below[DURATION] = 0
    return np.array([limits.centre, above, below])
