"""Tells a change of the clock from a pause and from readings that are merely out of order."""

import numpy as np

from epagent.ingest.cycles.rows import Mask, Rows
from epagent.ingest.values import DAY

CHANGED = "the clock was changed during it"
DATED = 1e8  # a smaller time may count from the start of a cycle

_HOUR = 3600.0
_LEAST_RESET = 60.0


def summer_time_steps(times: Rows, pause: float) -> Mask:
    """The steps that are an hour off, on the hour and at night, and would otherwise be no pause."""
    before, steps = times[:-1], np.diff(times)
    found: Mask = np.abs(steps) > max(pause, _HOUR / 2)
    if found.any():
        elapsed, to_the_hour = steps - np.sign(steps) * _HOUR, -before % _HOUR
        at_night = (before + 2 * _HOUR) % DAY <= 6 * _HOUR
        found &= (to_the_hour <= elapsed) & (elapsed <= pause) & at_night & (times[1:] >= _HOUR)
    return found


def was_changed(times: Rows, pause: float) -> bool:
    """Readings out of order fall into place when sorted. After a clock was set back, a hole remains."""
    times = times[np.isfinite(times)]
    if len(times) < 2:
        return False
    back = -np.diff(times).min()
    if back >= _LEAST_RESET and times.min() >= _HOUR:
        holes = np.diff(np.unique(times))
        if holes.max() > max(back / 2, 10 * np.median(holes)):
            return True
    return bool(summer_time_steps(times, pause).any())
