"""Puts the readings of one message in the order in which they happened."""

import numpy as np
from numpy.typing import NDArray

from epagent.ingest.cycles import clock
from epagent.ingest.cycles.rows import INDEX, TIME, Rows
from epagent.ingest.settings import Layout
from epagent.ingest.values import DAY


def order_of(rows: Rows, messages: NDArray[np.intp], layout: Layout) -> NDArray[np.intp]:
    """`messages` numbers each row's message. Within one scan of tags, labels go first and then the gate."""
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
    with np.errstate(invalid="ignore"):
        steps = np.diff(times)
    if (steps < 0).any():
        wraps = times.max() <= DAY and steps.min() < -DAY * 3 / 4
        restarts = layout.long is None and times.max() < clock.DATED and (steps > 0).any()
        if wraps or restarts or clock.summer_time_steps(rows[:, TIME], layout.cycle.pause).any():
            return np.arange(len(rows))
    if layout.long is None:
        return np.argsort(times, kind="stable")
    present = ~np.isnan(rows[:, :INDEX])
    rank = present.any(axis=1).astype(int) + present[:, : len(layout.sensors)].any(axis=1)
    for channel in present.T:
        own, counts = np.unique(times[channel], return_counts=True)
        if (counts > 1).any():  # several scans share that time, so only their order tells them apart
            rank[np.isin(times, own[counts > 1])] = 0
    return np.lexsort((rank, times))
