"""The labelled cycles from real machines, in the folder that EPAGENT_DATA names."""

import functools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np


def folder() -> Path:
    if "EPAGENT_DATA" not in os.environ:
        raise SystemExit("set EPAGENT_DATA to the folder of labelled cycles; see docs/method.md")
    return Path(os.environ["EPAGENT_DATA"])


class Recording(NamedTuple):
    cycles: list[np.ndarray]
    good: np.ndarray
    labels: np.ndarray
    baseline: int  # how many good cycles to learn from

    def pick(self, numbers: Iterable[int]) -> list[np.ndarray]:
        return [self.cycles[at] for at in numbers]


def names() -> list[str]:
    return sorted(path.stem for path in folder().rglob("*.npz"))


@functools.cache
def load(name: str) -> Recording:
    with np.load(next(folder().rglob(f"{name}.npz"))) as file:
        cycles = [
            values[:length].astype(float)
            for values, length in zip(file["values"], file["length"], strict=True)
        ]
        return Recording(cycles, file["good"], file["label"], int(file["baseline"]))
