"""Finds the axes that a chart can draw a cycle along."""

import numpy as np

from epagent.core.arrays import Floats
from epagent.ingest.cycles.curves import Curves
from epagent.ingest.settings import Layout
from epagent.monitor.units import axis_of

Spans = dict[str, tuple[float, float]]  # by an axis's key, its values at the first sample and the last
_STROKE = 2.5  # times its range is the most that a stroke travels: out, back, and some noise


def spans_of(layout: Layout, curves: Curves) -> Spans:
    """Where the cycle begins and ends, along its real axis and in samples."""
    axis = axis_of(layout, curves)
    return {axis.key: (axis.first, axis.last), "samples": (0, axis.samples - 1)}


def strokes(layout: Layout, values: Floats) -> list[str]:
    """The sensors that others can be plotted over: they start at one end, go out, and at most come back."""
    lowest, highest = values.min(axis=0), values.max(axis=0)
    reach = highest - lowest
    starts_at_an_end = np.minimum(values[0] - lowest, highest - values[0]) < reach / 10
    steps = np.abs(np.diff(values, axis=0))
    is_smooth = (steps.sum(axis=0) < _STROKE * reach) & (steps.max(axis=0, initial=0) < reach / 3)
    return [layout.sensors[at] for at in np.flatnonzero(starts_at_an_end & is_smooth)]


def turning_point(positions: Floats) -> int:
    """The last sample of the outward stroke, which is the last that lies furthest from the start."""
    return len(positions) - 1 - int(np.abs(positions - positions[0])[::-1].argmax())
