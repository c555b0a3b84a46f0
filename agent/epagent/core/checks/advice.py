"""Words the report on a baseline: the cycles that were set aside, and what else is odd about it."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.fitting import Fit
from epagent.core.checks.model import DURATION, Measure, Recorded, by_sensor
from epagent.core.checks.numpy_kernel import residuals
from epagent.core.checks.screening import ADVISED_CYCLES
from epagent.core.checks.shape import profiles_of
from epagent.core.checks.student import student_quantile
from epagent.core.tuning import Tuning

FEW_CYCLES = 40
_MOST_NAMED = 5  # of the cycles that were set aside
_FEWEST_FOR_DOUBT = 3


def summary(count: int) -> str:
    return (
        f"Learned from {count} cycles. Expect about 1 false alarm in {count} cycles at first. A steady "
        "machine gives far fewer, and a machine that drifts gives more."
    )


def about_set_aside(cycles: Sequence[tuple[str, str]]) -> Iterator[str]:
    """Yields warnings about the cycles that were set aside, each given as its name and its reason."""
    for name, reason in cycles[:_MOST_NAMED]:
        yield f"Cycle {name} was set aside, as it is unlike the others: {reason}."
    if len(cycles) > _MOST_NAMED:
        yield f"In all, {len(cycles)} cycles were set aside."


def doubt(set_aside: int, count: int, tuning: Tuning) -> str:
    """With so many cycles set aside, more like them have probably been learned."""
    if set_aside < max(_FEWEST_FOR_DOUBT, tuning.doubtful_share * count):
        return ""
    return f"{set_aside} of the {count} learning cycles do not fit the others, so the baseline is in doubt."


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
        yield "The curves are too flat or too noisy for the shape check. Only the other checks are used."
    trends = np.column_stack([by_sensor(fit.measures)[:, Measure.OFFSET], fit.measures[:, DURATION]])
    names = [*sensors, "the cycle's length"]
    if drifting := [name for name, trend in zip(names, trends.T, strict=True) if _drifts(trend, len(names))]:
        yield (
            f"There was drift in {', '.join(drifting)} during learning. If the machine was still warming up, "
            "relearn once it is steady."
        )
    kinds = _two_kinds(profiles_of(residuals(fit.curves, fit.reference)))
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
