"""Puts readings in order of time, and tells a clock that overflowed or was changed from a pause."""

from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from epagent.ingest.cycles.rows import INDEX, TIME, Mask, Rows
from epagent.ingest.settings import Cut, Layout
from epagent.ingest.values import DAY, looks_numeric, to_seconds

CHANGED = "the clock was changed during it"
DATED = 1e8  # seconds; a larger time is a date, and a smaller one may count from the start of a cycle

_HOUR = 3600.0
_COUNTER_BITS = (16, 24, 31, 32)
_LEAST_RESET = 60.0  # seconds; a smaller step back may be only disorder
_NEAR = 4  # a reading that is out of order is at most this many places off


def is_local(cell: object, cut: Cut) -> bool:
    """Whether a time can go to summer time. Counters, Unix times and times with a zone cannot."""
    if isinstance(cell, str) and not looks_numeric(cell):
        try:
            return datetime.fromisoformat(cell.strip()).tzinfo is None
        except ValueError:
            return not cell.strip().upper().endswith(("Z", "UTC", "GMT"))
    return cut.time_unit == "days"


def summer_time_steps(times: Rows, pause: float) -> Mask:
    """Marks the steps that look like a change of summer time: one hour off, on the hour, at night."""
    before, steps = times[:-1], np.diff(times)
    found: Mask = np.abs(steps) > max(pause, _HOUR / 2)
    if found.any():
        elapsed, to_the_hour = steps - np.sign(steps) * _HOUR, -before % _HOUR
        at_night = (before + 2 * _HOUR) % DAY <= 6 * _HOUR
        found &= (to_the_hour <= elapsed) & (elapsed <= pause) & at_night & (times[1:] >= _HOUR)
    return found


def steps_past_midnight(times: Rows, pause: float) -> Rows:
    """The steps between times, which may be times of day."""
    steps = np.diff(times)
    return np.where((steps < -pause) & (np.abs(steps + DAY) <= pause), steps + DAY, steps)


def wrap_period(times: Rows, following: float, cut: Cut) -> float:
    """What to add to the time that follows these, if their counter has overflowed. Otherwise 0."""
    longest_step = np.diff(times).max(initial=0)
    for bits in _COUNTER_BITS if len(times) else ():
        period = to_seconds(2**bits, cut.time_unit)
        most = 1.5 * longest_step or min(cut.pause, period / 500)  # after one reading, the pace is not known
        if times[-1] < period and 0 < following + period - times[-1] <= most:
            return period
    return 0.0


def unwrap(rows: Rows, cut: Cut) -> None:
    """Lets one cycle's times run on past midnight, and past the overflow of a counter."""
    times = rows[:, TIME]
    early, late = (times >= 0) & (times < DAY / 8), (times > DAY * 7 / 8) & (times <= DAY)
    if early.any() and late.any() and (early | late | np.isnan(times)).all():
        times[early] += DAY
    known = np.flatnonzero(np.isfinite(times))
    least = to_seconds(2 ** (_COUNTER_BITS[0] - 1), cut.time_unit)
    drops = np.flatnonzero(np.diff(times[known]) < -least) + 1
    if len(drops) == 1:
        before, after = np.split(known, drops)
        times[after] += wrap_period(times[before], times[after[0]], cut)


def was_set_back(times: Rows, values: Rows) -> bool:
    """Whether one channel's readings, in the order of arrival, were timed by a clock that went back.

    Readings that are out of order fall into place when they are sorted. If the clock went back, sorting
    leaves a hole, or shuffles two stretches into each other.
    """
    known = np.column_stack([times, values])[np.isfinite(times) & ~np.isnan(values)]
    if not (np.diff(known[:, 0]) < 0).any():
        return False
    times = known[np.sort(np.unique(known, axis=0, return_index=True)[1]), 0]  # without the repeats
    arrived = np.diff(times)
    if not (backward := int((arrived < 0).sum())):
        return False
    order = np.argsort(times, kind="stable")
    steps, apart = np.diff(times[order]), np.abs(np.diff(order))
    usual, seams = steps[apart == 1], steps[apart > 1]
    fewer_way = min(backward, int((arrived > 0).sum()))
    if fewer_way <= max(1, len(times) // 8) and len(seams):
        if len(seams) > 3 * backward + 2:  # a stretch that merely came late makes three
            return True
        if len(usual) >= 3 and usual.any():
            far = steps[apart > min(_NEAR, len(times) - 2)]
            is_crowded = seams.min() < min(0.75 * usual.min(), 0.55 * np.median(usual))
            if is_crowded or (far > 1.5 * usual.max()).any():
                return True
    back, steps = -arrived.min(), np.sort(steps[steps > 0])
    return bool(back >= _LEAST_RESET and steps[-1] > max(back / 2, 10 * steps[(len(steps) - 1) // 2]))


def was_set_forward(times: Rows, timeout: float) -> bool:
    """Whether one step is far beyond all others, and so long that real silence would have ended a cycle."""
    steps = np.sort(np.diff(np.unique(times[np.isfinite(times)])))
    return len(steps) > 2 and bool(steps[-1] > max(timeout, 10 * steps[-2]))


def order_in_time(rows: Rows, messages: NDArray[np.intp], layout: Layout) -> NDArray[np.intp]:
    """Sorts the rows within each message by time. In one scan of tags, labels go first, then the gate."""
    order = np.arange(len(rows))
    starts = np.flatnonzero(np.diff(messages, prepend=-1, append=-1))
    for at in np.flatnonzero(np.diff(starts) > 1):
        batch = slice(starts[at], starts[at + 1])
        order[batch] = starts[at] + _order_within(rows[batch], layout)
    return order


def _order_within(rows: Rows, layout: Layout) -> NDArray[np.intp]:
    times = rows[:, TIME].copy()
    for at in np.flatnonzero(np.isnan(times)):  # a row without a time stays after the row before it
        times[at] = times[at - 1] if at else -np.inf
    back, forward = times[1:] < times[:-1], times[1:] > times[:-1]
    if layout.long is None and times.max() < DATED and forward.any():
        return np.arange(len(rows))  # the time may start again with each cycle
    periods = _clock_periods(rows, back, layout) if back.any() else np.zeros(len(rows), np.intp)
    if layout.long is None:
        return np.lexsort((times, periods))
    present = ~np.isnan(rows[:, :INDEX])
    rank = present.any(axis=1).astype(int) + present[:, : len(layout.sensors)].any(axis=1)
    for period in np.unique(periods):
        for channel in present.T:
            own, counts = np.unique(times[channel & (periods == period)], return_counts=True)
            if (counts > 1).any():  # several scans share that time, so only their order tells them apart
                rank[np.isin(times, own[counts > 1]) & (periods == period)] = 0
    return np.lexsort((rank, times, periods))


def _clock_periods(rows: Rows, back: Mask, layout: Layout) -> NDArray[np.intp]:
    """For each row, how often the clock had gone back before it. Only times of one period can be compared."""
    times, periods = rows[:, TIME], np.full(len(rows), -1)
    for values in rows.T[:INDEX]:
        own = np.flatnonzero(np.isfinite(times) & ~np.isnan(values))
        steps = np.diff(times[own])
        if not (steps < 0).any():
            continue
        if not _clock_went_back(times[own], values[own], layout):
            return np.zeros(len(rows), np.intp)
        periods[own] = np.cumsum(np.r_[False, steps < 0])
    if periods.max() < 0:
        return np.zeros(len(rows), np.intp)
    if back.sum() == periods.max():  # all tags are listed in one sequence
        return np.cumsum(np.r_[False, back])
    # The list is grouped by tag, so a tag whose own times show no change goes with the nearest that do.
    placed, others = np.flatnonzero(periods >= 0), periods < 0
    placed = placed[np.argsort(times[placed], kind="stable")]
    halfway = (times[placed][1:] + times[placed][:-1]) / 2
    periods[others] = periods[placed[np.searchsorted(halfway, times[others])]]
    return periods


def _clock_went_back(times: Rows, values: Rows, layout: Layout) -> bool:
    """Whether a channel's clock was set back. If not, its readings are only listed out of order."""
    steps = np.diff(times)
    drops = steps[steps < 0]
    if len(drops) > 1 and not (steps > 0).any():
        return False
    if len(drops) == 1 and len(times) > (4 if layout.long else 2):
        # Sorting would hide a small change from the later check, which sees the whole cycle.
        order = np.argsort(times, kind="stable")
        sorted_steps = np.diff(times[order])
        seams, usual = sorted_steps[np.diff(order) != 1], np.median(sorted_steps)
        return not (0.75 * usual <= seams.min() <= seams.max() <= 1.25 * usual)
    return bool(drops.max() < -layout.cycle.pause) or was_set_back(times, values)
