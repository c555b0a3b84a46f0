"""Fixed limits: their configuration keys, and how a curve is checked against them.

A curve is its readings, joined by straight lines. NaN is a missing reading.
"""

import math
from collections.abc import Iterator
from typing import Annotated, Literal, NamedTuple

import numpy as np
from msgspec import Meta, Struct, field
from numpy.typing import NDArray

Word = Annotated[str, Meta(min_length=1)]
_LARGEST = 1e100

Numbers = NDArray[np.float64]
Outcome = Literal["kept", "broken", "unknown"]

_DIGITS = 12
_LEAST_SCORE, _UNREACHED_SCORE, _TOP_SCORE = 1.01, 2.0, 1e6


class Limit(Struct, frozen=True):
    """The keys of one fixed limit, such as a highest force or a window that the curve must pass through."""

    name: Annotated[str, Meta(min_length=1, max_length=64)]
    type: Literal["max", "min", "value", "window", "avoid", "duration"]
    sensor: Word | None = None
    low: float | None = None
    high: float | None = None
    along: Word | None = None
    at: float | None = None
    start: float | None = field(default=None, name="from")
    end: float | None = field(default=None, name="to")
    recipe: Word | int | Annotated[tuple[Word | int, ...], Meta(min_length=1)] | None = None

    @property
    def recipes(self) -> tuple[str, ...]:
        """The recipes that the limit applies to. Empty means all."""
        if self.recipe is None:
            return ()
        return tuple(map(str, self.recipe)) if isinstance(self.recipe, tuple) else (str(self.recipe),)

    @property
    def axis(self) -> str:
        return self.along or ("time" if self.type == "duration" else "samples")

    @property
    def bounds(self) -> tuple[float, float]:
        return _open_ended(self.low, self.high)

    @property
    def stretch(self) -> tuple[float, float]:
        return _open_ended(self.start, self.end)

    def mistakes(self) -> Iterator[str]:
        numbers = {"low": self.low, "high": self.high, "at": self.at, "from": self.start, "to": self.end}
        given = {key for key, value in (numbers | {"sensor": self.sensor}).items() if value is not None}
        box = ("sensor", "from", "to", "low", "high")
        needed, forbidden = {
            "value": (("sensor", "at"), ("from", "to")),
            "window": (box, ("at",)),
            "avoid": (box, ("at",)),
            "duration": ((), ("sensor", "at", "from", "to")),
        }.get(self.type, (("sensor",), ("at",)))
        yield from (f'type = "{self.type}" needs `{key}`' for key in needed if key not in given)
        yield from (f'type = "{self.type}" takes no `{key}`' for key in forbidden if key in given)
        if "low" not in needed and not given & {"low", "high"}:
            yield "give `low`, `high` or both"
        for key, number in numbers.items():
            if number is not None and not math.fabs(number) < _LARGEST:
                yield f"`{key}` must be a finite number"
        for first, second in (("low", "high"), ("from", "to")):
            lower, upper = numbers[first], numbers[second]
            if lower is not None and upper is not None and lower > upper:
                yield f"`{first}` ({lower:g}) is above `{second}` ({upper:g})"
        has_position = bool(given & {"at", "from", "to"})
        if has_position and not self.along and self.type != "duration":
            yield 'a position needs `along`: "samples", "time" or a sensor'
        if self.along and not has_position and self.type in ("max", "min"):
            yield "`along` needs `from`, `to` or both"
        if not self.name.isprintable() or self.name != self.name.strip():
            yield "the name must be plain text on one line, with no space at its ends"


def _open_ended(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


class LimitFinding(Struct, frozen=True, omit_defaults=True):
    """The result of checking one cycle against one limit. It is stored with a cycle that waits."""

    name: str
    outcome: Outcome
    value: float | None
    reason: str = ""
    score: float = 0.0
    sensor: str | None = None
    recipes: tuple[str, ...] = ()


class MeasuredValue(NamedTuple):
    """What a curve measures at the place that a limit looks at."""

    value: float | None  # None if nothing was read there
    has_gap: bool = False  # readings are missing where the limit looks


def tidy(numbers: Numbers) -> Numbers:
    """Rounds away the last digits, so that a reading of 3 x 0.1 is not above a bound of 0.3."""
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = 10.0 ** np.clip(_DIGITS - 1 - np.floor(np.log10(np.abs(numbers))), 0, 22)
    tidied: Numbers = np.rint(numbers * scale) / scale
    return tidied


def measure(limit: Limit, positions: Numbers, values: Numbers) -> MeasuredValue:
    placed = ~np.isnan(positions)
    if not placed.any():
        return MeasuredValue(None, True)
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


def _turning_point(x: Numbers) -> int:
    """The last reading that is furthest from the first."""
    outward = x if x.max() - x[0] >= x[0] - x.min() else -x
    return len(x) - 1 - int(outward[::-1].argmax())


def _value_at(position: float, x: Numbers, y: Numbers) -> MeasuredValue:
    side = np.sign(x - position)
    arrived = np.flatnonzero((side == 0) | (side != side[0]))
    if not len(arrived):
        return MeasuredValue(None)
    at = int(arrived[0])
    value = y[at]
    if side[at]:
        value = y[at - 1] + (y[at] - y[at - 1]) * ((position - x[at - 1]) / (x[at] - x[at - 1]))
    return MeasuredValue(None, True) if math.isnan(value) else MeasuredValue(float(value))


def _within_stretch(limit: Limit, x: Numbers, y: Numbers) -> MeasuredValue:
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
    def finding(outcome: Outcome, value: float | None, text: str = "", score: float = 0.0) -> LimitFinding:
        reason = text and f'limit "{limit.name}": {text}'
        return LimitFinding(limit.name, outcome, value, reason, score, limit.sensor, limit.recipes)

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


def _with_enough_digits(value: float, bound: float) -> str:
    """Writes the value with enough digits to show on which side of the bound it is."""
    text = f"{value:.6g}"
    return text if (float(text) - bound) * (value - bound) > 0 else f"{value:.12g}"
