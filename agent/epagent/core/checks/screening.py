"""Finds the cycles that do not belong in a baseline, and says what else is odd about it."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from epagent.core.arrays import Floats
from epagent.core.checks.fitting import Aligned, Fit, align, fit_checks
from epagent.core.checks.model import DURATION, Measure, Recorded, by_sensor
from epagent.core.checks.numpy_kernel import residuals
from epagent.core.checks.shape import profiles_of
from epagent.core.checks.student import student_quantile
from epagent.core.tuning import Tuning

MIN_CYCLES = 5
ADVISED_CYCLES = 100
FEW_CYCLES = 40


def screen(
    cycles: Sequence[Recorded], samples: int, tuning: Tuning, progress: Callable[[float], object]
) -> tuple[Fit, list[int]]:
    """Fits the checks without the outliers. Returns the fit, and the outliers' positions.

    Bad cycles widen the limits that should expose them, so suspects are found without those limits. A
    suspect is left out if a fit to the rest then finds it well past a limit.
    """
    whole = fit_checks(cycles, samples, tuning)
    most = min(int(tuning.most_set_aside * len(cycles)), len(cycles) - MIN_CYCLES)
    suspects = _beyond_a_gap(whole.baseline, most, tuning)
    whole = whole.without_extremes()
    progress(0.5)
    while suspects:
        rest = [cycle for at, cycle in enumerate(cycles) if at not in suspects]
        fit = fit_checks(rest, samples, tuning).without_extremes()
        scores = fit.scores_of(align(fit.alignment, [cycles[at] for at in suspects]))
        outlying = (scores.max(axis=1) > tuning.outlier_score) & ~_from_an_erratic_sensor(scores, tuning)
        if outlying.all():
            return fit, suspects
        suspects = [at for at, is_outlying in zip(suspects, outlying, strict=True) if is_outlying]
    return whole, []


def _from_an_erratic_sensor(scores: Floats, tuning: Tuning) -> NDArray[np.bool_]:
    """Marks the suspects that an erratic sensor explains.

    They are off in few sensors, and another such suspect is off in their worst sensor too.
    """
    worst = by_sensor(scores).max(axis=1)
    local = (worst > 1).mean(axis=1) <= tuning.few_sensors
    recurs = (worst[local] > 1).sum(axis=0) >= 2
    erratic: NDArray[np.bool_] = local & recurs[worst.argmax(axis=1)]
    return erratic


def _beyond_a_gap(baseline: Aligned, most: int, tuning: Tuning) -> list[int]:
    """The few cycles that are, in some respect, several times further from the median than all others.

    A machine that is warming up leaves a trail of cycles with no such gap.
    """
    measures, (count, sensors, _) = by_sensor(baseline.measures), baseline.curves.shape
    on_average, at_worst = np.empty((2, count, sensors))
    for sensor in range(sensors):
        own = np.concatenate([baseline.curves[:, None, sensor], baseline.extremes[:, :, sensor]], axis=1)
        misfit = np.abs(own - np.median(own, axis=0))
        on_average[:, sensor], at_worst[:, sensor] = misfit[:, 0].mean(axis=1), misfit.max(axis=(1, 2))
    logs = np.hstack([measures[:, Measure.ROUGHNESS], baseline.measures[:, DURATION:]])
    distances = np.hstack([on_average, at_worst, np.abs(logs - np.median(logs, axis=0))])
    order = np.argsort(-distances, axis=0, kind="stable")[: most + 1]
    furthest = np.take_along_axis(distances, order, axis=0)
    gaps = furthest[:-1] / (furthest[1:] + 0.01 * furthest[0] + 1e-300)
    # How wide a gap each cycle is beyond.
    beyond = np.zeros(len(distances))
    np.maximum.at(beyond, order[:-1], np.maximum.accumulate(gaps[::-1], axis=0)[::-1])
    return sorted(
        at for at in np.argsort(-beyond, kind="stable")[:most].tolist() if beyond[at] > tuning.outlier_gap
    )


def summary(count: int) -> str:
    return (
        f"Learned from {count} cycles. Expect about 1 false alarm in {count} cycles at first. A steady "
        "machine gives far fewer, and a machine that drifts gives more."
    )


def warnings(
    fit: Fit, cycles: Sequence[Recorded], sensors: Sequence[str], *, has_chart: bool
) -> Iterator[str]:
    count = len(cycles)
    if count < FEW_CYCLES:
        yield (
            f"{count} cycles are few: small faults will be missed, and rare good cycles may alarm. "
            f"Learn from {ADVISED_CYCLES} if you can."
        )
    moved = np.ptp(np.vstack([cycle.values for cycle in cycles]), axis=0) > 0
    for name, value in ((sensors[at], cycles[0].values[0, at]) for at in np.flatnonzero(~moved).tolist()):
        yield f"{name} was constant at {value:g} in every cycle. Check that it is connected."
    if not has_chart:
        yield ("The curves are too flat or too noisy for the shape check. Only the other checks are used.")
    trends = np.column_stack(
        [by_sensor(fit.baseline.measures)[:, Measure.OFFSET], fit.baseline.measures[:, DURATION]]
    )
    names = [*sensors, "the cycle's length"]
    if drifting := [name for name, trend in zip(names, trends.T, strict=True) if _drifts(trend, len(names))]:
        yield (
            f"There was drift in {', '.join(drifting)} during learning. If the machine was still warming up, "
            "relearn once it is steady."
        )
    kinds = _two_kinds(profiles_of(residuals(fit.baseline.curves, fit.reference)))
    if kinds := kinds or _two_kinds(trends[:, -1:] if np.ptp(trends[:, -1]) > 0.2 else trends[:, :0]):
        yield (
            f"There seem to be two kinds of cycle ({kinds[0]} and {kinds[1]} of them), which "
            "makes the limits wide. If they are different parts or programs, set `recipe`."
        )


def _drifts(values: Floats, tests: int) -> bool:
    """Whether there is a trend that chance would give a baseline about once in a thousand times."""
    if np.ptp(values) < 1e-9:
        return False
    r = min(abs(float(np.corrcoef(np.arange(len(values)), values)[0, 1])), 1 - 1e-12)
    freedom = len(values) - 2
    return r > 0.4 and r * math.sqrt(freedom / (1 - r * r)) > student_quantile(5e-4 / tests, freedom)


def _two_kinds(rows: Floats) -> tuple[int, int] | None:
    """The sizes of two groups that lie well apart in the direction in which the rows differ most."""
    count, centred = len(rows), rows - rows.mean(axis=0)
    values, vectors = np.linalg.eigh(centred @ centred.T)
    if count < 8 or values[-1] <= 3 * max(values[-2], 1e-12):
        return None
    places = np.sort(vectors[:, -1])
    smallest = max(2, round(0.1 * count))
    split = smallest + int(np.diff(places)[smallest - 1 : count - smallest].argmax())
    within = (split * places[:split].var() + (count - split) * places[split:].var()) / (count - 2)
    apart = places[split] - places[split - 1] > (3 + 20 / count) * math.sqrt(within)
    return (max(split, count - split), min(split, count - split)) if apart else None
