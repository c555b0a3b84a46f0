"""Checks callers' input, and converts it to arrays that the kernels can read safely."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intc]


def as_floats(values: ArrayLike, name: str) -> Floats:
    try:
        if np.iscomplexobj(values) or np.ma.is_masked(values):
            raise TypeError("it has complex or masked values")
        return np.require(values, np.float64, ["C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY"])
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} is not a regular array of numbers: {error}") from None


def require_finite(array: Floats, name: str, *axes: str) -> None:
    finite = np.isfinite(array)
    if not finite.all():
        place = np.argwhere(~finite)[0]
        found = "NaN" if np.isnan(array[tuple(place)]) else "infinity"
        where = ", ".join(f"{axis} {index}" for axis, index in zip(axes, place, strict=True))
        raise ValueError(f"{name} has {found} at {where}; every value must be finite")


def as_profile(values: ArrayLike, length: int) -> Floats:
    profile = as_floats(values, "the profile")
    if profile.shape != (length,):
        found = f"length {len(profile)}" if profile.ndim == 1 else f"shape {profile.shape}"
        raise ValueError(f"the profile has {found}; the chart expects a flat array of length {length}")
    require_finite(profile, "the profile", "index")
    return profile


def as_profiles(values: ArrayLike, name: str) -> Floats:
    profiles = as_floats(values, name)
    if profiles.ndim != 2:
        raise ValueError(f"{name} has shape {profiles.shape}; it needs one row for each profile")
    require_finite(profiles, name, "profile", "index")
    return profiles


def as_cycle(values: ArrayLike, name: str, sensors: int | None = None) -> Floats:
    """Checks a cycle, and returns it as samples x sensors. A flat array is one sensor."""
    cycle = as_floats(values, name)
    if cycle.ndim == 1:
        cycle = cycle[:, None]
    if cycle.ndim != 2 or not cycle.size or cycle.shape[1] != (sensors or cycle.shape[1]):
        wanted = f"samples x {sensors or 'its'} sensors"
        raise ValueError(f"{name} has shape {np.shape(values)}; it needs a row for each sample: {wanted}")
    require_finite(cycle, name, "sample", "sensor")
    if np.abs(cycle).max() > 1e100:
        sample, sensor = np.argwhere(np.abs(cycle) > 1e100)[0]
        raise ValueError(f"{name} has a value beyond 1e100 at sample {sample}, sensor {sensor}")
    return cycle


def evenly(rows: Floats, most: int) -> Floats:
    """Picks at most `most` of the rows, evenly spaced."""
    count = min(len(rows), most)
    return rows[np.arange(count) * len(rows) // count]


def unit_rows(profiles: Floats) -> Floats:
    """Centres each row and scales it to length 1. A constant row becomes zeros."""
    # Scaling by a power of two, and taking off the first value, keep extreme numbers exact.
    rows = np.ldexp(profiles, -np.frexp(np.abs(profiles).max(axis=1, keepdims=True))[1])
    rows -= rows[:, :1].copy()
    rows -= rows.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    unit: Floats = rows / np.where(lengths > 0, lengths, 1)
    return unit
