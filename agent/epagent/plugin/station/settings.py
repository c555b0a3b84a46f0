"""A station's keys, and the mistakes that can be found in them without a PLC."""

import itertools
from collections.abc import Iterator
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

from epagent.plugin.base import Settings
from epagent.wording import nearest

BUTTONS = ("acknowledge", "accept", "reject", "relearn")
INPUTS = (*BUTTONS, "heartbeat")
ANSWER = ("result", "score", "part", "done")
LAMPS = ("ready", "alarm", "notice", "heartbeat")

_MOST_ADDRESSES = 500
_TRIGGER_RATE = 100.0  # polls a second, where `rate` is not given
_WHOLE = ("u8", "i8", "u16", "i16", "u32", "i32", "u64", "i64")
_FLOATS = ("f32", "f64")

Addresses = Annotated[dict[str, Annotated[str, Meta(max_length=1000)]], Meta(max_length=_MOST_ADDRESSES)]


class Place(NamedTuple):
    """Where an address lies. Two places overlap if they share an area and any of `start` to `end` - 1.

    Attributes:
        type: "bool", "text", "u8" to "u64", "i8" to "i64", "f32" or "f64". Empty if only the PLC knows.
        characters: The most that a text holds. 0 if only the PLC knows.
    """

    area: str
    start: int = 0
    end: int = 1
    type: str = ""
    is_array: bool = False
    characters: int = 0


def overlap(one: Place, other: Place) -> bool:
    return one.area == other.area and one.start < other.end and other.start < one.end


class StationSettings(Settings, frozen=True, kw_only=True):
    """The keys that all stations share, to which a driver adds its own.

    If the driver has a `__post_init__`, that must call this one.
    """

    read: Addresses
    write: Addresses = {}  # noqa: RUF012
    trigger: str | None = None
    handshake: Literal["counter", "flag"] | None = None
    rate: Annotated[float, Meta(ge=0.01, le=1000)] | None = None
    deadline: Annotated[float, Meta(ge=0.01, le=3600)] = 10.0
    timeout: Annotated[float, Meta(ge=0.05, le=20)] = 3.0

    def __post_init__(self) -> None:
        for mistake in self.mistakes(self.places()):
            raise ValueError(mistake)

    def mistakes(self, places: dict[str, Place]) -> Iterator[str]:
        """Yields each mistake. A driver that learns the types from its PLC can check again with those."""
        mode = self._polling_mistakes() if self.trigger is None else self._handshake_mistakes(places)
        return itertools.chain(self._unknown_outputs(), mode, _overlaps(places), _type_mistakes(places))

    def place(self, address: str, *, written: bool) -> Place:
        """Says where an address lies.

        Raises ValueError if it is not an address, or cannot be written without changing others.
        """
        return Place(address)

    @property
    def device(self) -> str:
        """Names the PLC. Two sources with the same `device` are checked for overlapping addresses."""
        return ""

    def places(self) -> dict[str, Place]:
        """Returns the place of every address, by a key such as "read.counter"."""
        places = {}
        for table, addresses in (("read", self.read), ("write", self.write)):
            for name, address in addresses.items():
                try:
                    places[f"{table}.{name}"] = self.place(address, written=table == "write")
                except ValueError as error:
                    raise ValueError(f"{table}.{name}: {error}") from None
        return places

    @property
    def period(self) -> float:
        """The seconds between two polls of the PLC."""
        return 1 / (self.rate or _TRIGGER_RATE)

    @property
    def inputs(self) -> list[str]:
        """The names in `read` that are buttons or the heartbeat, and not readings."""
        return [name for name in INPUTS if name in self.read and name != self.trigger]

    def is_flag(self, trigger_is_bit: bool) -> bool:
        """Whether the trigger is a flag, and not a counter."""
        return self.handshake == "flag" if self.handshake else trigger_is_bit or self.trigger == "flag"

    def _unknown_outputs(self) -> Iterator[str]:
        for name in self.write:
            if name not in (*ANSWER, *LAMPS):
                yield f"write: the agent has no output {name!r}; {nearest(name, (*ANSWER, *LAMPS))}"

    def _polling_mistakes(self) -> Iterator[str]:
        if self.handshake:
            yield "`handshake` needs `trigger`, the name in `read` of the counter or the flag"
        for name in ANSWER:
            if name in self.write:
                yield f"write.{name} answers a part, which needs `trigger`, the name in `read` of its counter"
        if self.rate is None:
            yield "give `trigger` for a handshake, or `rate` to poll that many times a second without one"
        if len(self.read) == len(self.inputs):
            yield "`read` has no sensor"

    def _handshake_mistakes(self, places: dict[str, Place]) -> Iterator[str]:
        assert self.trigger is not None
        if self.trigger not in self.read:
            yield f"trigger: `read` has no {self.trigger!r}; {nearest(self.trigger, self.read)}"
        for name in ("result", "done"):
            if name not in self.write:
                yield f"write.{name} is missing; a handshake needs `result` and `done`"
        trigger = f"read.{self.trigger}"
        yield from _require_type(places, trigger, ("bool", *_WHOLE), "a whole number or a bit")
        for key in ("read.length", "read.stamp"):
            yield from _require_type(places, key, _WHOLE, "a whole number")
        if "part" in self.write:
            yield from _id_mistakes(places.get("read.part"), places["write.part"])
        copies = [("read.part", "write.part")]
        if not self.is_flag(places[trigger].type == "bool"):
            copies += [(trigger, "write.done"), (trigger, "read.stamp")]
        elif "stamp" in self.read:
            yield "read.stamp is a copy of the counter, so it does not go with a flag"
        for original, copy in copies:
            if original in places and (kind := places[original].type):
                yield from _require_type(places, copy, (kind,), f"of the same type as {original}, {kind}")


def _require_type(places: dict[str, Place], key: str, types: tuple[str, ...], words: str) -> Iterator[str]:
    if place := places.get(key):
        if place.is_array:
            yield f"{key} must be one value, not an array"
        if place.type and place.type not in types:
            yield f"{key} must be {words}, not {place.type}"


def _id_mistakes(original: Place | None, copy: Place) -> Iterator[str]:
    if original is None:
        yield "write.part returns the value of read.part, which is missing"
    elif 0 < copy.characters < original.characters:
        yield (
            f"write.part is shorter than read.part: it holds {copy.characters} characters, "
            f"and an id may have {original.characters}"
        )


def _overlaps(places: dict[str, Place]) -> Iterator[str]:
    for (one, here), (other, there) in itertools.combinations(places.items(), 2):
        if overlap(here, there):
            yield f"{one} and {other} overlap; give each its own addresses"


def _type_mistakes(places: dict[str, Place]) -> Iterator[str]:
    yield from _require_type(places, "write.result", _WHOLE, "a whole number")
    yield from _require_type(places, "write.score", _FLOATS, "f32 or f64")
    for key in (*(f"write.{name}" for name in ("done", *LAMPS)), *(f"read.{name}" for name in INPUTS)):
        yield from _require_type(places, key, ("bool", *_WHOLE), "a bit or a whole number")
