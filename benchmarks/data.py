"""The labelled cycles from real machines, in the folder that EPAGENT_DATA names."""

import functools
import os
from pathlib import Path

import numpy as np


def folder() -> Path:
    if "EPAGENT_DATA" not in os.environ:
        raise SystemExit("set EPAGENT_DATA to the folder of labelled cycles; see docs/method.md")
    return Path(os.environ["EPAGENT_DATA"])


@functools.cache
def load(name: str) -> dict[str, np.ndarray]:
    return dict(np.load(folder() / f"{name}.npz"))
