"""Sets each measure's limit from the baseline cycles' own measures, each taken with that cycle left out.

Every limit is a Student prediction bound, widened if the measure drifts. Distances are bounded by their
ratio to the usual one. Under each limit is a floor that pure noise does not reach, and that keeps trivial
changes from alarming.

With `trim`, that share of the cycles at each end of a measure counts only as much as the next one does. So
that many bad cycles cannot move a limit, however far out they are.
"""

import math
from statistics import NormalDist

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.model import DURATION, Limits, Measure, Reference, by_sensor
from epagent.core.checks.student import student_quantile
from epagent.core.tuning import Tuning

_LARGEST_LOG_RATIO = 5
# Student's bound from a dozen cycles is so wide that a trial model would let most faults be learned. A good
# cycle that a trial model leaves out is judged again by the real one, so the trial can afford to be bolder.
_LEAST_TRIAL_FREEDOM = 20


def wander(values: Floats, tuning: Tuning) -> Floats:
    """How much wider each column ranges in the long run than a short recording of it shows.

    That is sqrt((1 + r) / (1 - r)), with r the rank correlation of neighbours less its standard error.
    """
    ordered = np.sort(values, axis=0)
    pairs = zip(ordered.T, values.T, strict=True)
    ranks = np.array([np.searchsorted(o, v) + np.searchsorted(o, v, "right") for o, v in pairs], float).T
    ranks -= ranks.mean(axis=0)
    r = (ranks[1:] * ranks[:-1]).sum(axis=0) / np.maximum((ranks**2).sum(axis=0), 1) - len(values) ** -0.5
    r = np.maximum(r, 0)
    factor: Floats = np.sqrt((1 + r) / (1 - r))
    return factor.clip(max=tuning.most_wander)


def _bound(excess: Floats, tail: float, trim: float) -> Floats:
    """A Student prediction bound for each column. Measures are skewed, so only the upper side counts."""
    count = len(excess)
    variance = 2 * _trimmed_squares(excess, trim) / (count - 1) * (1 + 1 / count)
    freedom = count - 1
    if trim:
        # Trimming takes this much from a normal distribution too.
        normal = np.array([NormalDist().inv_cdf((at + 0.625) / (count + 0.25)) for at in range(count)])
        variance *= _trimmed_squares(normal, 0) / _trimmed_squares(normal, trim)
        freedom = max(freedom, _LEAST_TRIAL_FREEDOM)
    bound: Floats = student_quantile(tail, freedom) * np.sqrt(variance)
    return bound


def _trimmed_squares(excess: Floats, trim: float) -> Floats:
    highest = np.sort(excess, axis=0)[-1 - int(trim * len(excess))]
    squares: Floats = (np.minimum(excess, highest).clip(min=0) ** 2).sum(axis=0)
    return squares


def _room_by_ratio(values: Floats, centre: Floats, tail: float, trim: float) -> Floats:
    log_ratio = _bound(np.log(np.maximum(values / centre, 1)), tail, trim)
    room: Floats = centre * np.expm1(np.minimum(log_ratio, _LARGEST_LOG_RATIO))
    return room


def chart_limit(statistics: Floats, tuning: Tuning, trim: float) -> tuple[float, float]:
    """Returns the EP statistic's typical value and its limit."""
    values = statistics[:, None]
    centre = np.median(values, axis=0)
    room = _room_by_ratio(values, np.maximum(centre, 1e-9), tuning.tail, trim) * wander(values, tuning)
    return float(centre[0]), float(centre[0] + max(room[0], centre[0], 1e-9))


def sensor_limits(
    measures: Floats, reference: Reference, resolution: Floats, tuning: Tuning, trim: float
) -> Limits:
    """Sets every measure's limit. `measures` has a row for each baseline cycle, in the order of recording."""
    tail = tuning.tail / len(resolution)  # each sensor has its own chance of a false alarm
    centre, drift = np.median(measures, axis=0), wander(measures, tuning)
    above = _bound(measures - centre, tail, trim) * drift
    below = _bound(centre - measures, tail, trim) * drift

    # The measure CURVE is a logarithm already. A level that drifts moves the curves away from the baseline's.
    rooms, drifts = by_sensor(above), by_sensor(drift)
    rooms[Measure.CURVE] = rooms[Measure.CURVE] / drifts[Measure.CURVE] + np.log(drifts[Measure.OFFSET])
    for peak, width in ((Measure.SPIKE, 1), (Measure.BUMP, reference.bump_width)):
        usual = np.maximum(by_sensor(centre)[peak], 2 / math.sqrt(width))  # what noise alone gives
        rooms[peak] = np.maximum(rooms[peak], _room_by_ratio(by_sensor(measures)[:, peak], usual, tail, trim))

    floor_above, floor_below = _floors(centre, reference, resolution, tuning)
    return Limits(centre, np.maximum(above, floor_above), np.maximum(below, floor_below))


def _floors(
    centre: Floats, reference: Reference, resolution: Floats, tuning: Tuning
) -> tuple[Floats, Floats]:
    """The least room above and below each measure. It is infinite on a side where nothing is wrong."""
    samples, typical = reference.gain_direction.shape[1], by_sensor(centre)
    noise = tuning.noise_sigmas / math.sqrt(samples)
    trivial = tuning.trivial_steps * resolution * reference.weight[0].mean(axis=1)
    floor_above, floor_below = np.zeros(len(centre)), np.full(len(centre), np.inf)
    above, below = by_sensor(floor_above), by_sensor(floor_below)

    above[Measure.CURVE] = np.log(
        np.maximum(1 + noise, np.hypot(1, trivial / np.exp(typical[Measure.CURVE])))
    )
    for mean in Measure.OFFSET, Measure.GAIN:
        above[mean] = below[mean] = np.maximum(noise, trivial)
    for peak, width in ((Measure.SPIKE, 1), (Measure.BUMP, reference.bump_width)):
        above[peak] = np.maximum(tuning.peak_sigmas / math.sqrt(width) - typical[peak], typical[peak])
    above[Measure.ROUGHNESS] = max(math.log(tuning.rougher), noise)
    below[Measure.ROUGHNESS] = max(math.log(tuning.smoother), noise)
    least_flat = max(tuning.flat_share, tuning.flat_readings / samples)
    above[Measure.FLAT] = np.maximum(least_flat, 2 * typical[Measure.FLAT])
    above[Measure.TIMING] = max(3, tuning.trivial_share * samples)
    floor_above[DURATION] = floor_below[DURATION] = tuning.trivial_share
    return floor_above, floor_below
