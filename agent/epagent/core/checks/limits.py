"""Sets each measure's limit from the baseline cycles' own measures, each taken with that cycle left out.

Every limit is the widest of three: a Student prediction bound, a margin beyond the worst baseline cycle,
and a floor that pure noise does not reach and that keeps trivial changes from alarming.
"""

import math

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.model import DURATION, Limits, Measure, Reference, by_sensor
from epagent.core.checks.student import student_quantile
from epagent.core.tuning import Tuning

# A good machine reaches far in these now and then, so even a lone extreme counts. The others are averages.
_TAILED = [Measure.CURVE, Measure.SPIKE, Measure.ROUGHNESS, Measure.FLAT, Measure.TIMING]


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


def _bound(excess: Floats, tail: float) -> Floats:
    """A Student prediction bound. It uses the spread on the upper side alone, since measures are skewed."""
    count = len(excess)
    spread: Floats = np.sqrt(2 * (np.maximum(excess, 0) ** 2).sum(axis=0) / (count - 1) * (1 + 1 / count))
    return student_quantile(tail, count - 1) * spread


def _room_by_ratio(values: Floats, centre: Floats, tail: float) -> Floats:
    room: Floats = centre * np.expm1(np.minimum(_bound(np.log(np.maximum(values / centre, 1)), tail), 5))
    return room


def chart_limit(statistics: Floats, bootstrapped: float, tuning: Tuning) -> tuple[float, float]:
    """Returns the EP statistic's typical value and its limit."""
    values = statistics[:, None]
    centre = np.median(values, axis=0)
    room = np.maximum(_bound(values - centre, tuning.tail), tuning.margin * (values.max() - centre)) * wander(
        values, tuning
    )
    room = np.maximum(room, _room_by_ratio(values, np.maximum(centre, 1e-9), tuning.ratio_tail))
    return float(centre[0]), float(max(centre[0] + room[0], 2 * centre[0], bootstrapped))


def _without_lone_extremes(measures: Floats, tuning: Tuning) -> Floats:
    """Clips a lone extreme. One cycle among many may be a fault that nobody noticed."""
    if len(measures) < tuning.many_cycles:
        return measures
    ordered = np.sort(measures, axis=0)
    middle, low, high = np.quantile(ordered, [0.5, 0.1, 0.9], axis=0)
    # Where the second furthest is far out too, such cycles recur.
    lowest = np.where(middle - ordered[1] <= tuning.lone_extreme * (middle - low), ordered[1], ordered[0])
    highest = np.where(
        ordered[-2] - middle <= tuning.lone_extreme * (high - middle), ordered[-2], ordered[-1]
    )
    clipped: Floats = measures.clip(lowest, highest)
    by_sensor(clipped)[:, _TAILED] = by_sensor(measures)[:, _TAILED]
    return clipped


def sensor_limits(measures: Floats, reference: Reference, resolution: Floats, tuning: Tuning) -> Limits:
    """Sets every measure's limit. `measures` has a row for each baseline cycle, in the order of recording."""
    sensors, samples = reference.gain_direction.shape
    measures = _without_lone_extremes(measures, tuning)
    centre, drift = np.median(measures, axis=0), wander(measures, tuning)
    excess, typical = measures - centre, by_sensor(centre)
    noise = tuning.noise_sigmas / math.sqrt(samples)
    trivial = tuning.trivial_steps * resolution * reference.weight[0].mean(axis=1)

    floor, two_sided = np.zeros(len(centre)), np.zeros(len(centre), bool)
    by_sensor(two_sided)[[Measure.OFFSET, Measure.GAIN, Measure.ROUGHNESS]] = two_sided[DURATION] = True
    floors = by_sensor(floor)
    floors[Measure.OFFSET] = floors[Measure.GAIN] = np.maximum(noise, trivial)
    for peak, width in ((Measure.SPIKE, 1), (Measure.BUMP, reference.bump_width)):
        usual = np.maximum(typical[peak], 2 / math.sqrt(width))  # what noise alone gives
        by_ratio = _room_by_ratio(by_sensor(measures)[:, peak], usual, tuning.ratio_tail / sensors)
        floors[peak] = np.max(
            [tuning.peak_sigmas / math.sqrt(width) - typical[peak], typical[peak], by_ratio], axis=0
        )
    floors[Measure.ROUGHNESS] = max(math.log(tuning.rougher), noise)
    floors[Measure.FLAT] = np.maximum(
        max(tuning.flat_share, tuning.flat_readings / samples), 2 * typical[Measure.FLAT]
    )
    floors[Measure.TIMING], floor[DURATION] = max(3, tuning.trivial_share * samples), tuning.trivial_share

    def room(side: Floats) -> Floats:
        seen = np.maximum(_bound(side, tuning.tail / sensors), tuning.margin * side.max(axis=0))
        widest: Floats = np.maximum(seen * drift, floor)
        return widest

    above, below = room(excess), np.where(two_sided, room(-excess), np.inf)
    by_sensor(below)[Measure.ROUGHNESS].clip(
        min=math.log(tuning.smoother), out=by_sensor(below)[Measure.ROUGHNESS]
    )

    curve = by_sensor(excess)[:, Measure.CURVE]
    curve_rooms = [
        _bound(curve, tuning.ratio_tail / sensors) + np.log(by_sensor(drift)[Measure.OFFSET]),
        curve.max(axis=0) + math.log(tuning.curve_margin),
        np.log(np.maximum(1 + noise, np.hypot(1, trivial / np.exp(typical[Measure.CURVE])))),
    ]
    by_sensor(above)[Measure.CURVE] = np.max(curve_rooms, axis=0)
    return Limits(centre, above, below)
