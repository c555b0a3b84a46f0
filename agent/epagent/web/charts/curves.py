"""A chart for each sensor, of one cycle or of several."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epagent.core.arrays import Floats
from epagent.ingest.cycles.curves import Curves
from epagent.ingest.settings import Layout
from epagent.plugin.outputs import CycleVerdict
from epagent.web.charts.axis import Axis, axis_of, sensor_key, spans_of, strokes
from epagent.web.charts.band import Band
from epagent.web.charts.limits import ShownLimit, shown_limits
from epagent.web.charts.lines import MOST_POINTS, amount, as_json, rounded, thinned

MOST_OVERLAID = 8  # that can be told apart; more are drawn alike, as a crowd
_MOST_IN_CROWD = 40
_POINTS_IN_ALL = 16_000
_FEWEST_POINTS = 40
_SMALL_POINTS = 160


class Drawn(NamedTuple):
    label: str
    curves: Curves
    address: str = ""  # from which a zoomed chart can fetch what was thinned out


class CurveChart(NamedTuple):
    """`drawing` is for the script, and is empty if there are no curves. The rest is text."""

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
    """With a `recipe`, its fixed limits are drawn too."""
    if not cycles:
        return CurveChart(notes=["There are no curves to show."], small=small)
    room = _POINTS_IN_ALL // (_FEWEST_POINTS * len(layout.sensors))
    count = min(len(cycles), _MOST_IN_CROWD, max(room, MOST_OVERLAID + 1))
    picked = np.linspace(0, len(cycles) - 1, count).round().astype(int)
    chart = _Figure(layout, [Drawn(*cycles[at]) for at in picked], band, recipe).chart(sensor, small=small)
    if len(picked) < len(cycles):
        return chart._replace(notes=[f"{len(picked)} of {len(cycles)} cycles are drawn.", *chart.notes])
    return chart


class _Figure:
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
        self._also_off = _also_off(verdict.reason) if verdict else []
        self._spans = [spans_of(layout, drawn.curves) for drawn in cycles]
        self._axis = axis_of(layout, cycles[0].curves)
        self._is_crowd = len(cycles) > MOST_OVERLAID
        self._edges = band and (band.stretched if self._stretches_band else band.as_run)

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
            "bandSpans": self._band_spans(),
            "limits": shapes,
            "sensors": [self._sensor(name, points) for name in sensors],
        }
        notes = list(self._notes(own_axis, points))
        columns = ["all cycles"] if self._is_crowd else [drawn.label for drawn in self._cycles]
        columns += ["baseline"] if self._band else []
        ranges = [(name, self._ranges(name)) for name in sensors]
        return CurveChart(as_json(drawing), notes, small, self._where(), limits, columns, ranges)

    def _axes(self, *, small: bool) -> dict[str, tuple[str, str]]:
        """By key, each one's name and unit. The cycles' own axis is the first."""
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
        """A cycle is judged against the baseline stretched to its own length, unless that is its fault."""
        return self._verdict is not None and not (self._deviation and self._deviation.check == "duration")

    def _band_spans(self) -> dict[str, tuple[float, float]]:
        if not self._band or self._stretches_band:
            return self._spans[0]
        # An imported baseline knows no axis, so its length is told in samples.
        share = self._band.spans["samples"][1] / max(self._spans[0]["samples"][1], 1)
        scaled = {
            key: (first, first + share * (last - first)) for key, (first, last) in self._spans[0].items()
        }
        return scaled | self._band.spans

    def _sensor(self, name: str, points: int) -> dict[str, Any]:
        at = self._layout.sensors.index(name)
        sensor: dict[str, Any] = {
            "name": name,
            "key": sensor_key(name),
            "unit": self._layout.channel(name).unit,
        }
        sensor["lines"] = [thinned(drawn.curves.values[:, at], points) for drawn in self._cycles]
        if self._edges:
            sensor["band"] = {"low": rounded(self._edges.low[at]), "high": rounded(self._edges.high[at])}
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
        """A verdict's reason counts samples. This says the same in the axis's unit."""
        marked, axis, sensor = self._marked(), self._axis, self._deviation and self._deviation.sensor
        if (
            not (self._verdict and sensor and marked)
            or marked == (0, axis.samples - 1)
            or axis.key == "samples"
        ):
            return ""
        size = re.search(rf"{re.escape(sensor)} is (\S+) (above|below) normal", self._verdict.reason)
        unit = self._layout.channel(sensor).unit
        what = f"is {size[1]} {unit} {size[2]} normal" if size and unit else "deviates"
        return f"{sensor} {what} at {_stretch_in_words(axis, *marked)}"

    def _notes(self, own_axis: str, points: int) -> list[str]:
        notes = []
        if self._band:
            usual, samples = self._band.usual_samples, self._axis.samples
            is_stretched = self._stretches_band and abs(samples - usual) > usual / 20
            stretched = f", stretched from {usual} samples to this cycle's {samples}" if is_stretched else ""
            notes.append(f"The band is the range of the baseline's cycles{stretched}.")
        if own_axis == "samples" and (self._layout.axis or self._layout.cycle.time is not None):
            lacking = self._layout.axis or "evenly spaced time"
            notes.append(f"The axis counts samples, as no {lacking} was stored with these curves.")
        if any(len(drawn.curves.values) > points and not drawn.address for drawn in self._cycles):
            notes.append("Long curves are thinned to their highest and lowest points.")
        return notes

    def _ranges(self, name: str) -> list[str]:
        at, unit = self._layout.sensors.index(name), self._layout.channel(name).unit
        columns: list[Floats] = [drawn.curves.values[:, at] for drawn in self._cycles]
        if self._is_crowd:
            columns = [np.concatenate(columns)]
        if self._edges:
            columns.append(np.append(self._edges.low[at], self._edges.high[at]))
        return [f"{amount(values.min())} to {amount(values.max(), unit)}" for values in columns]


def _also_off(reason: str) -> list[str]:
    """A verdict has the further sensors that deviate only in its words."""
    listed = re.search(r"; also off: (.*?)(?: and \d+ more)?(?:;|$)", reason)
    return listed[1].split(", ") if listed else []


def _stretch_in_words(axis: Axis, first: int, last: int) -> str:
    end = amount(axis.at(last), axis.unit, 4)
    if first == last:
        return f"{axis.name} {end} (sample {first})"
    return f"{axis.name} {amount(axis.at(first), '', 4)} to {end} (samples {first}-{last})"
