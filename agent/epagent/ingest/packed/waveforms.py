"""Lays the channels of a TDMS group on one time axis, by the start and the rate of each waveform."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_DEFAULT_STEP = 1.0  # LabVIEW writes this for an array that has no times
_EARLIEST = np.datetime64("1971")  # a start that was never set is in 1904 or 1970


class Timeline(NamedTuple):
    """The time of each row, and for each channel the rows of its values, or None if it has no times."""

    seconds: NDArray[np.float64]
    rows: list[NDArray[np.intp] | None]


def timeline_of(properties: Sequence[Mapping[str, Any]], lengths: Sequence[int]) -> Timeline | None:
    """None if no channel has times. A value goes to the nearest moment of the fastest channel."""
    steps = {at: step for at, each in enumerate(properties) if (step := _number(each, "wf_increment")) > 0}
    measured = {lengths[at] for at, step in steps.items() if step != _DEFAULT_STEP}
    steps = {at: step for at, step in steps.items() if step != _DEFAULT_STEP or lengths[at] not in measured}
    if not measured:
        return None
    starts = _starts({at: properties[at] for at in steps})
    fastest = min(steps, key=steps.__getitem__)
    tick, origin = steps[fastest], starts[fastest]
    ticks = {
        at: round((starts[at] - origin) / tick) + np.floor(np.arange(lengths[at]) * (step / tick) + 0.5)
        for at, step in steps.items()
    }
    moments = np.unique(np.concatenate(list(ticks.values())))
    rows = {at: np.searchsorted(moments, own) for at, own in ticks.items()}
    # An array as long as a waveform, such as a cycle number, has a value for each of its samples.
    by_length = {lengths[at]: rows[at] for at in reversed(rows)}
    return Timeline(
        np.round(origin + moments * tick, 12),
        [rows.get(at, by_length.get(length)) for at, length in enumerate(lengths)],
    )


def _starts(properties: Mapping[int, Mapping[str, Any]]) -> dict[int, float]:
    """In seconds after the earliest. The times of day count only if every channel has one."""
    starts = {at: _number(each, "wf_start_offset") for at, each in properties.items()}
    clocks = {
        at: clock
        for at, each in properties.items()
        if isinstance(clock := each.get("wf_start_time"), np.datetime64) and clock > _EARLIEST
    }
    if len(clocks) == len(starts):
        first = min(clocks.values())
        return {
            at: start + float((clocks[at] - first) / np.timedelta64(1, "s")) for at, start in starts.items()
        }
    return starts


def _number(properties: Mapping[str, Any], name: str) -> float:
    value = properties.get(name)
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else 0.0
