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
        self._names, self._tuning = list(deviations), tuning
        own = [np.array([signature(each) for each in cycles]) for cycles in deviations.values()]
        self._reach = {name: self._reach_of(each) for name, each in zip(deviations, own, strict=True)}
        self._signatures = np.vstack([np.vstack([each, each.mean(axis=0)]) for each in own])
        self._starts = np.cumsum([0, *(len(each) + 1 for each in own[:-1])])
        self._sizes = np.linalg.norm(self._signatures, axis=1).clip(min=1e-9)

    def name(self, deviation: Floats) -> str | None:
        """The name that the cycle is near, if every other is clearly further by both kinds of distance."""
        absolute, relative = self._distances(deviation)
        lead = self._tuning.name_clear_by
        name = clear_winner(self._names, relative, lead)
        is_near = name is not None and min(relative) < self._reach[name]
        return name if is_near and name == clear_winner(self._names, absolute, lead) else None

    def nearest(self, deviation: Floats) -> str:
        return self._names[int(np.argmin(self._distances(deviation)[1]))]

    def _distances(self, deviation: Floats) -> tuple[list[float], list[float]]:
        """By name, the distance to its nearest signature: as it is, and as a share of the larger size."""
        own = signature(deviation)
        size = float(own @ own) ** 0.5
        apart = np.sqrt((self._sizes**2 - 2 * (self._signatures @ own) + size**2).clip(min=0))
        shares = apart / self._sizes.clip(min=size)
        return np.minimum.reduceat(apart, self._starts).tolist(), np.minimum.reduceat(
            shares, self._starts
        ).tolist()

    def _reach_of(self, signatures: Floats) -> float:
        """How far from a name an alarm may be. A fault whose cycles are very alike names only their like."""
        tuning, sizes = self._tuning, np.linalg.norm(signatures, axis=1).clip(min=1e-9)
        if len(signatures) == 1:
            return tuning.name_within_one
        apart = np.sqrt((sizes[:, None] ** 2 + sizes**2 - 2 * signatures @ signatures.T).clip(min=0))
        scatter = (apart / np.maximum(sizes[:, None], sizes)).sum() / (len(sizes) * (len(sizes) - 1))
        return float(np.clip(tuning.name_scatter * scatter, tuning.name_at_least_within, tuning.name_within))


def clear_winner(names: Sequence[str], distances: Sequence[float], lead: float) -> str | None:
    """The nearest name, if every other name is `lead` times further."""
    nearest, name = min(zip(distances, names, strict=True))
    rivals = [distance for distance, other in zip(distances, names, strict=True) if other != name]
    return name if all(distance > lead * nearest for distance in rivals) else None
