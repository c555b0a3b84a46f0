"""The range that a baseline's cycles cover."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.numpy_checks import stretch
from epagent.ingest.cycles.curves import Curves
from epagent.ingest.settings import Layout
from epagent.web.charts.axis import Spans, spans_of

_MOST_PLACES = 600
_MOST_VALUES = 6000  # in one edge, over all sensors


class Edges(NamedTuple):
    """Each is sensors x places, and the places are evenly spaced."""

    low: Floats
    high: Floats


class Band(NamedTuple):
    stretched: Edges  # every cycle brought to one length, as when a cycle is judged
    as_run: Edges  # every cycle at its own length
    spans: Spans  # of `as_run`
    usual_samples: int

    @classmethod
    def of(cls, layout: Layout, cycles: Sequence[Curves]) -> Self | None:
        if not cycles:
            return None
        by_time = layout.resample == "time"
        lengths = [(by_time and curves.duration) or len(curves.values) for curves in cycles]
        longest = cycles[int(np.argmax(lengths))]
        places = min(len(longest.values), _MOST_PLACES, _MOST_VALUES // len(layout.sensors))
        stretched = as_run = _edges(cycles, [places] * len(cycles))
        if min(lengths) < max(lengths):
            as_run = _edges(cycles, [max(round(places * length / max(lengths)), 1) for length in lengths])
        usual_samples = int(np.median([len(curves.values) for curves in cycles]))
        return cls(stretched, as_run, spans_of(layout, longest), usual_samples)


def _edges(cycles: Sequence[Curves], places: Sequence[int]) -> Edges:
    """Each cycle covers its own number of places, from the first on."""
    shape = cycles[0].values.shape[1], max(places)
    low, high = np.full(shape, np.inf), np.full(shape, -np.inf)
    for curves, own in zip(cycles, places, strict=True):
        _, highest, lowest = stretch(curves.values, own)
        low[:, :own], high[:, :own] = np.minimum(low[:, :own], lowest), np.maximum(high[:, :own], highest)
    return Edges(low, high)
