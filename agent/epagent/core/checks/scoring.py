"""Sets the kernel up for a model, scores cycles with it, and explains their alarms."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from epagent.core.arrays import Floats, as_cycle, evenly
from epagent.core.chart import kernel as chart_kernel
from epagent.core.chart.ep_chart import replacement_counts
from epagent.core.checks import kernel
from epagent.core.checks.extra import ExtraChecks
from epagent.core.checks.model import Limits, Measure, Model, Recorded, Reference
from epagent.core.checks.notices import DriftWatch
from epagent.core.checks.numpy_kernel import Example, Singles, residuals
from epagent.core.checks.reasons import AlarmReason, Explainer
from epagent.core.checks.scales import scales_of
from epagent.core.checks.shape import profiles_of
from epagent.core.checks.traits import centre_and_spread, traits_of


class MeasuredCycle(NamedTuple):
    """One cycle as the kernel has aligned and measured it."""

    curves: Floats  # 3 x sensors x samples, aligned
    measures: Floats
    traits: Floats
    checks: float  # its highest score by the baseline's checks, without the EP chart


class Scoring:
    """The kernel's parts for one model. The tracer keeps the traits of the last `remember` good cycles."""

    def __init__(self, model: Model, sensitivity: float, off: Collection[str], remember: int) -> None:
        self.model, self.sensitivity, self.off = model, sensitivity, off
        self.reference, self.limits = _reference_and_limits(model)
        self.aligner = kernel.Aligner(model.alignment)
        neighbours = residuals(model.curves if model.reference else model.curves[:1], self.reference)
        neighbours = neighbours.astype(np.float32)  # at once, as arranging them makes several copies
        self._checks = kernel.Checks(
            self.aligner, self.reference, neighbours, scales_of(self.limits, sensitivity, off)
        )
        self.window = self._make_window()
        self.centre, self.spread = centre_and_spread(model, self.limits)
        self.watch = None if model.allowance is None else DriftWatch(model, self.spread)
        self.tracer = kernel.Tracer(
            self.aligner, self.centre, 1 / self.spread, remember, self.watch.sums if self.watch else None
        )
        self.scorer = self._make_scorer(self.window, self.tracer if model.reference else None)
        self._examples: Sequence[Example] = ()
        self._rules: Floats = np.empty((0, len(self.centre) + 1))
        self._extra = ExtraChecks(model, sensitivity, off) if model.extra_checks.keys() - set(off) else None
        self._extra_reason: AlarmReason | None = None  # if only an extra check failed the latest cycle

    @property
    def score(self) -> Callable[[ArrayLike, float], float]:
        """The function that scores the machine's next cycle. Without extra checks it is the kernel's own."""
        return self._score_with_extra_checks if self._extra else self.scorer.score

    def _score_with_extra_checks(self, cycle: ArrayLike, duration: float) -> float:
        assert self._extra
        extra = self._extra.scores(Recorded(as_cycle(cycle, "the cycle", len(self.model.sensors)), duration))
        highest, self._extra_reason = float(extra.max()), None
        if highest <= 1:
            return max(highest, self.scorer.score(cycle, duration))
        with self._not_counted_as_passed():
            compiled = self.scorer.score(cycle, duration)
        if compiled <= 1:
            self._extra_reason = self._extra.explain(extra)
        return max(highest, compiled)

    @contextmanager
    def _not_counted_as_passed(self) -> Iterator[None]:
        """Keeps the kernel from remembering a cycle as good, and from adding it to the trends."""
        arrays = [self.tracer.passed, *(self.watch.sums[:2] if self.watch else ())]
        before, remembered = [array.copy() for array in arrays], self.tracer.remembered
        yield
        self.tracer.remembered = remembered
        for array, copy in zip(arrays, before, strict=True):
            array[:] = copy

    def set_examples(self, examples: Sequence[Example], cycles: Sequence[Recorded]) -> None:
        """Puts the accepted cycles in force. `cycles` are those that the examples were made from."""
        if self._extra:
            self._extra.set_accepted(cycles)
        self._examples = examples
        self.scorer.comparer = None
        if examples:
            self.scorer.comparer = kernel.Comparer(self.aligner, self.reference, self._noise, examples)

    def set_rules(self, rules: Floats) -> None:
        self._rules = rules
        self.tracer.set_rules(rules)

    def passed(self) -> Singles:
        """The traits of the latest cycles that passed, in spreads, oldest first."""
        ring, count = self.tracer.passed, self.tracer.remembered
        rows: Singles = np.roll(ring[:count], -count, axis=0)
        return rows

    def measure(self, cycle: Recorded) -> MeasuredCycle:
        """Aligns and measures a cycle. The measure CURVE may be too high where it is within its limit."""
        checks = self._make_scorer(None, None).score(cycle.values, cycle.duration)
        measures = self.aligner.measures.copy()
        return MeasuredCycle(self.aligner.curves.copy(), measures, traits_of(cycle.values, measures), checks)

    def scores_alone(
        self,
        cycles: Sequence[Recorded],
        *,
        with_rules: bool = True,
        with_examples: bool = True,
        shape: Literal["once", "repeated", "off"] = "once",
        traits: Floats | None = None,
    ) -> list[float]:
        """Scores each cycle as if it were the first after a reset. No later verdict changes.

        The EP chart may need a run of cycles to notice their shape, and "repeated" gives it one.
        `traits`, if given, gets a row for each cycle.
        """
        tracer = kernel.Tracer(self.aligner, self.centre, 1 / self.spread, 0, None)
        tracer.set_rules(self._rules if with_rules else self._rules[:0])
        window = None if shape == "off" else self._spare_window
        scorer, scores = self._make_scorer(window, tracer), []
        scorer.comparer = self.scorer.comparer if with_examples else None
        times = self.model.chart.window if self.model.chart and window and shape == "repeated" else 1
        no_rows = np.empty((0, self.model.alignment.guide.size))
        for at, cycle in enumerate(cycles):
            if window:
                window.resume(0, no_rows)
            score = max([scorer.score(cycle.values, cycle.duration) for _ in range(times)])
            if traits is not None:
                traits[at] = tracer.values
            if self._extra:
                score = max(score, float(self._extra.scores(cycle, with_accepted=with_examples).max()))
            scores.append(score)
        if traits is not None:
            traits *= self.spread
            traits += self.centre
        return scores

    def fails_shape(self, curves: Floats) -> bool:
        """Whether the EP chart would alarm if its whole window held these curves."""
        window, chart = self._spare_window, self.model.chart
        if window is None or chart is None:
            return False
        window.resume(0, np.empty((0, curves.size)))
        statistic = max(window.update(curves.ravel()) for _ in range(chart.window))
        return (statistic - chart.centre) * self.sensitivity > chart.limit - chart.centre

    def explain(self, cycle: ArrayLike) -> AlarmReason:
        """Says why the cycle that was just scored has failed, compared with the good cycles most like it."""
        if self._extra_reason:
            return self._extra_reason
        model, scores = self.model, self._checks.scores
        if self.scorer.comparer and self.scorer.example >= 0:
            example = self._examples[self.scorer.example]
            scores = self.scorer.comparer.scores_left(self.scorer.example, scores)
            reference = replace(self.reference, expected=example.curves)
            limits = replace(self.limits, centre=example.scales[0])
            model = replace(model, curves=example.curves[:1], reference=reference, limits=limits)
        values = np.asarray(cycle, float).reshape(-1, len(model.sensors))
        explainer = Explainer(model, self.aligner, values)
        if scores[scores.argmax()] > 1:
            return explainer.of_checks(scores)
        return explainer.of_shape(self._mean_curves if model is self.model else model.curves[0])

    @cached_property
    def _mean_curves(self) -> Floats:
        mean: Floats = self.model.curves.mean(axis=0)
        return mean

    @cached_property
    def _noise(self) -> Floats:
        noise: Floats = np.median(((self.model.curves - self.reference.expected[0]) ** 2).sum(axis=2), axis=0)
        return noise

    @cached_property
    def _spare_window(self) -> chart_kernel.Window | None:
        return self._make_window()

    def _make_window(self) -> chart_kernel.Window | None:
        model = self.model
        if model.chart is None or "shape" in self.off:
            return None
        profiles, size = profiles_of(model.curves[model.accepted :]), model.chart.window
        baseline = evenly(profiles, model.tuning.chart_profiles) if model.reference else profiles
        return chart_kernel.Window(baseline, size, replacement_counts(size), 0.0, model.seed)

    def _make_scorer(self, window: chart_kernel.Window | None, tracer: kernel.Tracer | None) -> kernel.Scorer:
        chart = self.model.chart
        centre, scale = (chart.centre, self.sensitivity / (chart.limit - chart.centre)) if chart else (0, 1)
        return kernel.Scorer(self.aligner, self._checks, window, centre, scale, tracer)


def _reference_and_limits(model: Model) -> tuple[Reference, Limits]:
    """The model's own, or for the paper's chart alone, ones that every cycle passes."""
    if model.reference and model.limits:
        return model.reference, model.limits
    expected, count = np.tile(model.curves.mean(axis=0), (3, 1, 1)), len(model.sensors)
    reference = Reference(expected, np.ones_like(expected), np.zeros_like(expected[0]), np.ones(count), 1)
    endless = np.full(len(Measure) * count + 1, np.inf)
    return reference, Limits(np.zeros(len(endless)), endless, endless)
