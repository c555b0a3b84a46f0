"""Says which taught fault an alarm resembles, and nothing when that is not clear."""

from collections.abc import Sequence

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.traits import PARTS

NEAR = 0.6  # the distance between two signatures, over the larger one's size
CLEARLY = 1.3  # every other name must be so many times further


def signature(deviation: Floats, sensors: int) -> Floats:
    """Where a cycle is off and by what order of size, which repeats better than the values of a crash do."""
    sizes = np.arcsinh(np.maximum(np.abs(deviation) - 1, 0) / 3)
    measures = slice(2 * PARTS * sensors, None)
    return np.concatenate([sizes, 2 * np.copysign(sizes[measures], deviation[measures])])


class Namer:
    def __init__(self, names: Sequence[str], deviations: Sequence[Floats], sensors: int) -> None:
        """Each fault's deviation is in spreads."""
        self._names, self._sensors = names, sensors
        self._signatures = np.array([signature(deviation, sensors) for deviation in deviations])
        self._sizes = np.linalg.norm(self._signatures, axis=1).clip(min=1e-9)

    def name(self, deviation: Floats) -> str | None:
        apart = self._distances(deviation)
        return clear_winner(self._names, apart.tolist()) if apart.min() < NEAR else None

    def nearest(self, deviation: Floats) -> str:
        return self._names[int(self._distances(deviation).argmin())]

    def _distances(self, deviation: Floats) -> Floats:
        own = signature(deviation, self._sensors)
        sizes = self._sizes.clip(min=np.linalg.norm(own))
        apart: Floats = np.linalg.norm(self._signatures - own, axis=1) / sizes
        return apart


def clear_winner(names: Sequence[str], distances: Sequence[float]) -> str | None:
    nearest, name = min(zip(distances, names, strict=True))
    rivals = [distance for distance, other in zip(distances, names, strict=True) if other != name]
    return name if all(distance > CLEARLY * nearest for distance in rivals) else None
