"""Checks a closed cycle against its monitor's fixed limits."""

from collections.abc import Mapping

import numpy as np

from epagent.ingest.cycles import clock
from epagent.ingest.cycles.curves import RawChannel, Sampler
from epagent.ingest.cycles.rows import Rows
from epagent.ingest.limits import Limit, LimitFinding, MeasuredValue, assess, measure, tidy
from epagent.ingest.settings import Layout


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
            return (
                MeasuredValue(float(_since(start, np.array([end]))[0]))
                if end >= start
                else MeasuredValue(None, True)
            )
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
