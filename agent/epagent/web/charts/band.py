"""Finds the axes that a cycle can be drawn along, and the band that a baseline's cycles cover on each."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, Self

import numpy as np

from epagent.core.arrays import Floats
from epagent.ingest.cycles.curves import Curves
from epagent.ingest.settings import Layout
from epagent.monitor.units import axis_of, sensor_key

_MOST_PLACES = 600
_MOST_VALUES = 6000  # in one edge, over all sensors
_STROKE_PLACES = 40, 200  # the fewest and the most
_STROKE = 2.5  # a stroke travels at most this many times its range: out, back, and some noise

Spans = dict[str, tuple[float, float]]  # by an axis's key, its values at the first sample and the last
_Placed = tuple[Floats, Floats]  # a cycle or a stroke: each sample's position, and samples x sensors


class Strip(NamedTuple):
    """A piece of the band. Its edges are sensors x places, evenly spaced from `first` to `last`."""

    first: float
    last: float
    low: Floats
    high: Floats


class Band(NamedTuple):
    """The baseline's lowest and highest values, for a chart to draw behind a cycle."""

    stretched: Strip  # every cycle brought to one length, as when a cycle is judged
    along: dict[str, list[Strip]]  # by an axis's key, with every cycle at its own positions on that axis
    usual: Spans  # the median of the cycles' spans

    @classmethod
    def of(cls, layout: Layout, cycles: Sequence[Curves]) -> Self | None:
        if not cycles:
            return None
        longest = max(len(curves.values) for curves in cycles)
        places = min(longest, _MOST_PLACES, _MOST_VALUES // len(layout.sensors))
        (stretched,) = _strips([_evenly((0, 1), curves) for curves in cycles], places)
        spans, along, usual = [spans_of(layout, curves) for curves in cycles], {}, {}
        for key in (key for key in spans[0] if all(key in each for each in spans)):
            own = [each[key] for each in spans]
            first, last = np.median(own, axis=0).tolist()
            usual[key] = first, last
            if len(set(own)) == 1:
                along[key] = [stretched._replace(first=first, last=last)]
            else:
                along[key] = _strips(list(map(_evenly, own, cycles)), places)
        return cls(stretched, along | _over_strokes(layout, cycles, without=along), usual)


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


def _turning_point(positions: Floats) -> int:
    """The last sample of the outward stroke, which is the last that lies furthest from the start."""
    return len(positions) - 1 - int(np.abs(positions - positions[0])[::-1].argmax())


def _evenly(span: tuple[float, float], curves: Curves) -> _Placed:
    return np.linspace(*span, len(curves.values)), curves.values


def _over_strokes(
    layout: Layout, cycles: Sequence[Curves], without: Collection[str]
) -> dict[str, list[Strip]]:
    """The band along each sensor that can serve as an axis, with a strip for the way out and the way back.

    A page has space for only a few such axes, so those of the fixed limits come first.
    """
    names = [limit.along for limit in layout.limits if limit.along in layout.sensors]
    names += (name for curves in cycles[:5] for name in strokes(layout, curves.values))
    names = [name for name in dict.fromkeys(names) if sensor_key(name) not in without]
    budget, (fewest, most) = _MOST_VALUES // len(layout.sensors), _STROKE_PLACES
    names = names[: max(budget // fewest, 2)] if len(layout.sensors) > 1 else []
    strips = {}
    for name in names:
        out, back, places = [], [], min(max(budget // len(names), fewest), most)
        for curves in cycles:
            positions = curves.values[:, layout.sensors.index(name)]
            turn = _turning_point(positions)
            out.append((positions[: turn + 1], curves.values[: turn + 1]))
            if turn < len(positions) - 1:
                back.append((positions[turn:], curves.values[turn:]))
        strips[sensor_key(name)] = _strips(out, places) + (_strips(back, places) if back else [])
    return strips


def _strips(cycles: Sequence[_Placed], places: int) -> list[Strip]:
    """Returns one strip, or several if there are positions in between that no cycle covers."""
    first, last = min(each.min() for each, _ in cycles), max(each.max() for each, _ in cycles)
    grid = np.linspace(first, last, places if first < last else 1)
    low, high = np.full((2, len(grid), cycles[0][1].shape[1]), np.nan)
    for positions, values in cycles:
        own_low, own_high = _edges(grid, positions, values)
        np.fmin(low, own_low, out=low)
        np.fmax(high, own_high, out=high)
    covered = np.flatnonzero(~np.isnan(low[:, 0]))
    runs = np.split(covered, np.flatnonzero(np.diff(covered) > 1) + 1)
    return [Strip(float(grid[run[0]]), float(grid[run[-1]]), low[run].T, high[run].T) for run in runs]


def _edges(grid: Floats, positions: Floats, values: Floats) -> tuple[Floats, Floats]:
    """One cycle's lowest and highest values at each place. A peak between two counts for the nearer."""
    nearest = np.interp(positions, grid, np.arange(len(grid))).round().astype(int)
    order = np.argsort(nearest, kind="stable")
    at, starts = np.unique(nearest[order], return_index=True)
    on_grid, in_order = _on_grid(grid, positions, values), values[order]
    here, before, after = (on_grid.take(at + step, axis=0, mode="clip") for step in (0, -1, 1))
    low, high = on_grid.copy(), on_grid
    for edge, extreme in ((low, np.minimum), (high, np.maximum)):
        # Samples on a plain slope are left out, as they would only blur the band.
        found, around = extreme.reduceat(in_order, starts), extreme(here, extreme(before, after))
        edge[at] = np.where(extreme(found, around) == around, here, found)
    return low, high


def _on_grid(grid: Floats, positions: Floats, values: Floats) -> Floats:
    """The values where the cycle first gets to each place, and NaN where it never does."""
    direction = 1 if positions[-1] >= positions[0] else -1
    reached = np.maximum.accumulate(direction * positions)
    samples = np.interp(direction * grid, reached, np.arange(len(values)), np.nan, np.nan)
    before = np.nan_to_num(samples).astype(int)
    after = np.minimum(before + 1, len(values) - 1)
    found: Floats = values[before] + (samples - before)[:, None] * (values[after] - values[before])
    return found
