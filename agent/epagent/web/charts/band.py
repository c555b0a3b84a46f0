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


class Band(NamedTuple):
    """The edges are sensors x places. The places run evenly from a cycle's start to its end."""

    low: Floats
    high: Floats
    spans: Spans  # of a cycle of the usual length

    @classmethod
    def of(cls, layout: Layout, cycles: Sequence[Curves]) -> Self | None:
        if not cycles:
            return None
        usual_length = int(np.median([len(curves.values) for curves in cycles]))
        places = min(usual_length, _MOST_PLACES, _MOST_VALUES // len(layout.sensors))
        _, high, low = stretch(cycles[0].values, places)
        for curves in cycles[1:]:
            _, highest, lowest = stretch(curves.values, places)
            low, high = np.minimum(low, lowest), np.maximum(high, highest)
        each = [spans_of(layout, curves) for curves in cycles]
        spans = {}
        for key in each[0]:
            first, last = np.median([own[key] for own in each if key in own], axis=0).tolist()
            spans[key] = first, last
        return cls(low, high, spans)
