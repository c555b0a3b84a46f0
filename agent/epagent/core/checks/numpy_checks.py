"""The sensor checks in NumPy: the twin of native/checks.c. Fitting uses `measure` on either kernel."""

import math

import numpy as np
from numpy.typing import ArrayLike

from epagent.core.arrays import Floats, Indices, as_cycle
from epagent.core.checks.model import DURATION, Alignment, Array, Measure, Reference, by_sensor

_HUBER = 3.0
_STEP_COST = 4.0
LARGEST_RESIDUAL = 1e12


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
    """`above` and `below` are 1 / the room on that side."""
    scores: Floats = np.maximum((measures - centre) * above, (centre - measures) * below)
    # Where half the sensors fall quiet and yet still move, the machine is calm and no sensor is stuck.
    drop = by_sensor(centre - measures)[Measure.ROUGHNESS]
    calm = ((drop > 1) & (by_sensor(measures)[Measure.FLAT] < 0.9)).sum()
    if calm >= max(2, len(drop) / 2):
        by_sensor(scores)[Measure.FLAT] = by_sensor(scores)[Measure.ROUGHNESS, drop > 0] = 0
    return scores


class Aligner:
    """Lays a cycle on the design. Its results stay in `curves`, `paths` and `measures` until the next."""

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
        """The highest score."""
        measure(self._aligner.curves, self._reference, self._neighbours, self._aligner.measures)
        self.scores[:] = score(self._aligner.measures, *self._scales)
        return max(0.0, float(self.scores.max()))
