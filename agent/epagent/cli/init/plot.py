"""Draws a few cycles of one sensor side by side, in characters."""

import locale
from collections.abc import Sequence
from typing import TextIO

import numpy as np

from epagent.ingest.cycles.rows import Rows

ROWS = 3
# For an empty cell, its lower half, its upper half, and both.
_BLOCKS, _ASCII = " \u2584\u2580\u2588", " .'|"


def marks_for(stream: TextIO) -> str:
    """Python writes UTF-8 in the C locale too, so the locale is asked as well as the stream."""
    try:
        for encoding in (stream.encoding or "ascii", locale.getencoding()):
            _BLOCKS.encode(encoding)
    except (UnicodeError, LookupError):
        return _ASCII
    return _BLOCKS


def plot(curves: Sequence[Rows], low: float, high: float, width: int, marks: str) -> list[str]:
    """`width` is that of each curve."""
    panels = [_panel((curve - low) / (high - low or 1), width, marks) for curve in curves]
    return ["   ".join(parts).rstrip() for parts in zip(*panels, strict=True)]


def _panel(shares: Rows, width: int, marks: str) -> list[str]:
    """Each column spans all the values that fall in it, so that no spike is lost."""
    edges = np.linspace(0, len(shares) - 1, width + 1)
    at_edges = np.interp(edges, np.arange(len(shares)), shares)
    lit = np.zeros((2 * ROWS, width), int)
    for column in range(width):
        inside = shares[int(np.ceil(edges[column])) : int(edges[column + 1]) + 1]
        levels = (np.append(inside, at_edges[column : column + 2]) * 2 * ROWS).clip(0, 2 * ROWS - 1)
        lit[int(levels.min()) : int(levels.max()) + 1, column] = 1
    return ["".join(marks[cell] for cell in row) for row in (lit[::2] + 2 * lit[1::2])[::-1]]
