"""Curves as short lists of numbers."""

import math

import msgspec
import numpy as np

from epagent.core.arrays import Floats

MOST_POINTS = 2000
_DIGITS = 5  # of a curve's range


class Line(msgspec.Struct, omit_defaults=True):
    y: list[float]
    at: list[int] | None = None  # the samples that were kept, unless that is all of them


def thinned(values: Floats, most: int, first: int = 0) -> Line:
    """Keeps the lowest and the highest sample of each stretch, so that no spike is lost.

    `first` is the number of the first sample.
    """
    count = len(values)
    if count <= most:
        return Line(rounded(values), list(range(first, first + count)) if first else None)
    width = math.ceil(count / (most // 2 - 1))
    stretches = np.append(values, np.full(-count % width, values[-1])).reshape(-1, width)
    starts = np.arange(0, count, width)
    kept = [[0, count - 1], starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1)]
    at = np.unique(np.concatenate(kept))
    return Line(rounded(values[at]), (at + first).tolist())


def rounded(values: Floats) -> list[float]:
    """Without the digits that no chart can show."""
    reach = float(values.max() - values.min())
    decimals = max(_DIGITS - math.floor(math.log10(reach)), 0) if 1e-15 < reach < 1e15 else None
    numbers: list[float] = (values if decimals is None else values.round(decimals)).tolist()
    return numbers


def amount(value: float, unit: str = "", digits: int = 5) -> str:
    number = f"{value:.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"
    return f"{number} {unit}".rstrip()


def as_json(drawing: object) -> str:
    return msgspec.json.encode(drawing).decode()
