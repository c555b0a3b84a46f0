"""Checks a closed cycle against its monitor's fixed limits.

A curve is its readings, joined by straight lines. NaN is a missing reading.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from epagent.ingest.cycles import clock
from epagent.ingest.cycles.curves import RawChannel, Sampler
from epagent.ingest.cycles.rows import Rows
from epagent.ingest.limits import Limit, LimitFinding, Outcome
from epagent.ingest.settings import Layout

_DIGITS = 12
_LEAST_SCORE, _UNREACHED_SCORE, _TOP_SCORE = 1.01, 2.0, 1e6


class MeasuredValue(NamedTuple):
    """What a curve measures at the place that a limit looks at."""

    value: float | None  # None if nothing was read there
    has_gap: bool = False  # readings are missing where the limit looks


class LimitChecker:
    """Measures each limit on the readings as they came, before any resampling or filling in."""

    def __init__(self, layout: Layout, sampler: Sampler) -> None:
        self._layout, self._sampler = layout, sampler

    def findings(self, recipe: str, rows: Rows) -> tuple[LimitFinding, ...]:
        """Checks the limits of a recipe. Without one it checks all, as `learn --recipe` names it later."""
        limits = [each for each in self._layout.limits if not recipe or recipe in (each.recipes or [recipe])]
        traces = self._sampler.raw_channels(rows) if limits else {}
        return tuple(
            assess(limit, self._measure(limit, traces), self._unit(limit.sensor), self._unit(limit.axis))
            for limit in limits
        )

    def _unit(self, name: str | None) -> str:
        if name in self._layout.sampled:
            return self._layout.channel(name).unit
        return {"time": "s", "samples": "samples"}.get(name or "", "")

    def _measure(self, limit: Limit, traces: Mapping[str, RawChannel]) -> MeasuredValue:
        if limit.type == "duration" and limit.axis not in traces:
            if limit.axis == "samples":
                return MeasuredValue(max(len(trace.values) for trace in traces.values()))
            start, end = _period(traces)
            if end >= start:
                return MeasuredValue(float(_since(start, np.array([end]))[0]))
            return MeasuredValue(None, has_gap=True)
        trace = traces[limit.sensor or limit.axis]
        if limit.along and limit.along in traces:
            positions, values = _paired(traces[limit.along], trace)
        elif limit.along == "time":
            positions, values = _since(_period(traces)[0], trace.times), trace.values
        else:
            positions, values = np.arange(len(trace.values), dtype=float), trace.values
        return measure(limit, tidy(positions), tidy(values))


def _period(traces: Mapping[str, RawChannel]) -> tuple[float, float]:
    """The times of the first sample and the last, or NaN where no channel has them."""
    firsts, lasts = np.array([trace.times[[0, -1]] for trace in traces.values()]).T
    return float(np.fmin.reduce(firsts)), float(np.fmax.reduce(lasts))


def _since(start: float, times: Rows) -> Rows:
    """The times since `start`, rounded, because a date in a double is exact only to microseconds."""
    return np.round(times - start, 6 if start > clock.DATED else 9)


def _paired(axis: RawChannel, sensor: RawChannel) -> tuple[Rows, Rows]:
    """The values of the axis and the sensor, at every place at which either was read."""
    if np.array_equal(axis.places, sensor.places):
        return axis.values, sensor.values
    places = np.union1d(axis.places, sensor.places)
    return np.interp(places, axis.places, axis.values), np.interp(places, sensor.places, sensor.values)


def tidy(numbers: Rows) -> Rows:
    """Rounds away the last digits, so that a reading of 3 x 0.1 is not above a bound of 0.3."""
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = 10.0 ** np.clip(_DIGITS - 1 - np.floor(np.log10(np.abs(numbers))), 0, 22)
    tidied: Rows = np.rint(numbers * scale) / scale
    return tidied


def measure(limit: Limit, positions: Rows, values: Rows) -> MeasuredValue:
    """Measures a curve at the place that the limit looks at. Only the outward stroke counts."""
    placed = ~np.isnan(positions)
    if not placed.any():
        return MeasuredValue(None, has_gap=True)
    if limit.type == "duration":
        return MeasuredValue(float(np.ptp(positions[placed])), not placed.all())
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


def _turning_point(x: Rows) -> int:
    """The last reading that is furthest from the first."""
    outward = x if x.max() - x[0] >= x[0] - x.min() else -x
    return len(x) - 1 - int(outward[::-1].argmax())


def _value_at(position: float, x: Rows, y: Rows) -> MeasuredValue:
    side = np.sign(x - position)
    arrived = np.flatnonzero((side == 0) | (side != side[0]))
    if not len(arrived):
        return MeasuredValue(None)
    at = int(arrived[0])
    value = y[at]
    if side[at]:
        value = y[at - 1] + (y[at] - y[at - 1]) * ((position - x[at - 1]) / (x[at] - x[at - 1]))
    return MeasuredValue(None, has_gap=True) if math.isnan(value) else MeasuredValue(float(value))


def _within_stretch(limit: Limit, x: Rows, y: Rows) -> MeasuredValue:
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
        return MeasuredValue(None, has_gap)
    if limit.type in ("max", "min"):
        return MeasuredValue(float(highest.max() if limit.type == "max" else lowest.min()), has_gap)
    middle = sum(limit.bounds) / 2
    nearest = np.clip(middle, lowest, highest)
    return MeasuredValue(float(nearest[np.abs(nearest - middle).argmin()]), has_gap)


def assess(limit: Limit, measured: MeasuredValue, unit: str = "", axis_unit: str = "") -> LimitFinding:
    """Decides whether a measured value keeps the limit, and words the reason if it does not."""

    def finding(outcome: Outcome, value: float | None, text: str = "", score: float = 0.0) -> LimitFinding:
        reason = text and f'limit "{limit.name}": {text}'
        return LimitFinding(limit.name, outcome, value, reason, score, limit.sensor, limit.recipes)

    where = _where(limit, axis_unit)
    unknown = finding("unknown", None, f"cannot be measured, because readings are missing{where}")
    if measured.value is None:
        if measured.has_gap:
            return unknown
        return finding("broken", None, f"the curve never gets there{where}", _UNREACHED_SCORE)
    value = float(tidy(np.array([measured.value]))[0])
    low, high = limit.bounds
    is_inside = low <= value <= high
    if measured.has_gap and not _is_certain(limit, value, low, high):
        return unknown
    if is_inside != (limit.type == "avoid"):
        return finding("kept", value)
    bound = low if value < low or (is_inside and value - low < high - value) else high
    tolerance = high - low if 0 < high - low < math.inf else abs(bound) or 1.0
    score = min(max(1 + abs(value - bound) / tolerance, _LEAST_SCORE), _TOP_SCORE)
    unit = axis_unit if limit.type == "duration" else unit
    shown = _with_unit(_with_enough_digits(value, bound), unit)
    if limit.type == "avoid":
        box = _with_unit(f"{low:.12g} to {high:.12g}", unit)
        return finding(
            "broken", value, f"{limit.sensor} is {shown}{where}, inside the forbidden range {box}", score
        )
    subject = {
        "max": f"the highest {limit.sensor} is",
        "min": f"the lowest {limit.sensor} is",
        "value": f"{limit.sensor} is",
        "window": f"the nearest {limit.sensor} is",
        "duration": "the cycle lasts",
    }[limit.type]
    side = f"{'below' if value < low else 'above'} {_with_unit(f'{bound:.12g}', unit)}"
    return finding("broken", value, f"{subject} {shown}{where}, {side}", score)


def _is_certain(limit: Limit, value: float, low: float, high: float) -> bool:
    """Whether the outcome would be the same, whatever the missing readings were."""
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


def _with_enough_digits(value: float, bound: float) -> str:
    """Writes the value with enough digits to show on which side of the bound it is."""
    text = f"{value:.6g}"
    return text if (float(text) - bound) * (value - bound) > 0 else f"{value:.12g}"
