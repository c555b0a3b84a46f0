"""Simulates a robot arm's wrist sensor during an approach, a grasp and a lift."""

import numpy as np

from epagent.core.arrays import Floats

SENSORS = ("Fx", "Fy", "Fz", "Tx", "Ty", "Tz")
UNITS = ("N", "N", "N", "Nm", "Nm", "Nm")
SAMPLES = 15

_NOISE = np.array([0.8, 0.8, 1.2, 0.5, 0.5, 0.3])


class RobotArm:
    """Makes good cycles and cycles with several kinds of fault, each an array of samples x sensors."""

    def __init__(self, seed: int = 0, samples: int = SAMPLES) -> None:
        self._rng = np.random.default_rng(seed)
        self._phase = phase = np.linspace(0, 1, samples)
        self._holding = holding = 1 / (1 + np.exp(-(phase - 0.5) * 16))
        swing = np.sin(2 * np.pi * phase)
        self._normal = np.column_stack(
            [4 * swing, -2 * swing, 62 + 18 * holding, -3 - 5 * holding, 3 * swing, holding]
        )

    def grasp(self) -> Floats:
        part_weight = self._rng.normal(1, 0.004)
        cycle: Floats = self._normal * part_weight + _NOISE * self._rng.normal(size=self._normal.shape)
        return cycle.round(1)

    def collision(self) -> Floats:
        """The gripper strikes the fixture from above, a little off centre."""
        impact = np.exp(-(((self._phase - 0.53) / 0.12) ** 4))
        cycle: Floats = self.grasp() + np.outer(impact, [9, -3, -45, 6, -11, 1])
        return cycle.round(1)

    def wobble(self) -> Floats:
        """A loose gripper swings four times in a cycle, by less than the noise of any sensor."""
        swing = np.sin(2 * np.pi * (4 * self._phase[:, None] + [0, 0.25, 0.5, 0.25, 0, 0.75]))
        cycle: Floats = self.grasp() + 0.6 * _NOISE * swing
        return cycle.round(1)

    def heavier_part(self) -> Floats:
        cycle: Floats = self.grasp() + np.outer(self._holding, [0, 0, 9, -2.5, 0, 0])
        return cycle.round(1)
