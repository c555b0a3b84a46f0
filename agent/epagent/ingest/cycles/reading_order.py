"""Puts the readings of one message in the order in which they happened."""

import numpy as np
from numpy.typing import NDArray

from epagent.ingest.cycles import clock
from epagent.ingest.cycles.rows import INDEX, TIME, Mask, Rows
from epagent.ingest.settings import Layout


def order_of(rows: Rows, messages: NDArray[np.intp], layout: Layout) -> NDArray[np.intp]:
    """Sorts the rows within each message by time. In one scan of tags, labels go first, then the gate."""
    order = np.arange(len(rows))
    starts = np.flatnonzero(np.diff(messages, prepend=-1, append=-1))
    for at in np.flatnonzero(np.diff(starts) > 1):
        batch = slice(starts[at], starts[at + 1])
        order[batch] = starts[at] + _order_within(rows[batch], layout)
    return order


def _order_within(rows: Rows, layout: Layout) -> NDArray[np.intp]:
    times = rows[:, TIME].copy()
    for at in np.flatnonzero(np.isnan(times)):  # one without a time stays behind its neighbour
        times[at] = times[at - 1] if at else -np.inf
    back, forward = times[1:] < times[:-1], times[1:] > times[:-1]
    if layout.long is None and times.max() < clock.DATED and forward.any():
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
    return bool(drops.max() < -layout.cycle.pause) or clock.was_set_back(times, values)
