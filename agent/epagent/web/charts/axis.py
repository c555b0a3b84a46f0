"""What a cycle's samples are laid out along."""

from typing import NamedTuple

import numpy as np

from epagent.core.arrays import Floats
from epagent.ingest.cycles.curves import Curves
from epagent.ingest.settings import Layout

Spans = dict[str, tuple[float, float]]  # by an axis's key, its values at the first sample and the last
_STROKE = 2.5  # times its range is the most that a stroke travels: out, back, and some noise


class Axis(NamedTuple):
    """`key` is "samples", "time", "covered", or what `sensor_key` gives."""

    key: str
    name: str
    unit: str
    first: float
    last: float
    samples: int

    @property
    def values(self) -> Floats:
        return np.linspace(self.first, self.last, self.samples)

    def at(self, sample: int) -> float:
        return self.first + (self.last - self.first) * sample / max(self.samples - 1, 1)


def sensor_key(name: str) -> str:
    """A sensor may be named "time"."""
    return f"sensor:{name}"


def units_of(layout: Layout) -> dict[str, str]:
    return {name: layout.channel(name).unit for name in layout.sensors}


def axis_of(layout: Layout, curves: Curves) -> Axis:
    """Falls back to counting samples wherever the real axis was not stored."""
    samples = len(curves.values)
    if layout.axis:
        unit = layout.channel(layout.axis).unit
        if curves.span:
            return Axis(sensor_key(layout.axis), layout.axis, unit, *curves.span, samples)
        if curves.duration and not layout.resample_range:
            return Axis("covered", f"{layout.axis} covered", unit, 0, curves.duration, samples)
    elif seconds := curves.span[1] if curves.span else curves.duration:
        return Axis("time", "time", "s", 0, seconds, samples)
    return Axis("samples", "sample", "", 0, samples - 1, samples)


def spans_of(layout: Layout, curves: Curves) -> Spans:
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
