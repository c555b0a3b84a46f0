"""What is learned from a baseline, and its stored form. Curves are arrays of sensors x samples."""

from enum import IntEnum
from typing import Any, TypeAlias, TypeVar

import msgspec
import numpy as np

from epagent.core.tuning import Tuning

# msgspec needs the plain class to call the hooks below.
Array: TypeAlias = np.ndarray  # type: ignore[type-arg,unused-ignore]

Stored = TypeVar("Stored", bound=msgspec.Struct)


class Measure(IntEnum):
    """A cycle's measures are these for each sensor, then its DURATION. The order is the C kernel's."""

    CURVE = 0  # log of the mean distance to the nearest baseline curve
    OFFSET = 1  # mean residual
    GAIN = 2  # residual along the curve's own swing
    SPIKE = 3  # largest residual of a single reading
    BUMP = 4  # largest mean residual over a short stretch
    ROUGHNESS = 5  # log of the mean step between readings
    FLAT = 6  # longest run of equal readings, as a share of the cycle
    TIMING = 7  # the furthest that alignment moved a place


DURATION = -1  # its log


def by_sensor(measures: Array) -> Array:
    """A view of the per-sensor measures, with the axes ..., Measure, sensor."""
    return measures[..., :DURATION].reshape(*measures.shape[:-1], len(Measure), -1)


class Alignment(msgspec.Struct, frozen=True):
    """How a cycle's curves are shifted in time to match the baseline's."""

    guide: Array  # the typical curves
    weight: Array  # by sensor, 1 / spread around them
    resolution: Array  # by sensor, the smallest step that counts
    bands: list[int]  # by sensor, how many places a phase may be early or late


class Reference(msgspec.Struct, frozen=True):
    """The normal curves, and how far good cycles spread around them.

    `expected` and `weight` (1 / spread) have three layers: the mean, highest and lowest reading.
    """

    expected: Array
    weight: Array
    gain_direction: Array
    nugget: Array  # by sensor, added to a squared distance so that identical curves have a finite log
    bump_width: int


class Limits(msgspec.Struct, frozen=True):
    """The limits of the checks: each measure's typical value, and how far above and below it may go."""

    centre: Array
    above: Array
    below: Array


class ChartSettings(msgspec.Struct, frozen=True):
    """The EP chart's window, and its statistic's typical value and limit."""

    window: int
    centre: float
    limit: float


class Report(msgspec.Struct, frozen=True):
    """What learning found, in plain words.

    `set_aside` holds the positions, among the cycles given to `fit`, of those that did not fit the others.
    They and similar cycles alarm until someone accepts them. `set_aside_reasons` says how each one differs.
    `doubt` says why the baseline should not be trusted yet, and is empty if it can be.
    """

    summary: str
    warnings: list[str]
    set_aside: list[int]
    set_aside_reasons: list[str] = []  # release 0.2.0 and earlier ones stored none
    doubt: str = ""


class Recorded(msgspec.Struct, frozen=True):
    """A cycle as it was given."""

    values: Array  # samples x sensors
    duration: float


class Rule(msgspec.Struct, frozen=True):
    """Catches a taught fault: a cycle alarms where any of `weights @ (traits - usual)` is above 1."""

    usual: Array
    weights: Array


class Taught(msgspec.Struct, frozen=True):
    """One lesson: what an operator said of a cycle, and the rules that follow from it."""

    number: int
    cycle: Recorded
    is_good: bool
    label: str = ""
    name: str | None = None  # of the fault
    deviation: Array = msgspec.field(default_factory=lambda: np.empty(0))  # of a fault's traits from usual
    rules: dict[int, Rule] = {}  # by fault: its own, or those that a good cycle changed. The latest holds.


class Lessons(msgspec.Struct, frozen=True):
    """A detector's lessons, oldest first."""

    taught: tuple[Taught, ...] = ()
    given: int = 0  # the highest number so far, so that none is used twice


class Model(msgspec.Struct, frozen=True, kw_only=True):
    """All that a detector has learned and been taught. `Detector.to_bytes` stores it."""

    sensors: list[str]
    duration_unit: str
    seed: int
    curves: Array  # the baseline, aligned: cycles x sensors x samples
    chart: ChartSettings | None = msgspec.field(name="shape")
    alignment: Alignment
    reference: Reference | None  # None for the paper's chart alone
    limits: Limits | None
    report: Report
    accepted: int = 0  # in format 1, how many of the curves, at the beginning, an operator added
    traits: Array | None = None  # of baseline cycles; None in format 1 and for the paper's chart
    allowance: Array | None = None  # for each watched trait, the change that leads to no notice
    rare: tuple[Recorded, ...] = ()  # baseline cycles of a kind that is unlike the rest, and recurs
    lessons: Lessons = Lessons()
    tuning: Tuning = Tuning()  # release 0.2.0 and earlier ones stored none
    extra_checks: dict[str, bytes] = {}  # what each check of extra.py has learned, by its name


def encode(record: msgspec.Struct) -> bytes:
    return msgspec.msgpack.encode(record, enc_hook=lambda a: (a.shape, a.astype("<f8").tobytes()))


def decode(data: bytes) -> Model:
    return decode_as(Model, data)


def decode_taught(data: bytes) -> Taught:
    return decode_as(Taught, data)


def decode_as(kind: type[Stored], data: bytes) -> Stored:
    return msgspec.msgpack.decode(data, type=kind, dec_hook=_array)


def _array(_kind: type, stored: Any) -> Array:
    return np.frombuffer(stored[1], "<f8").reshape(stored[0]).astype(float)
