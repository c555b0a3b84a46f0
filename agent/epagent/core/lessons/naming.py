"""Finds the named fault that an alarm resembles."""

from collections.abc import Sequence

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.traits import PARTS, ROWS
from epagent.core.tuning import Tuning


def signature(deviation: Floats) -> Floats:
    """Which sensors are off and by what order of size. That repeats better than the values of a crash do.

    Each sensor's parts also come sorted by size, so that it counts for less when in the cycle it happened.
    """
    sizes = np.arcsinh(np.maximum(np.abs(deviation) - 1, 0) / 3)
    by_part = 2 * PARTS * (len(deviation) // ROWS)
    parts, measures = sizes[:by_part], sizes[by_part:]
    by_size = np.sort(parts.reshape(2, PARTS, -1), axis=1).ravel()
    return np.concatenate([by_size, parts / 2, measures, 2 * np.copysign(measures, deviation[by_part:])])


class FaultNamer:
    """Compares a cycle's signature with those of each name's cycles, and with their mean."""

    def __init__(self, deviations: dict[str, list[Floats]], tuning: Tuning) -> None:
        """Each name has the deviations of its cycles, in spreads."""
        self._names, self._lead = list(deviations), tuning.name_clear_by
        own = [np.array([signature(each) for each in cycles]) for cycles in deviations.values()]
        self._signatures = np.vstack([np.vstack([each, each.mean(axis=0)]) for each in own])
        self._sizes = np.linalg.norm(self._signatures, axis=1).clip(min=1e-9)
        self._reaches = np.concatenate([_reaches(each, tuning) for each in own])
        self._starts = np.cumsum([0, *(len(each) + 1 for each in own[:-1])])  # of each name's rows

    def name(self, deviation: Floats) -> str | None:
        """The name that the cycle is near, if every other is clearly further by both kinds of distance."""
        distances, shares = self._distances(deviation)
        name = clear_winner(self._names, self._least_by_name(shares), self._lead)
        if name is None or self._least_by_name(shares / self._reaches)[self._names.index(name)] >= 1:
            return None
        return name if name == clear_winner(self._names, self._least_by_name(distances), self._lead) else None

    def remoteness(self, deviation: Floats) -> list[float]:
        """How far the cycle is from each name. Below 1 it is near enough to get that name."""
        return self._least_by_name(self._distances(deviation)[1] / self._reaches)

    def nearest(self, deviation: Floats) -> str:
        return self._names[int(np.argmin(self._least_by_name(self._distances(deviation)[1])))]

    def _distances(self, deviation: Floats) -> tuple[Floats, Floats]:
        """The distance to each signature: as it is, and as a share of the larger one's size."""
        own = signature(deviation)
        size = float(own @ own) ** 0.5
        distances = np.sqrt(np.maximum(self._sizes**2 - 2 * (self._signatures @ own) + size**2, 0))
        return distances, distances / np.maximum(self._sizes, size)

    def _least_by_name(self, values: Floats) -> list[float]:
        least: list[float] = np.minimum.reduceat(values, self._starts).tolist()
        return least


def _reaches(signatures: Floats, tuning: Tuning) -> list[float]:
    """How far an alarm may be from each of a name's cycles, and from their mean.

    A fault whose cycles are very alike gives its name only to alarms that are as alike.
    """
    count, sizes = len(signatures), np.linalg.norm(signatures, axis=1).clip(min=1e-9)
    if count == 1:
        return [tuning.name_near_cycle] * 2
    distances = np.sqrt((sizes[:, None] ** 2 + sizes**2 - 2 * signatures @ signatures.T).clip(min=0))
    scatter = float((distances / np.maximum(sizes[:, None], sizes)).sum()) / (count * (count - 1))
    reach = max(tuning.name_scatter * scatter, tuning.name_always_near)
    return [min(reach, tuning.name_near_cycle)] * count + [min(reach, tuning.name_within)]


def clear_winner(names: Sequence[str], distances: Sequence[float], lead: float) -> str | None:
    """The nearest name, if every other name is `lead` times further."""
    nearest, name = min(zip(distances, names, strict=True))
    rivals = [distance for distance, other in zip(distances, names, strict=True) if other != name]
    return name if all(distance > lead * nearest for distance in rivals) else None
