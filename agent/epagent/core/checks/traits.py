"""A cycle's traits: a few hundred numbers, in which taught faults and slow change are looked for.

For each of PARTS equal parts of the cycle, each sensor's mean step between readings; then likewise its mean
reading; then the cycle's measures from OFFSET on.
"""

from typing import NamedTuple, Self

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.model import DURATION, Limits, Measure, Model

PARTS = 16
ROWS = 2 * PARTS + len(Measure) - Measure.OFFSET  # traits for each sensor
_FURTHEST = 1e12


class Trait(NamedTuple):
    """What one of a cycle's traits stands for."""

    sensor: int | None  # None for the duration
    measure: Measure | None = None
    part: int | None = None
    is_step: bool = False

    @classmethod
    def at(cls, index: int, sensors: int) -> Self:
        row, sensor = divmod(index, sensors)
        if row < 2 * PARTS:
            return cls(sensor, part=row % PARTS, is_step=row < PARTS)
        measure = row - 2 * PARTS + Measure.OFFSET
        return cls(sensor, Measure(measure)) if measure < len(Measure) else cls(None)


def part_edges(length: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each part begins and ends. In a short cycle some are the same."""
    edges = np.arange(PARTS + 1) * length // PARTS
    return edges[:-1], np.maximum(edges[1:], edges[:-1] + 1)


def traits_of(cycle: Floats, measures: Floats) -> Floats:
    starts, ends = part_edges(len(cycle))
    steps = np.abs(np.diff(cycle, axis=0, prepend=cycle[:1]))
    means = [np.add.reduceat(values, starts) / (ends - starts)[:, None] for values in (steps, cycle)]
    return np.concatenate([*means, measures[cycle.shape[1] :]], axis=None)


def in_spreads(traits: Floats, centre: Floats, weight: Floats) -> Floats:
    scaled: Floats = ((traits - centre) * weight).clip(-_FURTHEST, _FURTHEST)
    return scaled


def finest_spreads(model: Model, limits: Limits) -> Floats:
    """For each trait, the least that its spread is taken to be."""
    by_part = np.tile(model.alignment.resolution / model.tuning.finest_of_resolution, 2 * PARTS)
    return np.concatenate([by_part, limits.above[len(model.sensors) :] / model.tuning.finest_of_limit])


def centre_and_spread(model: Model, limits: Limits) -> tuple[Floats, Floats]:
    """Each trait's mean and spread in the baseline."""
    finest, traits = finest_spreads(model, limits).clip(max=1e100), model.traits
    if traits is None:  # only the scale matters then
        return traits_of(model.curves.mean(axis=0).T, limits.centre), finest
    centre = traits.mean(axis=0)
    return centre, finest * np.sqrt(1 + ((traits - centre) / finest).var(axis=0, ddof=1))


def by_row(traits: Floats, sensors: int) -> Floats:
    """A view of all but the duration, with the axes ..., row, sensor."""
    return traits[..., :DURATION].reshape(*traits.shape[:-1], -1, sensors)
