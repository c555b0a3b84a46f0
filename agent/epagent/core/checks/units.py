"""The units and the axis in which reasons and notices give their amounts and places."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from epagent.core.arrays import Floats


class Axis(NamedTuple):
    """What a cycle's samples are evenly spread along, with its values at the first sample and the last.

    `key` tells the charts which axis it is: "samples", "time", "covered", or "sensor:" and a sensor's name.
    """

    key: str
    name: str
    unit: str
    first: float
    last: float
    samples: int

    @property
    def values(self) -> Floats:
        return np.linspace(self.first, self.last, self.samples)

    @property
    def step(self) -> float:
        """The distance from one sample to the next."""
        return abs(self.at(1) - self.first)

    def at(self, sample: int) -> float:
        return self.first + (self.last - self.first) * sample / max(self.samples - 1, 1)

    def place(self, first: int, last: int) -> str:
        """Where these samples are, such as "travel 4.2-5.0 mm", with the decimals that tell samples apart."""
        # The 1.001 keeps a step of 0.09999 from getting two decimals.
        decimals = max(0, -math.floor(math.log10(1.001 * self.step))) if self.step else 0
        ends = sorted({self.at(first), self.at(last)})
        numbers = (" to " if ends[0] < 0 else "-").join(f"{end:z.{decimals}f}" for end in ends)
        return f"{self.name} {numbers} {self.unit}".rstrip()


class Units(NamedTuple):
    """What is known of one cycle's units. By default amounts are bare numbers, and places count samples."""

    sensors: Mapping[str, str] = {}
    axis: Axis | None = None
    duration: str = ""  # replaces the unit of duration that the model was fitted with

    def with_unit(self, number: str, sensor: str) -> str:
        return f"{number} {self.sensors.get(sensor, '')}".rstrip()

    def place(self, first: int, last: int) -> str:
        if self.axis:
            return self.axis.place(first, last)
        return f"sample {first}" if first == last else f"samples {first}-{last}"

    def near(self, share: float) -> str:
        """Says roughly where a place is, from the share of the cycle that comes before it."""
        if self.axis:
            sample = int(share * self.axis.samples)
            return f"near {self.axis.place(sample, sample)}"
        return f"about {share:.0%} into the cycle"


def amount(value: float) -> str:
    """Formats a number with two significant digits, or with all of those before the point."""
    return f"{value:.0f}" if 10 <= abs(value) < 1e9 else f"{value:.2g}"
