"""Measures how well cycles repeat a shape."""

from collections.abc import Sequence

import numpy as np

from epagent.ingest.cycles.rows import Rows

_POINTS = 48
_CYCLES = 60


def likeness(cycles: Sequence[Rows]) -> float:
    """How alike the cycles are, from 0 for unrelated to 1 for all the same.

    Each is compared with its neighbour, so that drift, a change of recipe and a few bad cycles cost little.
    """
    some = [cycle for cycle in cycles[:_CYCLES] if len(cycle)]
    if len(some) < 2:
        return 0.0
    curves = np.nan_to_num([_stretched(cycle) for cycle in some])
    apart = np.quantile((np.diff(curves, axis=0) ** 2).mean(axis=1), 0.6, axis=0) / 2
    spread = np.median(curves.var(axis=1), axis=0)
    moving = spread > 0
    return float(np.mean(np.maximum(0, 1 - apart[moving] / spread[moving]))) if moving.any() else 0.0


def smoothness(values: Rows) -> float:
    """Returns nearly 1 for a curve along the first axis, and nearly 0 for values in no order."""
    if len(values) < 3:
        return 0.0
    spread = np.atleast_1d(values.var(axis=0))
    steps = np.atleast_1d((np.diff(values, axis=0) ** 2).mean(axis=0))
    moving = spread > 0
    return float(np.median(1 - steps[moving] / spread[moving] / 2)) if moving.any() else 0.0


def _stretched(cycle: Rows) -> Rows:
    places = np.linspace(0, len(cycle) - 1, _POINTS)
    before = places.astype(int)
    share = (places - before)[:, None]
    stretched: Rows = cycle[before] * (1 - share) + cycle[np.minimum(before + 1, len(cycle) - 1)] * share
    return stretched
