"""Fixed limits: their configuration keys, and the result of checking one. `cycles/limit_check` checks."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

Word = Annotated[str, Meta(min_length=1)]
_LARGEST = 1e100

Outcome = Literal["kept", "broken", "unknown"]


class Limit(Struct, frozen=True):
    """The keys of one fixed limit, such as a highest force or a window that the curve must pass through."""

    name: Annotated[str, Meta(min_length=1, max_length=64)]
    type: Literal["max", "min", "value", "window", "avoid", "duration"]
    sensor: Word | None = None
    low: float | None = None
    high: float | None = None
    along: Word | None = None
    at: float | None = None
    start: float | None = field(default=None, name="from")
    end: float | None = field(default=None, name="to")
    recipe: Word | int | Annotated[tuple[Word | int, ...], Meta(min_length=1)] | None = None

    @property
    def recipes(self) -> tuple[str, ...]:
        """The recipes that the limit applies to. Empty means all."""
        if self.recipe is None:
            return ()
        return tuple(map(str, self.recipe)) if isinstance(self.recipe, tuple) else (str(self.recipe),)

    @property
    def axis(self) -> str:
        return self.along or ("time" if self.type == "duration" else "samples")

    @property
    def bounds(self) -> tuple[float, float]:
        return _open_ended(self.low, self.high)

    @property
    def stretch(self) -> tuple[float, float]:
        return _open_ended(self.start, self.end)

    def mistakes(self) -> Iterator[str]:
        """Yields a message for each key that is missing, not allowed, or out of range."""
        numbers = {"low": self.low, "high": self.high, "at": self.at, "from": self.start, "to": self.end}
        given = {key for key, value in (numbers | {"sensor": self.sensor}).items() if value is not None}
        box = ("sensor", "from", "to", "low", "high")
        needed, forbidden = {
            "value": (("sensor", "at"), ("from", "to")),
            "window": (box, ("at",)),
            "avoid": (box, ("at",)),
            "duration": ((), ("sensor", "at", "from", "to")),
        }.get(self.type, (("sensor",), ("at",)))
        yield from (f'type = "{self.type}" needs `{key}`' for key in needed if key not in given)
        yield from (f'type = "{self.type}" takes no `{key}`' for key in forbidden if key in given)
        if "low" not in needed and not given & {"low", "high"}:
            yield "give `low`, `high` or both"
        for key, number in numbers.items():
            if number is not None and not math.fabs(number) < _LARGEST:
                yield f"`{key}` must be a finite number"
        for first, second in (("low", "high"), ("from", "to")):
            lower, upper = numbers[first], numbers[second]
            if lower is not None and upper is not None and lower > upper:
                yield f"`{first}` ({lower:g}) is above `{second}` ({upper:g})"
        has_position = bool(given & {"at", "from", "to"})
        if has_position and not self.along and self.type != "duration":
            yield 'a position needs `along`: "samples", "time" or a sensor'
        if self.along and not has_position and self.type in ("max", "min"):
            yield "`along` needs `from`, `to` or both"
        if not self.name.isprintable() or self.name != self.name.strip():
            yield "the name must be plain text on one line, with no space at its ends"


def _open_ended(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


class LimitFinding(Struct, frozen=True, omit_defaults=True):
    """The result of checking one cycle against one limit. It is stored with a cycle that waits."""

    name: str
    outcome: Outcome
    value: float | None
    reason: str = ""
    score: float = 0.0
    sensor: str | None = None
    recipes: tuple[str, ...] = ()
