"""Holds one curve to one limit. A curve is its readings, joined by straight lines. NaN is a missing one."""

import math
from typing import Literal, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from epagent.ingest.limits.keys import Limit

Numbers = NDArray[np.float64]
Outcome = Literal["kept", "broken", "unknown"]

_DIGITS = 12
_LEAST_SCORE, _UNREACHED_SCORE, _TOP_SCORE = 1.01, 2.0, 1e6


class Finding(Struct, frozen=True, omit_defaults=True):
    """It is stored with a cycle that waits. `recipes` are the limit's."""

    name: str
    outcome: Outcome
    value: float | None
    reason: str = ""
    score: float = 0.0
    sensor: str | None = None
    recipes: tuple[str, ...] = ()


class Measured(NamedTuple):
    value: float | None  # None if nothing was read there
    has_gap: bool = False  # readings are missing where the limit looks


def tidy(numbers: Numbers) -> Numbers:
    """Without the last digits, so that a reading of 3 x 0.1 is not above a bound of 0.3."""
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = 10.0 ** np.clip(_DIGITS - 1 - np.floor(np.log10(np.abs(numbers))), 0, 22)
    tidied: Numbers = np.rint(numbers * scale) / scale
    return tidied


def measure(limit: Limit, positions: Numbers, values: Numbers) -> Measured:
    placed = ~np.isnan(positions)
    if not placed.any():
        return Measured(None, True)
    if limit.type == "duration":
        return Measured(float(np.ptp(positions[placed])), not placed.all())
    # A reading without a position is no measurement. Its neighbours tell where the gap is.
    x = np.interp(np.arange(len(positions)), np.flatnonzero(placed), positions[placed])
    y = np.where(placed, values, np.nan)
    stroke = slice(_turning_point(x) + 1)
    if limit.at is not None:
        found = _value_at(limit.at, x[stroke], y[stroke])
    else:
        found = _within_stretch(limit, x[stroke], y[stroke])
    lost_at_turn = not placed[stroke.stop - 1 : stroke.stop + 1].all()
    reaches_turn = limit.at is None and limit.stretch[0] <= x[stroke][-1] <= limit.stretch[1]
    if (found.value is None and not placed.all()) or (lost_at_turn and reaches_turn):
        return found._replace(has_gap=True)
    return found


def _turning_point(x: Numbers) -> int:
    """The last reading that is furthest from the first."""
    outward = x if x.max() - x[0] >= x[0] - x.min() else -x
    return len(x) - 1 - int(outward[::-1].argmax())


def _value_at(position: float, x: Numbers, y: Numbers) -> Measured:
    side = np.sign(x - position)
    arrived = np.flatnonzero((side == 0) | (side != side[0]))
    if not len(arrived):
        return Measured(None)
    at = int(arrived[0])
    value = y[at]
    if side[at]:
        value = y[at - 1] + (y[at] - y[at - 1]) * ((position - x[at - 1]) / (x[at] - x[at - 1]))
    return Measured(None, True) if math.isnan(value) else Measured(float(value))


def _within_stretch(limit: Limit, x: Numbers, y: Numbers) -> Measured:
    """The highest value, the lowest, or the one that is nearest to a window's middle."""
    start, end = limit.stretch
    is_inside = (x >= start) & (x <= end)
    crossing = (np.maximum(x[:-1], x[1:]) > start) & (np.minimum(x[:-1], x[1:]) < end)
    crossing |= is_inside[:-1] & is_inside[1:]  # such as a dwell on the very edge
    x0, x1, y0, y1 = x[:-1][crossing], x[1:][crossing], y[:-1][crossing], y[1:][crossing]
    width = np.where(x0 == x1, 1, x1 - x0)
    enters = y0 + (y1 - y0) * ((np.clip(x0, start, end) - x0) / width)
    leaves = y1 + (y1 - y0) * ((np.clip(x1, start, end) - x1) / width)
    inside = y[is_inside]
    lowest = np.r_[inside, np.minimum(enters, leaves)]
    highest = np.r_[inside, np.maximum(enters, leaves)]
    read = ~np.isnan(lowest)
    lowest, highest, has_gap = lowest[read], highest[read], not read.all()
    if not read.any():
        return Measured(None, has_gap)
    if limit.type in ("max", "min"):
        return Measured(float(highest.max() if limit.type == "max" else lowest.min()), has_gap)
    middle = sum(limit.bounds) / 2
    nearest = np.clip(middle, lowest, highest)
    return Measured(float(nearest[np.abs(nearest - middle).argmin()]), has_gap)


def assess(limit: Limit, measured: Measured, unit: str = "", axis_unit: str = "") -> Finding:
    def finding(outcome: Outcome, value: float | None, text: str = "", score: float = 0.0) -> Finding:
        reason = text and f'limit "{limit.name}": {text}'
        return Finding(limit.name, outcome, value, reason, score, limit.sensor, limit.recipes)

    where = _where(limit, axis_unit)
    unknown = finding("unknown", None, f"cannot be measured, as readings are missing{where}")
    if measured.value is None:
        if measured.has_gap:
            return unknown
        return finding("broken", None, f"the curve never gets there{where}", _UNREACHED_SCORE)
    value = float(tidy(np.array([measured.value]))[0])
    low, high = limit.bounds
    is_inside = low <= value <= high
    if measured.has_gap and not _is_settled(limit, value, low, high):
        return unknown
    if is_inside != (limit.type == "avoid"):
        return finding("kept", value)
    bound = low if value < low or (is_inside and value - low < high - value) else high
    tolerance = high - low if 0 < high - low < math.inf else abs(bound) or 1.0
    score = min(max(1 + abs(value - bound) / tolerance, _LEAST_SCORE), _TOP_SCORE)
    unit = axis_unit if limit.type == "duration" else unit
    shown = _with_unit(_told_from(value, bound), unit)
    if limit.type == "avoid":
        box = _with_unit(f"{low:.12g} to {high:.12g}", unit)
        return finding("broken", value, f"{limit.sensor} is {shown}{where}, inside the barred {box}", score)
    subject = {
        "max": f"the highest {limit.sensor} is",
        "min": f"the lowest {limit.sensor} is",
        "value": f"{limit.sensor} is",
        "window": f"{limit.sensor} comes no nearer than",
        "duration": "the cycle lasts",
    }[limit.type]
    side = f"{'below' if value < low else 'above'} {_with_unit(f'{bound:.12g}', unit)}"
    return finding("broken", value, f"{subject} {shown}{where}, {side}", score)


def _is_settled(limit: Limit, value: float, low: float, high: float) -> bool:
    """Whether the outcome stands, whatever the missing readings were."""
    if limit.type in ("max", "duration"):
        return value > high or (value >= low and limit.high is None)
    if limit.type == "min":
        return value < low or (value <= high and limit.low is None)
    return low <= value <= high


def _where(limit: Limit, unit: str) -> str:
    places = (("at", limit.at), ("from", limit.start), ("to", limit.end))
    words = " ".join(f"{word} {place:.12g}" for word, place in places if place is not None)
    return words and f" ({limit.axis} {_with_unit(words, '' if unit == limit.axis else unit)})"


def _with_unit(number: str, unit: str) -> str:
    return f"{number} {unit}" if unit else number


def _told_from(value: float, bound: float) -> str:
    """With as many digits as it takes to show on which side of the bound it is."""
    text = f"{value:.6g}"
    return text if (float(text) - bound) * (value - bound) > 0 else f"{value:.12g}"
