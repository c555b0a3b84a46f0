"""Shortens curves and numbers for a page."""

import math

import msgspec
import numpy as np

from epagent.core.arrays import Floats
from epagent.ingest.cycles.curves import Curves
from epagent.ingest.cycles.limit_check import tidy

MOST_POINTS = 2000
_SAMPLE_DIGITS = 7  # of a curve's range, for a value that was resampled or scaled


class ChartLine(msgspec.Struct, omit_defaults=True):
    """One sensor's values in one cycle."""

    y: list[float]
    at: list[int] | None = None  # the samples that were kept, unless that is all of them
    filled: list[int] = []  # those of them that were filled in


def line_of(curves: Curves, sensor: int, most: int | None = None, stretch: slice = slice(None)) -> ChartLine:
    """One sensor's line, with at most `most` points if that is given."""
    values = curves.values[stretch, sensor]
    line = thinned(values, most or len(values), stretch.start or 0)
    if curves.filled is not None:
        kept = np.array(line.at or range(len(values)))
        line.filled = kept[curves.filled[kept, sensor]].tolist()
    return line


def thinned(values: Floats, most: int, first: int = 0) -> ChartLine:
    """Keeps the lowest and the highest sample of each stretch, so that no spike is lost.

    `first` is the number of the first sample.
    """
    count = len(values)
    if count <= most:
        return ChartLine(
            rounded(values, _SAMPLE_DIGITS), list(range(first, first + count)) if first else None
        )
    width = math.ceil(count / (most // 2 - 1))
    stretches = np.append(values, np.full(-count % width, values[-1])).reshape(-1, width)
    starts = np.arange(0, count, width)
    kept = [[0, count - 1], starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1)]
    at = np.unique(np.concatenate(kept))
    return ChartLine(rounded(values[at], _SAMPLE_DIGITS), (at + first).tolist())


def rounded(values: Floats, digits: int = 5) -> list[float]:
    """A number of up to 12 digits stays as it was sent. Longer ones are rounded to `digits` of the range."""
    short = tidy(values)
    reach = float(values.max() - values.min()) or float(np.abs(values).max())
    if 1e-15 < reach < 1e15:
        is_short = np.abs(short - values) <= 1e-15 * np.abs(values)
        short = np.where(is_short, short, values.round(max(digits - math.floor(math.log10(reach)), 0)))
    numbers: list[float] = short.tolist()
    return numbers


def amount(value: float, unit: str = "", digits: int = 5) -> str:
    number = f"{value:.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"
    return f"{number} {unit}".rstrip()


def digits_to_tell(first: float, second: float, least: int) -> int:
    """How many digits show the difference between two numbers, such as 1000.012 and 1000.047."""
    if not (gap := abs(second - first)):
        return least
    shared = math.floor(math.log10(max(abs(first), abs(second)))) - math.floor(math.log10(gap))
    return min(max(least, shared + 2), 12)


def amounts(first: float, second: float, unit: str = "", digits: int = 5, joined_by: str = "to") -> str:
    """A range or a change, with more than `digits` if it takes more to tell its ends apart."""
    digits = digits_to_tell(first, second, digits)
    return f"{amount(first, '', digits)} {joined_by} {amount(second, unit, digits)}"


def as_json(drawing: object) -> str:
    return msgspec.json.encode(drawing).decode()
