"""Works out a chart for each sensor, of one cycle or of several."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.units import Units
from epagent.ingest.cycles.curves import Curves
from epagent.ingest.settings import Layout
from epagent.monitor.units import axis_of, sensor_key
from epagent.plugin.outputs import CycleVerdict
from epagent.web.charts.band import Band, Spans, Strip, spans_of, strokes
from epagent.web.charts.limits import ShownLimit, shown_limits
from epagent.web.charts.lines import MOST_POINTS, amounts, as_json, line_of, rounded

MOST_OVERLAID = 8  # cycles can be told apart; more are all drawn in one style, which is called a crowd
_MOST_IN_CROWD = 40
_POINTS_IN_ALL = 16_000
_FEWEST_POINTS = 40
_SMALL_POINTS = 160


class Drawn(NamedTuple):
    """A cycle to draw, and its label in the legend."""

    label: str
    curves: Curves
    address: str = ""  # from which the chart can fetch all of the values


class CurveChart(NamedTuple):
    """What a page shows of some curves. `drawing` is JSON for the script, and is empty without curves."""

    drawing: str = ""
    notes: Sequence[str] = ()
    small: bool = False
    where: str = ""
    limits: Sequence[ShownLimit] = ()
    columns: Sequence[str] = ()
    ranges: Sequence[tuple[str, list[str]]] = ()  # for each sensor, a text for each column


def cycle(
    layout: Layout,
    verdict: CycleVerdict,
    curves: Curves,
    band: Band | None,
    *,
    small: bool = False,
    sensor: str | None = None,
    address: str = "",
) -> CurveChart:
    """The chart of one cycle, with its deviation and its fixed limits."""
    drawn = [Drawn(f"cycle {verdict.cycle}", curves, address)]
    return _Figure(layout, drawn, band, verdict.recipe, verdict).chart(sensor, small=small)


def overlay(
    layout: Layout,
    cycles: Sequence[tuple[str, Curves] | Drawn],
    band: Band | None = None,
    *,
    small: bool = False,
    sensor: str | None = None,
    recipe: str | None = None,
) -> CurveChart:
    """The chart of several cycles laid over each other. With a `recipe`, its fixed limits are drawn too."""
    if not cycles:
        return CurveChart(notes=["There are no curves to show."], small=small)
    fitting = _POINTS_IN_ALL // (_FEWEST_POINTS * len(layout.sensors))
    count = min(len(cycles), _MOST_IN_CROWD, max(fitting, MOST_OVERLAID + 1))
    picked = np.linspace(0, len(cycles) - 1, count).round().astype(int)
    chart = _Figure(layout, [Drawn(*cycles[at]) for at in picked], band, recipe).chart(sensor, small=small)
    if len(picked) < len(cycles):
        return chart._replace(notes=[f"{len(picked)} of {len(cycles)} cycles are drawn.", *chart.notes])
    return chart


class _Figure:
    """Builds a CurveChart from the cycles, the baseline's band and the verdict."""

    def __init__(
        self,
        layout: Layout,
        cycles: Sequence[Drawn],
        band: Band | None,
        recipe: str | None,
        verdict: CycleVerdict | None = None,
    ) -> None:
        self._layout, self._cycles, self._band, self._recipe = layout, cycles, band, recipe
        self._verdict, self._deviation = verdict, verdict.deviation if verdict else None
        self._also_off = self._deviation.also_off if self._deviation else ()
        self._spans = [spans_of(layout, drawn.curves) for drawn in cycles]
        self._axis = axis_of(layout, cycles[0].curves)
        self._is_crowd = len(cycles) > MOST_OVERLAID

    def chart(self, first: str | None, *, small: bool) -> CurveChart:
        first = first or (self._deviation.sensor if self._deviation else None)
        in_order = sorted(self._layout.sensors, key=lambda name: (name != first, name not in self._also_off))
        sensors = in_order[:1] if small else in_order
        axes = self._axes(small=small)
        limits = []
        if self._recipe is not None:
            limits = shown_limits(self._layout, self._recipe, axes, self._verdict)
        shapes = [limit.shape for limit in limits if limit.shape]
        own_axis = next(iter(axes))
        along_sensors = (s.along for s in shapes if s.along and s.along.startswith(sensor_key("")))
        points = _POINTS_IN_ALL // (len(sensors) * len(self._cycles))
        points = _SMALL_POINTS if small else min(max(points, _FEWEST_POINTS), MOST_POINTS)
        strips = {key: self._strips(key) for key in axes}
        # Axes that share a strip's edges share them in the page too.
        edges = {id(strip.low): strip for own in strips.values() for strip in own}
        drawing = {
            "kind": "curves",
            "small": small,
            "crowd": self._is_crowd,
            "axes": [{"key": key, "name": name, "unit": unit} for key, (name, unit) in axes.items()],
            "over": next((s.along for s in shapes if s.broken), None) or next(along_sensors, own_axis),
            "cycles": [
                {"label": drawn.label, "address": drawn.address, "spans": spans}
                for drawn, spans in zip(self._cycles, self._spans, strict=True)
            ],
            "strips": {
                key: [(strip.first, strip.last, list(edges).index(id(strip.low))) for strip in own]
                for key, own in strips.items()
            },
            "limits": shapes,
            "sensors": [self._sensor(name, points, edges.values()) for name in sensors],
        }
        notes = self._notes(own_axis, points)
        if any(s.along and s.along not in self._spans[0] and s.type != "duration" for s in shapes):
            notes.append("Limits along a sensor apply only to the outward stroke.")
        columns = ["all cycles"] if self._is_crowd else [drawn.label for drawn in self._cycles]
        columns += ["baseline"] if self._band else []
        ranges = [(name, self._ranges(name)) for name in sensors]
        return CurveChart(as_json(drawing), notes, small, self._where(), limits, columns, ranges)

    def _axes(self, *, small: bool) -> dict[str, tuple[str, str]]:
        """The name and unit of each axis that the chart offers, by key. The cycles' own axis is first."""
        layout, axis = self._layout, self._axis
        axes = {axis.key: (axis.name, axis.unit)} if all(axis.key in own for own in self._spans) else {}
        axes["samples"] = "sample", ""
        if not small and len(layout.sensors) > 1:
            suited = {
                *strokes(layout, self._cycles[0].curves.values),
                *(each.along for each in layout.limits),
            }
            for name in filter(suited.__contains__, layout.sensors):
                axes.setdefault(sensor_key(name), (name, layout.channel(name).unit))
        return axes

    @property
    def _stretches_band(self) -> bool:
        """Whether to stretch the band to this cycle, as judging does. That would hide a wrong duration."""
        return self._verdict is not None and not (self._deviation and self._deviation.check == "duration")

    def _strips(self, axis: str) -> list[Strip]:
        """The band along the axis with this key."""
        band, own = self._band, self._spans[0]
        if not band:
            return []
        if axis in own and self._stretches_band:
            return [band.stretched._replace(first=own[axis][0], last=own[axis][1])]
        if axis in band.along or axis not in own:
            return band.along.get(axis, [])
        # An imported baseline knows no axis, so its samples are taken at this cycle's pace.
        start, pace = own[axis][0], (own[axis][1] - own[axis][0]) / max(own["samples"][1], 1)
        return [
            strip._replace(first=start + pace * strip.first, last=start + pace * strip.last)
            for strip in band.along["samples"]
        ]

    def _sensor(self, name: str, points: int, strips: Iterable[Strip]) -> dict[str, Any]:
        at = self._layout.sensors.index(name)
        sensor: dict[str, Any] = {
            "name": name,
            "key": sensor_key(name),
            "unit": self._layout.channel(name).unit,
            "lines": [line_of(drawn.curves, at, points) for drawn in self._cycles],
            "edges": [{"low": rounded(strip.low[at]), "high": rounded(strip.high[at])} for strip in strips],
        }
        if self._deviation and self._deviation.sensor == name:
            sensor["deviates"], sensor["marked"] = True, self._marked()
        elif name in self._also_off:
            sensor["alsoOff"] = True
        return sensor

    def _marked(self) -> tuple[int, int] | None:
        found = self._deviation
        if not found or found.first_sample is None or found.last_sample is None:
            return None
        return found.first_sample, found.last_sample

    def _where(self) -> str:
        """Says where the chart is marked, both along the real axis and in samples."""
        marked, axis, sensor = self._marked(), self._axis, self._deviation and self._deviation.sensor
        if not (sensor and marked) or marked == (0, axis.samples - 1) or axis.key == "samples":
            return ""
        return f"{sensor} deviates at {axis.place(*marked)} ({Units().place(*marked)})"

    def _notes(self, own_axis: str, points: int) -> list[str]:
        notes = []
        if self._band:
            stretched = self._how_stretched(self._band.usual) if self._stretches_band else ""
            notes.append(f"The band is the range of the baseline's cycles{stretched}.")
        if not self._is_crowd and any(drawn.curves.filled is not None for drawn in self._cycles):
            notes.append("A ring marks a value that was missing and has been filled in.")
        if own_axis == "samples" and (self._layout.axis or self._layout.cycle.time is not None):
            lacking = self._layout.axis or "evenly spaced time"
            notes.append(f"The axis counts samples, as no {lacking} was stored with these curves.")
        if any(len(drawn.curves.values) > points and not drawn.address for drawn in self._cycles):
            notes.append("Long curves show only their highest and lowest points; ≈ marks an estimate.")
        return notes

    def _how_stretched(self, usual: Spans) -> str:
        """Says how the band was stretched. It is empty if this cycle is about as long as the baseline's."""
        axis, samples = self._axis, round(usual["samples"][1]) + 1
        if abs(axis.samples - samples) > samples / 20:
            return f", stretched from {samples} samples to this cycle's {axis.samples}"
        first, last = usual.get(axis.key, (axis.first, axis.last))
        if axis.key != "samples" and abs(axis.first - first) + abs(axis.last - last) > abs(last - first) / 50:
            before, now = amounts(first, last, axis.unit, 4), amounts(axis.first, axis.last, axis.unit, 4)
            return f", stretched from {axis.name} {before} to this cycle's {now}"
        return ""

    def _ranges(self, name: str) -> list[str]:
        at, unit = self._layout.sensors.index(name), self._layout.channel(name).unit
        columns: list[Floats] = [drawn.curves.values[:, at] for drawn in self._cycles]
        if self._is_crowd:
            columns = [np.concatenate(columns)]
        if self._band:
            columns.append(np.append(self._band.stretched.low[at], self._band.stretched.high[at]))
        return [amounts(values.min(), values.max(), unit, 7) for values in columns]
