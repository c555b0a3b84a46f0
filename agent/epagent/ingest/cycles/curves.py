"""Puts a closed cycle's rows in order, fills short gaps, and lays them on an even grid."""

from typing import NamedTuple

import numpy as np

from epagent.ingest.cycles import clock
from epagent.ingest.cycles.rows import INDEX, TIME, Mask, Rows
from epagent.ingest.limits import LimitFinding
from epagent.ingest.settings import Layout

RESAMPLE_ADVICE = '; if cycles vary in length, set resample = "index"'
_MOST_FILLED = 0.2  # of one sensor's samples
_HELD_SAMPLES = 2000  # the most samples for a cycle whose sensors are all sent only on change
_FINEST_STEP = 1e-12
_LARGEST = 1e100  # squares of values must not overflow
_UNEVEN = 0.01  # of the cycle's time, by which a sample may be off an even pace


class UnusableCycle(Exception):
    """The cycle cannot be judged, for the reason given."""


class Curves(NamedTuple):
    """A cycle's values on an even grid, as the detector takes them."""

    values: Rows  # samples x sensors
    duration: float | None = None  # set where the number of samples does not give it
    filled: Mask | None = None  # the values that were missing, and are interpolated
    # Only for charts: where the first and the last sample lie along the axis channel, or else in seconds.
    span: tuple[float, float] | None = None


class Cycle(NamedTuple):
    """A closed cycle. It has curves, or else the reason why it cannot be judged."""

    id: str
    recipe: str
    curves: Curves | None
    problem: str = ""  # why there are no curves
    findings: tuple[LimitFinding, ...] = ()  # of the fixed limits

    def findings_for(self, recipe: str) -> list[LimitFinding]:
        return [finding for finding in self.findings if not finding.recipes or recipe in finding.recipes]


class RawChannel(NamedTuple):
    """One channel as it was read, with NaN in place of each missing value."""

    places: Rows  # on a scale that all channels share
    values: Rows
    times: Rows  # NaN where they are not known, and everywhere if they do not run forward


class Sampler:
    """Turns a closed cycle's rows into curves, as the keys `samples` and `resample` ask."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._cut = layout, layout.cycle
        self._sensors = len(layout.sensors)
        self._axis = None if layout.axis is None else layout.channels.index(layout.axis)
        self._split = layout.is_split
        self._has_timed_limit = any(limit.axis == "time" for limit in layout.limits)
        self._in_order = np.arange(layout.samples or 0, dtype=float).tobytes()
        self.first_index: float | None = None  # whether this machine counts from 0 or from 1
        self.local_time = False  # whether its clock may go to summer time

    def regular(self, rows: Rows) -> Curves | None:
        """A shortcut for a cycle that came complete and in order. Returns None for any other."""
        if len(rows) != self._layout.samples or self._layout.resample:
            return None
        if self._cut.index is not None:
            first, index = float(rows[0, INDEX]), rows[:, INDEX]
            if (index - first if first else index).tobytes() != self._in_order:
                return None
        values = rows[:, : self._sensors].copy()
        if not np.vdot(values, values) < _LARGEST:
            return None
        if self._cut.index is not None:
            self.first_index = first
        return Curves(values, span=self._time_span(rows))

    def missing(self, rows: Rows) -> int:
        """How many more readings a cycle of fixed length needs, at the least."""
        present = ~np.isnan(rows[:, : self._sensors])
        if self._cut.index is not None:
            places, place_of_row = np.unique(rows[:, INDEX], return_inverse=True)
            merged = np.zeros((len(places), self._sensors), bool)
            at, sensor = present.nonzero()
            merged[place_of_row[at], sensor] = True
            present = merged
        return (self._layout.samples or 0) - int(present.sum(axis=0).min())

    def curves(self, rows: Rows) -> Curves:
        """Returns the cycle's curves, or raises UnusableCycle."""
        if regular := self.regular(rows):
            return regular
        rows = self._in_sequence(rows)
        channels = [*range(self._sensors), *([] if self._axis is None else [self._axis])]
        series = [self._series(rows, channel) for channel in channels]
        if self._layout.resample is None:
            curves = self._on_fixed_grid(series)
        else:
            curves = self._on_own_grid(series, channels)
        if self._axis is not None:
            return self._along_axis(curves)
        if self._cut.time is None or self._by_time():
            return curves
        timed = self._readings(rows, 0)
        return curves._replace(span=self._time_span(timed)) if len(timed) == len(curves.values) else curves

    def _time_span(self, rows: Rows) -> tuple[float, float] | None:
        """The cycle's span in seconds, or None unless each row has its own time and the pace is even."""
        if self._cut.time is None or len(rows) < 2:
            return None
        times = rows[:, TIME]
        seconds = float(times[-1]) - float(times[0])
        if not 0 < seconds < _LARGEST:
            return None
        step = seconds / (len(times) - 1)
        off_pace = np.abs(times - times[0] - step * np.arange(len(times))).max()
        return (0.0, seconds) if off_pace <= max(step / 2, _UNEVEN * seconds) else None

    def raw_channels(self, rows: Rows) -> dict[str, RawChannel]:
        """Each channel as it was read. Call it just after these rows have become curves."""
        layout, by_time, indexed = self._layout, self._by_time(), self._cut.index is not None
        if not self.regular(rows):
            rows = self._in_sequence(rows)
        elif self._cut.time is not None:
            clock.unwrap(rows := rows.copy(), self._cut)
        read = {name: self._readings(rows, at) for at, name in enumerate(layout.sampled)}
        places = {name: self._places(own) for name, own in read.items()}
        start, end, shared_step = self._extent(np.unique(np.concatenate(list(places.values()))))
        traces = {}
        for at, (name, own) in enumerate(read.items()):
            x, y = places[name], np.where(np.isfinite(own[:, at]), own[:, at], np.nan)
            own_count = layout.resample and not by_time and (self._split or not indexed)
            if by_time and layout.holds(name):
                x, y = _as_stairs(x, y, end)
            elif by_time or indexed:
                step = shared_step or (float(np.median(np.diff(x))) if len(x) > 1 else end - start)
                x, y = _with_gaps(x, y, start, x[-1] if own_count else end, step)
            times = x
            if not by_time:
                times = np.full(len(x), np.nan)
                if (np.diff(own[:, TIME]) >= 0).all() and own[-1, TIME] > own[0, TIME]:
                    times = np.interp(x, places[name], _spread_ties(own[:, TIME]), np.nan, np.nan)
            if own_count and start < x[-1] < end:
                x = start + (x - start) * (end - start) / (x[-1] - start)
            traces[name] = RawChannel(x, y, times)
        return traces

    def _extent(self, places: Rows) -> tuple[float, float, float | None]:
        """Where the cycle begins and ends, and the step between samples if all channels have the same."""
        start, end, samples = float(places[0]), float(places[-1]), self._layout.samples or 0
        if self._cut.index is None or self._by_time():
            return start, end, None
        if self._layout.resample:
            counts_on = self._cut.by in ("id", "count") and self.first_index is not None
            return min(start, self.first_index or 0) if counts_on else start, end, None
        if len(places) == samples:
            return start, end, (end - start) / (samples - 1) if samples > 1 else 1
        start = self._first_index(start, end, samples)
        return start, start + samples - 1, 1

    def _in_sequence(self, rows: Rows) -> Rows:
        rows = rows.copy()
        rows[:, :INDEX][np.abs(rows[:, :INDEX]) > _LARGEST] = np.inf
        if self._cut.time is not None:
            clock.unwrap(rows, self._cut)
            self._check_clock(rows)
            if self._cut.index is None:
                rows = _in_time_order(rows)
        return rows

    def _check_clock(self, rows: Rows) -> None:
        """Raises UnusableCycle if the clock was changed, and the times decide the order or are measured."""
        cut, times = self._cut, rows[:, TIME]
        is_measured = self._by_time() or self._has_timed_limit
        if cut.index is not None and not is_measured:
            return
        times_known = times[np.isfinite(times)]
        goes_back = (times_known[1:] < times_known[:-1]).any()
        channels = rows.T[: len(self._layout.sampled)]
        if (
            (goes_back and any(clock.was_set_back(times, values) for values in channels))
            or (self.local_time and clock.summer_time_steps(times_known, cut.pause).any())
            or (is_measured and cut.by != "message" and clock.was_set_forward(times, cut.timeout))
        ):
            raise UnusableCycle(clock.CHANGED)

    def advice_on_time(self, rows: Rows) -> str:
        """Advises on `time_unit` where the times look like spreadsheet dates that were read as seconds."""
        times = rows[:, TIME]
        if len(rows) < 2 or self._cut.time is None or self._cut.time_unit is not None:
            return ""
        unsure = ((times > 36_000) & (times < 73_000)).all() and np.abs(np.diff(times)).mean() < 1e-3
        return '; if its times are a spreadsheet\'s dates, set cycle.time_unit = "days"' if unsure else ""

    def _by_time(self) -> bool:
        resample = self._layout.resample
        return resample == "time" or (self._axis is not None and self._split and self._cut.index is None)

    def _series(self, rows: Rows, channel: int) -> tuple[Rows, Rows]:
        """One channel's positions and values, in order and without repeats. Bad values are infinite."""
        rows = self._readings(rows, channel)
        return self._places(rows), rows[:, channel]

    def _readings(self, rows: Rows, channel: int) -> Rows:
        """The rows that have this channel, in order and without repeats."""
        name, rows = self._layout.channels[channel], rows[~np.isnan(rows[:, channel])]
        if self._cut.index is not None:
            rows = rows[np.lexsort((np.isinf(rows[:, channel]), rows[:, INDEX]))]
            again = np.flatnonzero(np.diff(rows[:, INDEX]) == 0) + 1
            differs = (rows[again, channel] != rows[again - 1, channel]) & np.isfinite(rows[again, channel])
            if differs.any():
                index = rows[again[differs][0], INDEX]
                raise UnusableCycle(f"sample {index:g} of {name} came twice, with different values")
            rows = np.delete(rows, again, axis=0)
        if not np.isfinite(rows[:, channel]).any():
            raise UnusableCycle(f"{name} has no {'usable ' if len(rows) else ''}readings")
        return rows[np.argsort(rows[:, TIME], kind="stable")] if self._by_time() else rows

    def _places(self, readings: Rows) -> Rows:
        if self._by_time():
            return _spread_ties(readings[:, TIME])
        return np.arange(len(readings), dtype=float) if self._cut.index is None else readings[:, INDEX]

    def _on_fixed_grid(self, series: list[tuple[Rows, Rows]]) -> Curves:
        """Lays the readings on `samples` places, for a monitor that does not resample."""
        samples = self._layout.samples or 0
        places = np.unique(np.concatenate([x for x, _ in series]))
        if self._cut.index is None:
            for name, (x, _) in zip(self._layout.sensors, series, strict=True):
                if len(x) != samples:
                    raise UnusableCycle(
                        f"{name} has {len(x)} samples where {samples} are expected{RESAMPLE_ADVICE}"
                    )
        if len(places) == samples and len(set(np.diff(places).round(9))) <= 1:
            grid = places
        else:
            first = self._first_index(places[0], places[-1], samples)
            grid = first + np.arange(samples, dtype=float)
            if not np.isin(places, grid).all():
                span = f"{places[0]:g} to {places[-1]:g}"
                raise UnusableCycle(
                    f"the samples run from {span}, which does not fit {samples} samples{RESAMPLE_ADVICE}"
                )
        values, filled = np.empty((samples, self._sensors)), np.zeros((samples, self._sensors), bool)
        for at, (name, (x, y)) in enumerate(zip(self._layout.sensors, series, strict=True)):
            x, y = x[np.isfinite(y)], y[np.isfinite(y)]
            filled[:, at] = ~np.isin(grid, x)
            longest = np.diff(np.flatnonzero(np.r_[True, ~filled[:, at], True])).max() - 1
            if longest > self._cut.fill or filled[:, at].mean() > _MOST_FILLED:
                gaps = grid[filled[:, at]]
                where = f"sample {gaps[0]:g}" if len(gaps) == 1 else f"between {gaps[0]:g} and {gaps[-1]:g}"
                raise UnusableCycle(f"{name} lacks {len(gaps)} of {samples} samples ({where})")
            values[:, at] = np.interp(grid, x, y)
        return Curves(values, None, filled if filled.any() else None)

    def _first_index(self, lowest: float, highest: float, samples: int) -> float:
        for first in (self.first_index, 0, 1):
            if first is not None and first <= lowest and highest < first + samples:
                return first
        return lowest

    def _on_own_grid(self, series: list[tuple[Rows, Rows]], channels: list[int]) -> Curves:
        """Resamples at the resolution of the fastest channel. The detector resamples again later."""
        by_time = self._by_time()
        start, end = min(x[0] for x, _ in series), max(x[-1] for x, _ in series)
        steps = [float(np.median(np.diff(x))) if len(x) > 1 else end - start for x, _ in series]
        if end == start or min(steps) < _FINEST_STEP:
            raise UnusableCycle(
                "all its readings have the same time" if by_time else "it has only one sample"
            )
        if not by_time and self._cut.index is not None and self._cut.by in ("id", "count"):
            first = self.first_index if self.first_index is not None else min(start, 1)
            self.first_index = start = float(min(start, first))
        held = [by_time and self._layout.holds(self._layout.channels[channel]) for channel in channels]
        most = max(len(x) for x, _ in series)
        size = round(min((end - start) / min(steps) + 1, max(2 * most, _HELD_SAMPLES if all(held) else 0)))
        values, filled = np.empty((size, len(series))), np.zeros((size, len(series)), bool)
        for at, (channel, step, (x, y)) in enumerate(zip(channels, steps, series, strict=True)):
            # Channels that count their own samples each span the whole cycle.
            own_count = not by_time and (self._split or self._cut.index is None)
            grid = np.linspace(start, x[-1] if own_count else end, size)
            if held[at]:
                step = (end - start) / max(size - 1, 1)
                x, y = grid, y[np.maximum(np.searchsorted(x, grid + step / 100, "right") - 1, 0)]
            x, y = x[np.isfinite(y)], y[np.isfinite(y)]
            edges = np.r_[start - step, x, grid[-1] + step]
            missed = _missing_between(edges, step)
            if missed.max() > self._cut.fill or missed.sum() > _MOST_FILLED * (len(x) + missed.sum()):
                gap = int(missed.argmax())
                where = (
                    f"{max(edges[gap] - start, 0):.3g} s" if by_time else f"sample {max(edges[gap], start):g}"
                )
                raise UnusableCycle(
                    f"{self._layout.channels[channel]} lacks {missed.sum():g} samples, most after {where}"
                )
            values[:, at] = np.interp(grid, x, y)
            before = np.minimum(np.searchsorted(edges, grid, "right") - 1, len(missed) - 1)
            filled[:, at] = (missed[before] > 0) & (grid - edges[before] > step / 2)
        return Curves(values, float(end - start) if by_time else None, filled if filled.any() else None)

    def _along_axis(self, recorded: Curves) -> Curves:
        """The outward stroke as a function of the axis channel, which may rise or fall."""
        axis = recorded.values[:, -1]
        direction = 1 if axis.max() - axis[0] >= axis[0] - axis.min() else -1
        reached = np.maximum.accumulate(direction * axis)
        advancing = np.r_[True, np.diff(reached) > 1e-100]
        if reached[-1] - reached[0] < _FINEST_STEP:
            raise UnusableCycle(f"{self._layout.axis} does not move")
        low, high = sorted(direction * np.array(self._layout.resample_range or direction * reached[[0, -1]]))
        grid = np.linspace(low, high, self._layout.samples or len(axis))
        curves = [np.interp(grid, reached[advancing], curve[advancing]) for curve in recorded.values.T[:-1]]
        filled = None
        if recorded.filled is not None:
            filled = np.zeros((len(grid), self._sensors), bool)
            sample, sensor = recorded.filled.nonzero()
            near = np.minimum(np.searchsorted(grid, reached[sample]), len(grid) - 1)
            filled[near, np.minimum(sensor, self._sensors - 1)] = True
        span = float(direction * low), float(direction * high)
        return Curves(np.column_stack(curves), float(reached[-1] - reached[0]), filled, span)


def _missing_between(places: Rows, step: float) -> Rows:
    """How many samples are missing between each place and the next."""
    missing: Rows = np.maximum(np.floor(np.diff(places) / step + 0.25) - 1, 0)
    return missing


def _with_gaps(x: Rows, y: Rows, start: float, end: float, step: float) -> tuple[Rows, Rows]:
    """Inserts a NaN for each sample that is missing between `start` and `end`."""
    edges = np.r_[start - step, x, end + step]
    missed = _missing_between(edges, step).astype(int)
    if not missed.any():
        return x, y
    numbers = np.r_[0, np.cumsum(missed + 1)]
    values = np.full(numbers[-1] - 1, np.nan)
    values[numbers[1:-1] - 1] = y
    return np.interp(np.arange(1, numbers[-1]), numbers, edges), values


def _as_stairs(x: Rows, y: Rows, end: float) -> tuple[Rows, Rows]:
    """Adds points so that each value lasts until the next."""
    until = np.maximum(np.r_[np.nextafter(x[1:], -np.inf), end], x)
    return np.column_stack([x, until]).ravel(), np.repeat(y, 2)


def _in_time_order(rows: Rows) -> Rows:
    """Sorts the rows by time. It drops repeats, unless different samples share a time."""
    rows = rows[np.argsort(rows[:, TIME], kind="stable")]
    distinct = rows[np.sort(np.unique(np.nan_to_num(rows, nan=-np.inf), axis=0, return_index=True)[1])]
    for channel in distinct.T[:INDEX]:
        if (np.diff(distinct[~np.isnan(channel), TIME]) == 0).any():
            return rows
    return distinct


def _spread_ties(times: Rows) -> Rows:
    """Samples that share a time, as from a clock with whole seconds, are spread up to the next."""
    distinct, firsts = np.unique(times, return_index=True)
    if len(distinct) in (1, len(times)):
        return times
    pace = (distinct[-1] - distinct[0]) / firsts[-1]
    ends = np.r_[firsts, len(times)], np.r_[distinct, distinct[-1] + pace * (len(times) - firsts[-1])]
    return np.interp(np.arange(len(times)), *ends)
