"""Simulates a press that seats a pin in a bore."""

from typing import NamedTuple

import numpy as np

from epagent.core.arrays import Floats

MOST_SAMPLES = 250

_STROKE, _CONTACT, _SHOULDER = 20.0, 4.0, 18.5  # mm


class Stroke(NamedTuple):
    """The force over the travel of one press stroke."""

    travel: Floats  # mm
    force: Floats  # kN


class Press:
    """Makes good strokes, and strokes with several kinds of fault."""

    def __init__(self, seed: int = 0) -> None:
        self._rng = np.random.default_rng(seed)

    def good(self) -> Stroke:
        return self._stroke(self._rng.normal(1, 0.015))

    def burr(self) -> Stroke:
        """The pin shears a burr off halfway in, and then seats as usual."""
        travel, force = self.good()
        return Stroke(travel, force + 1.4 * np.exp(-(((travel - 9) / 0.9) ** 2)))

    def bent_pin(self) -> Stroke:
        """It binds and comes free twice on its way in, by about as much as good pins differ."""
        travel, force = self.good()
        return Stroke(travel, force + 0.09 * np.sin(2 * np.pi * np.maximum(travel - _CONTACT, 0) / 8))

    def tight_pin(self) -> Stroke:
        return self._stroke(self._rng.normal(1.15, 0.015))

    def loose_pin(self) -> Stroke:
        return self._stroke(0.55)

    def _stroke(self, tightness: float) -> Stroke:
        """The ram's speed varies, and with it the number of samples."""
        travel = np.linspace(0, _STROKE, self._rng.integers(190, 211))
        depth = np.maximum(travel - _CONTACT, 0)
        friction = tightness * (1.5 * (1 - np.exp(-depth)) + 0.3 * depth)
        seating = 2.6 * np.maximum(travel - _SHOULDER, 0)
        return Stroke(travel, friction + seating + self._rng.normal(0, 0.04, len(travel)))
