"""Judges whole cycles."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from epagent.core import kernel
from epagent.core.arrays import Floats, as_floats, require_finite
from epagent.core.chart import EPChart, default_window, replacement_counts


@dataclass(frozen=True, slots=True)
class Verdict:
    alarm: bool
    score: float
    reason: str


def _profile(cycle: ArrayLike, samples: int) -> Floats:
    values = as_floats(cycle, "the cycle")
    require_finite(values, "the cycle", "sample", "sensor")
    grid = np.linspace(0, len(values) - 1, samples)
    return np.concatenate([np.interp(grid, np.arange(len(values)), sensor) for sensor in values.T])


class Detector:
    """The EP chart on cycles of samples x sensors."""

    def __init__(self, _profiles: Floats, _samples: int, _limit: float, _seed: int) -> None:
        self._fitted = _profiles.tolist(), _samples, _limit, _seed
        self._samples = _samples
        size = default_window(len(_profiles))
        self._window = kernel.Window(_profiles, size, replacement_counts(size), 0.0, _seed)
        self._window.limit = _limit

    @classmethod
    def fit(cls, cycles: Sequence[Floats], seed: int = 0) -> Self:
        samples = int(np.median([len(cycle) for cycle in cycles]))
        profiles = np.array([_profile(cycle, samples) for cycle in cycles])
        return cls(profiles, samples, EPChart.fit(profiles, seed=seed).limit, seed)

    def judge(self, cycle: ArrayLike) -> Verdict:
        score = self._window.update(_profile(cycle, self._samples)) / self._window.limit
        return Verdict(score > 1, score, "the cycle's shape differs from the baseline" if score > 1 else "")

    def reset(self) -> None:
        self._window.resume(0, self._window.recent()[:0])

    def to_bytes(self) -> bytes:
        return msgspec.msgpack.encode(self._fitted)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        profiles, samples, limit, seed = msgspec.msgpack.decode(data)
        return cls(np.array(profiles), samples, limit, seed)
