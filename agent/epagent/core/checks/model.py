"""What is learned from a baseline, and its stored form. Curves are arrays of sensors x samples."""

from enum import IntEnum
from typing import Any, Literal, TypeAlias, TypeVar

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
    number: int = 0  # of the first answer that it comes from
    name: str | None = None


class AnsweredCycle(msgspec.Struct, frozen=True):
    """A cycle, and what an answer said about it. Undo goes by `number`, which cycles may share.

    Of several answers about one `id`, the highest number holds. Without an id, the values identify the cycle.
    """

    number: int
    cycle: Recorded
    is_good: bool
    label: str = ""  # says to people which cycle it was
    name: str | None = None  # of the fault
    id: str = ""
    alarmed: bool = False  # whether its verdict was an alarm

    # The other fields are filled in when the lessons keep the cycle.
    kept_since: int = 0  # the answer that made it worth keeping; 0 if release 0.2.0 or earlier stored it
    batch: int = 0  # the same for all cycles that were answered at once
    is_example: bool = True  # whether a good cycle lets similar ones pass the checks
    stands_for: float = 1.0  # how many answered cycles, if it was kept as a sample of them
    deviation: Array = msgspec.field(default_factory=lambda: np.empty(0))  # of a bad cycle's traits
    rules: dict[int, Rule] = {}  # only up to release 0.2.0: by fault, the rules that this answer changed


class BadChecksum(msgspec.Struct, frozen=True, array_like=True):
    """Recognises one cycle that was answered as bad, and no other."""

    checksum: bytes
    glance: float  # tells nearly all other cycles from this one, in much less time than the checksum
    number: int
    id: str
    label: str
    name: str | None
    is_replaced: bool = False  # by a later answer, whose undo brings it back


ConflictCode = Literal["resembles_fault", "too_many", "same_as_baseline", "cannot_judge"]


class BrokenAnswer(msgspec.Struct, frozen=True):
    """An answered cycle that does not get the verdict that was answered, and why.

    For "resembles_fault", the last three fields are those of the bad answer that wins.
    """

    number: int
    id: str
    label: str
    is_good: bool
    code: ConflictCode
    against: int = 0
    against_label: str = ""
    name: str | None = None

    @property
    def message(self) -> str:
        cycle = f"Cycle {self.label}" if self.label else "The cycle"
        said = f"{cycle} was answered as {'good' if self.is_good else 'bad'} (lesson {self.number}), but"
        match self.code:
            case "resembles_fault":
                other = f"cycle {self.against_label}" if self.against_label else "a cycle"
                answer = f"bad: {self.name}" if self.name else "bad"
                return (
                    f"{said} it still alarms. It is very similar to {other} that was answered as {answer} "
                    f"(lesson {self.against}). Undo the answer that is wrong."
                )
            case "too_many":
                return f"{said} there is no room for more lessons. If the machine has changed, relearn."
            case "same_as_baseline":
                return f"{said} it still passes. Several cycles of the baseline have exactly its values."
            case "cannot_judge":
                return f"{said} the new baseline has other sensors or another method, and cannot keep that."


class PassedCycles(msgspec.Struct, frozen=True):
    """The cycles that had passed lately when an answer was given. Rules must tell a fault from them."""

    number: int
    traits: bytes  # a row of little-endian float32 for each, in spreads from the baseline's centre


class Lessons(msgspec.Struct, frozen=True):
    """All that is derived from the answers. Its size is bounded, however many there are."""

    taught: tuple[AnsweredCycle, ...] = ()  # the cycles that it keeps, in the order in which it took them
    given: int = 0  # the highest number so far, so that none is used twice
    passed: tuple[PassedCycles, ...] = ()  # oldest first; the earlier ones are for undo
    replaced: tuple[int, ...] = ()  # positions in `taught` of cycles that have a later answer
    examples: tuple[int, ...] | None = None  # positions in `taught`; None up to release 0.2.0
    rules: tuple[Rule, ...] = ()
    checksums: tuple[BadChecksum, ...] = ()  # of the bad cycles that are not kept, or that nothing catches
    conflicts: tuple[BrokenAnswer, ...] = ()

    @property
    def in_force(self) -> list[AnsweredCycle]:
        """The kept cycles that have no later answer."""
        replaced = set(self.replaced)
        return [each for at, each in enumerate(self.taught) if at not in replaced]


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
    rare: tuple[Recorded, ...] = ()  # unusual cycles that release 0.2.0 learned as good, since they recurred
    lessons: Lessons = Lessons()
    other_answers: tuple[AnsweredCycle, ...] = ()  # from `accept` and `reject`, that the lessons do not keep
    tuning: Tuning = Tuning()  # release 0.2.0 and earlier ones stored none
    extra_checks: dict[str, bytes] = {}  # what each check of extra.py has learned, by its name


def encode(record: msgspec.Struct) -> bytes:
    return msgspec.msgpack.encode(record, enc_hook=lambda a: (a.shape, a.astype("<f8").tobytes()))


def decode(data: bytes) -> Model:
    return decode_as(Model, data)


def decode_as(kind: type[Stored], data: bytes) -> Stored:
    return msgspec.msgpack.decode(data, type=kind, dec_hook=_array)


def _array(_kind: type, stored: Any) -> Array:
    return np.frombuffer(stored[1], "<f8").reshape(stored[0]).astype(float)
