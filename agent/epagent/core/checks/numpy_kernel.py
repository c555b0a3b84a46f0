"""The checks in NumPy: the twin of the C kernel in native/. Fitting uses parts of it with either kernel.

A cycle is stretched to the baseline's length, and a "place" is one sample of that stretched cycle. A "spread"
is how much good cycles scatter at one place.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from epagent.core.arrays import Floats, Indices, as_cycle
from epagent.core.chart.numpy_window import Window
from epagent.core.checks.model import DURATION, Alignment, Array, Measure, Reference, by_sensor
from epagent.core.checks.traits import in_spreads, traits_of

_HUBER = 3.0  # in alignment, a misfit counts linearly beyond this many spreads, so no spike drags the path
_STEP_COST = 4.0  # for shifting the path by one place
LARGEST_RESIDUAL = 1e12

_WORTHWHILE = 0.4  # of the peak: a place that is off by less counts against a stretch

Singles: TypeAlias = NDArray[np.float32]


def stretch(cycle: Floats, samples: int) -> Floats:
    """The mean, highest and lowest reading in each of `samples` equal parts: 3 x sensors x samples."""
    length, x = len(cycle), cycle.T
    if length == samples:
        return np.array([x, x, x])
    # Cut at every edge of a reading or a part, in units of 1 / samples of a reading.
    edges = np.sort(np.append(np.arange(length + 1) * samples, np.arange(1, samples) * length), kind="stable")
    edges = edges[np.append(True, edges[1:] != edges[:-1])]  # several times faster than `union1d`
    pieces, starts = x[:, edges[:-1] // samples], np.searchsorted(edges, np.arange(samples) * length)
    if length > samples:
        firsts = pieces[:, starts]
        excess = (pieces - firsts[:, edges[:-1] // length]) * np.diff(edges)
        mean = firsts + np.add.reduceat(excess, starts, axis=1) / length
    else:
        places = (np.arange(samples) + 0.5) * length / samples - 0.5
        mean = np.array([np.interp(places, np.arange(length), sensor) for sensor in x])
    return np.array([mean, np.maximum.reduceat(pieces, starts, 1), np.minimum.reduceat(pieces, starts, 1)])


def flat_run(readings: Floats) -> tuple[int, int]:
    """The start and length of the longest run of equal readings."""
    is_edge = np.ones(len(readings) + 1, bool)
    is_edge[1:-1] = readings[1:] != readings[:-1]
    (edges,) = is_edge.nonzero()
    longest = int((edges[1:] - edges[:-1]).argmax())
    return int(edges[longest]), int(edges[longest + 1] - edges[longest])


def residuals(curves: Floats, reference: Reference) -> Floats:
    """In spreads. The last two axes are sensors and samples."""
    weighted: Floats = curves - reference.expected[0]
    weighted *= reference.weight[0]
    return weighted.clip(-LARGEST_RESIDUAL, LARGEST_RESIDUAL, out=weighted)


def excursions(curves: Floats, reference: Reference) -> Floats:
    """How far the highest readings are above theirs, and the lowest below: 2 x sensors x samples."""
    weighted: Floats = (curves[1:] - reference.expected[1:]) * reference.weight[1:]
    weighted[1] *= -1
    return weighted


def measure(curves: Floats, reference: Reference, neighbours: Array, measures: Floats) -> None:
    """Fills in the measures that need the baseline. `neighbours` are its residuals, cycle after cycle."""
    out, residual, width = by_sensor(measures), residuals(curves[0], reference), reference.bump_width
    distance = np.abs(neighbours - residual.astype(neighbours.dtype)).mean(axis=2, dtype=float).min(axis=0)
    sums = np.cumsum(np.pad(residual, ((0, 0), (1, 0))), axis=1)
    out[Measure.CURVE] = np.log(distance**2 + reference.nugget) / 2
    out[Measure.OFFSET] = residual.mean(axis=1)
    out[Measure.GAIN] = (residual * reference.gain_direction).mean(axis=1)
    out[Measure.SPIKE] = np.clip(excursions(curves, reference).max(axis=(0, 2)), 0, LARGEST_RESIDUAL)
    out[Measure.BUMP] = np.abs(sums[:, width:] - sums[:, :-width]).max(axis=1) / width


def score(measures: Floats, centre: Floats, above: Floats, below: Floats) -> Floats:
    """Scores each measure. `above` and `below` are 1 / the distance to the limit on that side."""
    scores: Floats = np.maximum((measures - centre) * above, (centre - measures) * below)
    # Where half the sensors fall quiet and yet still move, the machine is calm and no sensor is stuck.
    drop = by_sensor(centre - measures)[Measure.ROUGHNESS]
    calm = ((drop > 1) & (by_sensor(measures)[Measure.FLAT] < 0.9)).sum()
    if calm >= max(2, len(drop) / 2):
        by_sensor(scores)[Measure.FLAT] = by_sensor(scores)[Measure.ROUGHNESS, drop > 0] = 0
    return scores


class Aligner:
    """Stretches a cycle to the baseline's length, and aligns it.

    The results stay in `curves`, `paths` and `measures` until the next cycle.
    """

    def __init__(self, alignment: Alignment) -> None:
        self._alignment = alignment
        self._sensors, self._samples = alignment.guide.shape
        self.curves: Floats = np.zeros((3, self._sensors, self._samples))
        self.paths = np.tile(np.arange(self._samples, dtype=np.intc), (self._sensors, 1))
        self.measures: Floats = np.zeros(len(Measure) * self._sensors + 1)

    def align(self, cycle: ArrayLike, duration: float) -> Floats:
        """Returns the cycle as an array. A duration of 0 stands for the number of samples."""
        values, out = as_cycle(cycle, "the cycle", self._sensors), by_sensor(self.measures)
        travel = np.abs(np.diff(values, axis=0)).sum(axis=0) / max(len(values) - 1, 1)
        out[Measure.ROUGHNESS] = np.log(travel + self._alignment.resolution)
        out[Measure.FLAT] = [flat_run(sensor)[1] / len(values) for sensor in values.T]
        self.measures[DURATION] = math.log(duration or len(values))
        self.curves[:] = stretch(values, self._samples)
        for sensor, band in enumerate(self._alignment.bands):
            if band:
                out[Measure.TIMING, sensor] = self._find_path(sensor, band)
                self._follow_path(self.curves[:, sensor], self.paths[sensor])
        return values

    def _find_path(self, sensor: int, band: int) -> int:
        """Dynamic time warping: the cheapest path whose offset changes by at most one at each place."""
        places, offsets = np.arange(self._samples), np.arange(-band, band + 1)
        candidates = np.clip(places[:, None] + offsets, 0, self._samples - 1)
        difference = self.curves[0, sensor, candidates] - self._alignment.guide[sensor, :, None]
        size = np.abs(difference * self._alignment.weight[sensor])
        inner = np.minimum(size, _HUBER)
        costs, moves = inner * (2 * size - inner), np.empty(size.shape, int)
        total = np.r_[np.inf, _STEP_COST * np.abs(offsets), np.inf]
        for place in places:
            options = np.array([total[1:-1], total[:-2] + _STEP_COST, total[2:] + _STEP_COST])
            moves[place] = options.argmin(axis=0)
            total[1:-1] = options.min(axis=0) + costs[place]
        best, furthest = int((total[1:-1] + _STEP_COST * np.abs(offsets)).argmin()), 0
        for place in places[::-1]:
            self.paths[sensor, place], furthest = candidates[place, best], max(furthest, abs(best - band))
            best += (0, -1, 1)[moves[place, best]]
        return furthest

    def _follow_path(self, curves: Floats, path: Indices) -> None:
        mean, high, low = stretched = curves.copy()
        curves[:] = stretched[:, path]
        # A peak that the path steps over still counts, for the neighbour most like it.
        for place in np.setdiff1d(np.arange(self._samples), path):
            around = (np.searchsorted(path, place) + np.array([-1, 0])).clip(0, self._samples - 1)
            to = around[np.abs(curves[0, around] - mean[place]).argmin()]
            if high[place] > curves[1, around].max():
                curves[1, to] = high[place]
            if low[place] < curves[2, around].min():
                curves[2, to] = low[place]


class Checks:
    """Scores what an aligner holds. `neighbours` are the baseline's residuals, cycle after cycle."""

    def __init__(self, aligner: Aligner, reference: Reference, neighbours: Floats, scales: Floats) -> None:
        """`scales` has the rows `centre`, `above` and `below` of `score`."""
        self._aligner, self._reference, self._scales = aligner, reference, scales
        self._neighbours = neighbours.astype(np.float32)
        self.scores: Floats = np.zeros(len(aligner.measures))

    def check(self) -> float:
        """Fills in `scores`, and returns the highest."""
        measure(self._aligner.curves, self._reference, self._neighbours, self._aligner.measures)
        self.scores[:] = score(self._aligner.measures, *self._scales)
        return max(0.0, float(self.scores.max()))


class SensorDeviation(NamedTuple):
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
    """Works out how each sensor deviates in the cycle that the aligner holds now."""

    def __init__(self, aligner: Aligner, reference: Reference) -> None:
        self._reference, self._residuals = reference, residuals(aligner.curves[0], reference)
        self._excursions = excursions(aligner.curves, reference)
        self._energies = (self._residuals**2).sum(axis=1).tolist()

    def suspects(self, scores: Floats) -> list[int]:
        """The sensors that failed a check: stuck ones first, then those furthest from normal."""
        failed = by_sensor(scores) > 1
        sensors: list[int] = np.flatnonzero(failed.any(axis=0)).tolist()
        return sorted(sensors, key=lambda sensor: (not failed[Measure.FLAT, sensor], -self._energies[sensor]))

    def describe(self, sensor: int) -> tuple[Any, ...]:
        """Returns the fields of a SensorDeviation."""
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
        return SensorDeviation(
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


class Example(NamedTuple):
    """An unusual good cycle, and the limits within which similar cycles pass."""

    curves: Floats  # 3 x sensors x samples, aligned
    scales: Floats  # for each of `measures_against`: its centre, 1 / the room above, and 1 / the room below
    shrink: Floats | None  # by sensor, for the EP chart; None if the example's own shape is normal


def measures_against(curves: Floats, measures: Floats, other: Floats, reference: Reference) -> Floats:
    """Measures a cycle as if `other` were the normal curves. CURVE is a distance here, not its log."""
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
    """Each sensor's highest score, followed by the duration's score."""
    return np.append(by_sensor(scores).max(axis=0), scores[DURATION])


class Comparer:
    """Scores a cycle that has failed once more, against each of the unusual good cycles."""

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


class Sums(NamedTuple):
    """The cumulative sums behind notices, one for each watched trait. Tracer and DriftWatch share them."""

    totals: Singles
    ages: Singles  # cycles since the total was last 0
    allowance: Singles  # so much of each cycle's trait does not count
    cap: Singles  # and no more than this does
    lowest: Singles  # a total whose size is outside these two sets `has_news`
    highest: Singles
    most: float  # the largest size of a total


class Tracer:
    """Works out a cycle's traits, applies the taught rules to them, and adds them to the sums.

    `passed` is a ring buffer of the latest good cycles' traits. `remembered` counts all that went into it.
    """

    def __init__(
        self, aligner: Aligner, centre: Floats, weight: Floats, capacity: int, sums: Sums | None
    ) -> None:
        self._aligner, self._centre, self._weight, self._sums = aligner, centre, weight, sums
        self._rules = np.empty((0, len(centre) + 1))
        self.values: Floats = np.zeros(len(centre))
        self.passed: Singles = np.empty((capacity, len(centre)), np.float32)
        self.remembered = self.rule = 0

    def set_rules(self, rules: Floats) -> None:
        """Each row is a weight for each trait, and then a constant."""
        self._rules = rules

    def trace(self, cycle: Floats) -> float:
        """Returns the highest score by any rule, and sets `rule` to that rule's row."""
        self.values[:] = in_spreads(traits_of(cycle, self._aligner.measures), self._centre, self._weight)
        if not len(self._rules):
            return 0.0
        scores = self._rules @ np.append(self.values, 1)
        self.rule = int(scores.argmax())
        return max(0.0, float(scores.max()))

    def remember(self) -> None:
        if len(self.passed):
            self.passed[self.remembered % len(self.passed)] = self.values
            self.remembered += 1

    def add_up(self) -> bool:
        """Adds the traits to the sums. Returns whether a sum has crossed one of its bounds."""
        if (sums := self._sums) is None:
            return False
        values = self.values[-len(sums.totals) :].astype(np.float32)
        grown = sums.totals + values.clip(-sums.cap, sums.cap)
        left = (grown - grown.clip(-sums.allowance, sums.allowance)).clip(-sums.most, sums.most)
        sums.totals[:] = np.where(left * sums.totals < 0, 0, left)
        sums.ages[:] = np.where(sums.totals == 0, 0, sums.ages + 1)
        sizes = np.abs(sums.totals)
        return bool((sizes > sums.highest).any() or (sizes < sums.lowest).any())


class Scorer:
    """Scores a cycle by the checks, the EP chart, the accepted cycles and the taught rules.

    The chart's score is its statistic less `centre`, times `scale`. After `score`, `example` is the accepted
    cycle that it was judged by or -1, `by_rule` says that only a taught rule failed, and `has_news` that one
    of the tracer's sums has crossed a bound.
    """

    def __init__(
        self,
        aligner: Aligner,
        checks: Checks,
        window: Window | None,
        centre: float,
        scale: float,
        tracer: Tracer | None = None,
    ) -> None:
        self._aligner, self._checks, self._window, self._tracer = aligner, checks, window, tracer
        self._centre, self._scale = centre, scale
        self.comparer: Comparer | None = None
        self.example, self.by_rule, self.has_news = -1, False, False

    def score(self, cycle: ArrayLike, duration: float) -> float:
        values = self._aligner.align(cycle, duration)
        shape = self._score_shape(self._aligner.curves[0])
        score = max(self._checks.check(), shape)
        is_usual = score <= 1
        self.example, self.by_rule, self.has_news = -1, False, False
        if not is_usual and self.comparer:
            score, self.example = self.comparer.compare(self._checks.scores, shape, self._score_shape_anew)
            if self._window:
                self._window.restart()
        if self._tracer is None:
            return score
        taught = self._tracer.trace(values)
        self.by_rule = score <= 1 < taught
        score = max(score, taught)
        if score <= 1:
            self._tracer.remember()
            self.has_news = is_usual and self._tracer.add_up()
        return score

    def _score_shape(self, curves: Floats) -> float:
        if self._window is None:
            return 0.0
        return (self._window.update(curves.ravel()) - self._centre) * self._scale

    def _score_shape_anew(self, curves: Floats) -> float:
        """Scores the shape again in an empty window, in place of the step that was just taken."""
        assert self._window
        self._window.resume(self._window.steps - 1, np.empty((0, curves.size)))
        return self._score_shape(curves)
