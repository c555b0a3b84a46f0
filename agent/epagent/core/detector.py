"""Judges whole cycles: the EP chart, and beside it the checks for what correlation cannot see."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Literal, Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from epagent.core import learning
from epagent.core.arrays import Floats, as_cycle
from epagent.core.chart.ep_chart import MAX_BASELINE, whole_number
from epagent.core.checks import model
from epagent.core.checks.model import AnsweredCycle, Model, Recorded, Report
from epagent.core.checks.numpy_kernel import stretch
from epagent.core.checks.reasons import AlarmReason, CheckFinding
from epagent.core.checks.scales import CHECKS
from epagent.core.checks.scoring import Scoring
from epagent.core.checks.screening import MIN_CYCLES
from epagent.core.checks.units import Units
from epagent.core.lessons.teaching import Lesson, OwnAnswers, Teaching
from epagent.core.tuning import CURRENT, Tuning

REMEMBERED = 200  # passed cycles are kept, from which a rule must tell its fault
NAME_LENGTH = 100
_JUST_AN_ALARM = 1.01  # the score of a cycle that alarms only because it was answered as bad


class Verdict(msgspec.Struct, frozen=True, gc=False):
    """The detector's verdict on one cycle.

    `alarm` is true exactly when `score` is above 1. The other fields say why, and are empty otherwise.
    `code` says what was seen, such as "level" or "stuck", and `size` how much of it; docs/method.md lists
    the codes. `samples` are the first and the last that are concerned, counted from 0 in the cycle as it was
    given. `also_off` are the sensors beside `sensor` that failed a check. `fault` is the name of a taught
    fault that an alarm clearly resembles. `notice` is no alarm: it tells of a slow change, on the one cycle
    at which that becomes certain.
    """

    alarm: bool
    score: float
    reason: str = ""
    check: str = ""
    sensor: str | None = None
    samples: tuple[int, int] | None = None
    notice: str = ""
    fault: str | None = None
    also_off: tuple[str, ...] = ()
    code: str = ""
    size: float | None = None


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

    def __init__(
        self, _model: Model, _sensitivity: float, _off: Collection[str], _remember: int = REMEMBERED
    ) -> None:
        """Use `fit` or `from_bytes`."""
        if not 0 < _sensitivity < math.inf:
            raise ValueError(f"sensitivity must be above 0, not {_sensitivity!r}")
        if unknown := set(_off) - {*CHECKS, *_model.extra_checks}:
            raise ValueError(f"no check is named {min(unknown)!r}; there are {', '.join(CHECKS)}")
        self._model = _model
        self._scoring = Scoring(_model, _sensitivity, _off, _remember)
        self._scorer, self._window = self._scoring.scorer, self._scoring.window
        self._score = self._scoring.score
        self._teaching = Teaching(self._scoring, _remember)
        self._answers = OwnAnswers(self._teaching, _model.other_answers)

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
        _units: Sequence[Units] = (),
        _tuning: Tuning = CURRENT,
    ) -> Self:
        """Learns from cycles in the order of recording, each an array of samples x sensors.

        Most must be good. `report.set_aside` lists those that were too unlike the rest to be learned.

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
            _units: not public. Each cycle's units, for the reasons in the report.
            _tuning: not public. Other constants, for an experiment with the method "full".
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
            Recorded(array, _positive(duration)) for array, duration in zip(arrays, durations, strict=True)
        ]
        seed = whole_number("seed", seed, 0, 2**64 - 1)
        samples = None if samples is None else whole_number("samples", samples, 1, 10_000)
        if method not in ("full", "paper"):
            raise ValueError(f'method is "full" or "paper", not {method!r}')
        usual = [examples[at] for at in ordinary]
        if method == "paper":
            learned = learning.learn_paper(usual, samples, sensors, seed)
        else:
            learned = learning.learn(
                usual,
                [names[at] for at in ordinary],
                [_units[at] if _units else Units() for at in ordinary],
                samples=samples,
                sensors=sensors,
                duration_unit=duration_unit,
                seed=seed,
                tuning=_tuning,
                progress=progress or (lambda share: None),
            )
        learned.report.set_aside[:] = [ordinary[at] for at in learned.report.set_aside]
        detector = cls(learned, sensitivity, checks_off)
        for at, example in enumerate(examples):
            if at in accepted:
                detector._answers.add(AnsweredCycle(0, example, True, names[at], alarmed=True))
        return detector

    @property
    def report(self) -> Report:
        """What learning found: `summary`, `warnings`, and the positions of the cycles `set_aside`."""
        return self._model.report

    def judge(
        self,
        cycle: ArrayLike,
        duration: float | None = None,
        filled: ArrayLike | None = None,
        _units: Callable[[], Units] = Units,
    ) -> Verdict:
        """Judges the machine's next cycle.

        A cycle of the wrong width, or with NaN or infinity, raises ValueError and changes nothing.
        `filled` marks values that were never measured; they are taken to follow the baseline.
        `_units` is not public. It is called only if there is a reason or a notice to put into words.
        """
        judged = cycle if filled is None else self._refilled(cycle, filled)
        score = self._score(judged, 0.0 if duration is None else _positive(duration))
        faults = self._teaching.faults
        answered = faults.answered_bad(cycle, duration) if faults.checksums else None
        if score <= 1 and not answered:
            if self._scorer.has_news and self._scoring.watch:
                return Verdict(False, score, notice=self._scoring.watch.notice(_units()))
            return Verdict(False, score)
        if self._window:
            self._window.restart()
        values = np.asarray(judged, float).reshape(-1, len(self._model.sensors))
        if score <= 1 and answered:
            score = _JUST_AN_ALARM
            reason = AlarmReason([CheckFinding("taught", "answered", lesson=answered.number)])
        else:
            reason = faults.explain(len(values)) if self._scorer.by_rule else self._scoring.explain(values)
        self._teaching.note_alarm(values, duration or len(values))
        words, main = reason.in_words(_units(), self._model.duration_unit), reason.findings[0]
        return Verdict(
            True,
            score,
            words,
            main.check,
            main.sensor,
            main.samples,
            "",
            answered.name if answered else faults.name(),
            reason.also_off,
            main.code,
            main.size,
        )

    def accept(self, cycle: ArrayLike, *, duration: float | None = None, label: str = "") -> Lesson:
        """Teaches that a cycle which alarmed was good. Similar cycles pass from now on, and no others.

        `label` says which cycle it was, for the list of `lessons`. If the cycle cannot be told from a taught
        fault, it goes on alarming, and a warning says so.
        """
        return self._answers.add(AnsweredCycle(0, self._recorded(cycle, duration), True, label))

    def reject(
        self, cycle: ArrayLike, name: str | None = None, *, duration: float | None = None, label: str = ""
    ) -> Lesson:
        """Teaches that a cycle was bad, whatever its verdict. Similar cycles alarm from now on.

        `name` is the plant's word for the fault. The fault is told apart from the baseline and from the
        cycles that have passed lately, so teach the detector that has been judging them.
        """
        if name is not None and not (isinstance(name, str) and len(name) <= NAME_LENGTH):
            raise ValueError(f"a fault's name is text of up to {NAME_LENGTH} characters")
        name = (name or "").strip() or None
        return self._answers.add(AnsweredCycle(0, self._recorded(cycle, duration), False, label, name))

    @property
    def lessons(self) -> list[Lesson]:
        """The lessons, oldest first. One that does not hold has a warning that says why."""
        return self._answers.lessons()

    def undo(self, number: int) -> Lesson:
        """Withdraws the lesson with this number."""
        return self._answers.undo(number)

    def keep_faults_of(self, earlier: "Detector") -> list[str]:
        """After relearning, keeps the taught faults. Returns a warning for each that no longer applies."""
        return self._answers.keep_faults_of(earlier._answers)

    @property
    def notices(self) -> list[str]:
        """The notices whose slow change still lasts."""
        return self._scoring.watch.lasting if self._scoring.watch else []

    def reset(self) -> None:
        """Forgets the cycles that were judged. The lessons stay."""
        self.restore(0, [])
        self.restore_trends(b"")
        self._scoring.tracer.remembered = 0
        self._teaching.forget_alarms()

    def to_bytes(self) -> bytes:
        """Returns all that was learned and taught, in a form that later releases can read."""
        lessons, others = self._teaching.lessons, tuple(self._answers.not_kept())
        return model.encode(msgspec.structs.replace(self._model, lessons=lessons, other_answers=others))

    @classmethod
    def from_bytes(
        cls,
        data: bytes,
        *,
        sensitivity: float = 1.0,
        checks_off: Collection[str] = (),
        remember: int = REMEMBERED,
    ) -> Self:
        """Loads a detector that `to_bytes` stored.

        `remember` is how many passed cycles are kept for later lessons. 0 saves that memory.
        """
        return cls(model.decode(data), sensitivity, checks_off, whole_number("remember", remember, 0, 1000))

    def trends(self) -> bytes:
        """Returns the sums that lead to notices. Later verdicts depend only on these and a `checkpoint`."""
        return self._scoring.watch.save() if self._scoring.watch else b""

    def restore_trends(self, data: bytes) -> None:
        """Continues from what `trends` returned."""
        if self._scoring.watch:
            self._scoring.watch.restore(data)

    def checkpoint(self) -> tuple[int, Floats]:
        """Returns the EP chart's window: a count of cycles, and a row for each of the last few."""
        if self._window is None:
            return 0, np.empty((0, self._model.alignment.guide.size))
        return self._window.steps, self._window.recent()

    def restore(self, count: int, rows: ArrayLike) -> None:
        """Continues from a `checkpoint`."""
        if self._window:
            self._window.resume(count, np.array(rows, float).reshape(-1, self._model.alignment.guide.size))

    def _recorded(self, cycle: ArrayLike, duration: float | None) -> Recorded:
        values = as_cycle(cycle, "the cycle", len(self._model.sensors)).copy()
        return Recorded(values, len(values) if duration is None else _positive(duration))

    def _refilled(self, cycle: ArrayLike, filled: ArrayLike) -> Floats:
        """Fills gaps along the normal curve, as a straight line would stand out where that curve bends."""
        values = as_cycle(cycle, "the cycle", len(self._model.sensors)).copy()
        missing = np.asarray(filled, bool).reshape(values.shape)
        normal = stretch(self._model.curves.mean(axis=0).T, len(values))[0]
        for sensor, gaps, curve in zip(values.T, missing.T, normal, strict=True):
            known = np.flatnonzero(~gaps)
            if len(known):
                sensor[gaps] = curve[gaps] + np.interp(np.flatnonzero(gaps), known, (sensor - curve)[known])
        return values


def scoring_of(detector: Detector) -> Scoring:
    return detector._scoring


def teaching_of(detector: Detector) -> Teaching:
    """For the agent, which stores the answers itself and gives many at once."""
    return detector._teaching


def _positive(duration: float) -> float:
    if not 0 < duration < math.inf:
        raise ValueError(f"a duration must be above 0 and finite, not {duration!r}")
    return float(duration)
