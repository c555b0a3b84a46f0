"""The configuration keys that say how a monitor's tables become cycles."""

import math
from typing import Annotated, Literal

from msgspec import Meta, Struct, structs

from epagent.ingest import capacity
from epagent.ingest.encoded_values import Flag, Hex
from epagent.ingest.limits import Limit
from epagent.ingest.paths import parse_path

Text = Annotated[str, Meta(min_length=1)]
Field = Text | Annotated[int, Meta(ge=1)]  # a name, a path, or a position counted from 1
Seconds = Annotated[float, Meta(gt=0, le=10**8)]
Count = Annotated[int, Meta(ge=0, le=capacity.CYCLE_READINGS)]


class Channel(Struct, frozen=True):
    """One entry of the key `fields`: where a sensor's numbers are, and how to convert them."""

    field: Field | None = None
    scale: float = 1.0
    offset: float = 0.0
    source: str | None = None
    topic: Text | None = None
    unit: Annotated[str, Meta(max_length=capacity.LABEL_LENGTH)] = ""
    hex: bool | Hex = False
    quality: Field | None = None
    no_value: float | tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if self.scale == 0 or not math.isfinite(self.scale + self.offset):
            raise ValueError("scale and offset must be finite, and scale cannot be 0")
        if not all(map(math.isfinite, self.no_values)):
            raise ValueError("`no_value` takes finite numbers; NaN and infinity always count as missing")

    @property
    def no_values(self) -> tuple[float, ...]:
        """The numbers that the device sends when it has no measurement."""
        return self.no_value if isinstance(self.no_value, tuple) else (self.no_value,)


class LongForm(Struct, frozen=True):
    """The key `long`, for readings that each hold one value and the name of its sensor."""

    name: Field
    value: Field = "value"


class Cut(Struct, frozen=True):
    """The key `cycle`: how the end of one cycle and the start of the next are found."""

    by: Literal["id", "count", "message", "gate", "trigger", "gap"]
    field: Field | None = None
    index: Field | None = None
    time: Field | None = None
    time_unit: Literal["days", "s", "ms", "us", "ns"] | None = None
    above: float | None = None
    below: float | None = None
    before: Count = 0
    length: Annotated[int, Meta(ge=2, le=capacity.CYCLE_READINGS)] | None = None
    gap: Seconds | None = None
    timeout: Seconds = 60.0
    fill: Count = 2

    def __post_init__(self) -> None:
        if self.by in ("id", "gate", "trigger") and self.field is None:
            raise ValueError(f'by = "{self.by}" needs `field`')
        if (self.by == "gap") != (self.gap is not None):
            raise ValueError('by = "gap" and `gap`, in seconds, must be set together')
        levels = [level for level in (self.above, self.below) if level is not None]
        if levels and self.by not in ("gate", "trigger"):
            raise ValueError('`above` and `below` are for by = "gate" and by = "trigger"')
        if len(levels) == 2 or (self.by == "trigger" and not levels) or not math.isfinite(sum(levels)):
            raise ValueError("give one finite level, as `above` or as `below`")
        if self.by != "trigger" and (self.before or self.length):
            raise ValueError('`before` and `length` are for by = "trigger"')

    @property
    def pause(self) -> float:
        """The longest time between two readings of one cycle."""
        return self.gap or self.timeout


class Layout(Struct, frozen=True, kw_only=True):
    """The keys of a monitor that describe its readings."""

    sources: Annotated[tuple[str, ...], Meta(min_length=1)]
    sensors: Annotated[tuple[Text, ...], Meta(min_length=1, max_length=capacity.SENSORS)]
    cycle: Cut
    samples: Annotated[int, Meta(ge=1, le=capacity.SAMPLES)] | None = None
    resample: Text | None = None
    resample_range: tuple[float, float] | None = None
    fields: dict[str, Field | Channel] = {}
    long: LongForm | None = None
    topic: Text | None = None
    machine: Field | None = None
    recipe: Field | None = None
    quality: Field | None = None
    good: Flag | Annotated[tuple[Flag, ...], Meta(min_length=1)] | None = None
    hold: bool | tuple[Field, ...] = False
    limits: Annotated[tuple[Limit, ...], Meta(max_length=1000)] = ()

    def __post_init__(self) -> None:
        for key, names in (("sensors", self.sensors), ("sources", self.sources)):
            if twice := [name for name in names if names.count(name) > 1]:
                raise ValueError(f"`{key}` lists {twice[0]!r} twice")
        if self.samples is None and self.resample is None:
            raise ValueError('give `samples`, or resample = "index" for cycles that vary in length')
        if self.samples and self.samples * len(self.sensors) < 3:
            raise ValueError("a cycle needs at least 3 values (samples x sensors)")
        if self.resample_range and not (
            self.axis and 0 < self.resample_range[1] - self.resample_range[0] < math.inf
        ):
            raise ValueError("`resample_range` is [low, high], for resampling by another channel")
        self._check_cut()
        self._check_fields()

    def _check_cut(self) -> None:
        cut = self.cycle
        if cut.by == "count" and cut.index is None and self.samples is None:
            raise ValueError('by = "count" needs `samples` or `cycle.index`')
        if cut.by == "trigger" and cut.before >= (cut.length or self.samples or 0):
            raise ValueError('by = "trigger" needs `cycle.length` or `samples`, larger than `cycle.before`')
        if cut.length and cut.length != self.samples and self.resample is None:
            raise ValueError('`cycle.length` differs from `samples`, so set resample = "index"')

    def _check_fields(self) -> None:
        known = [name for name in (*self.channels, self.id_field, self.recipe) if name is not None]
        for name in () if isinstance(self.hold, bool) else self.hold:
            if name not in known:
                raise ValueError(f"`hold` has {name!r}, which is not one of {known}")
        if self.good is not None and not self.quality_fields:
            raise ValueError("`good` needs `quality`, the field that has such values")
        for name in self.fields:
            if name not in self.channels and name not in self.held_labels:
                advice = "; name it in `hold` if it is a tag of its own" if name in known else ""
                raise ValueError(f"`fields` has {name!r}, which is not one of {list(self.channels)}{advice}")
            if name not in self.channels and self.channel(name).no_values:
                raise ValueError(f"{name!r} is an id or a recipe, so it cannot have `no_value`")
            if self.channel(name).source not in (None, *self.sources):
                raise ValueError(f"the source of {name!r} is not one of {list(self.sources)}")
        for field in self.value_fields + self.other_fields:
            parse_path(field)

    @property
    def axis(self) -> str | None:
        """The channel that cycles are resampled along, if any."""
        return None if self.resample in (None, "index", "time") else self.resample

    @property
    def sampled(self) -> tuple[str, ...]:
        """The sensors and the axis. They are the first of `channels`."""
        return tuple(dict.fromkeys(name for name in (*self.sensors, self.axis) if name))

    @property
    def signal(self) -> Field | None:
        """The channel that starts a cycle, if any."""
        return self.cycle.field if self.cycle.by in ("gate", "trigger") else None

    @property
    def id_field(self) -> Field | None:
        return None if self.signal else self.cycle.field

    def holds(self, name: Field | None) -> bool:
        """Whether this channel, id or recipe is sent only when it changes."""
        return name is not None and (self.hold if isinstance(self.hold, bool) else name in self.hold)

    @property
    def held_labels(self) -> list[Field]:
        return [name for name in (self.id_field, self.recipe) if name is not None and self.holds(name)]

    @property
    def channels(self) -> tuple[Field, ...]:
        """The sensors, followed by the axis and the gate or trigger."""
        return tuple(dict.fromkeys(c for c in (*self.sensors, self.axis, self.signal) if c is not None))

    def channel(self, name: Field) -> Channel:
        """A channel's entry in `fields`, with the defaults filled in."""
        given = self.fields.get(str(name), name)
        if not isinstance(given, Channel):
            return Channel(given, quality=self.quality)
        return structs.replace(given, field=given.field or name, quality=given.quality or self.quality)

    @property
    def quality_fields(self) -> list[Field]:
        flags = (self.channel(name).quality for name in (*self.channels, *self.held_labels))
        return [field for field in dict.fromkeys(flags) if field is not None]

    @property
    def value_fields(self) -> list[Field]:
        return (
            [self.long.value] if self.long else [self.channel(name).field or name for name in self.channels]
        )

    @property
    def other_fields(self) -> list[Field]:
        cut = self.cycle
        label, recipe = (
            self.channel(name).field if name in self.held_labels and name else name
            for name in (self.id_field, self.recipe)
        )
        fields = label, self.long.name if self.long else None, cut.index, cut.time, self.machine, recipe
        return [field for field in fields if field is not None] + self.quality_fields

    @property
    def is_split(self) -> bool:
        """Whether a reading is expected to hold only some of the sensors."""
        by_topic = any(self.channel(name).topic for name in self.fields)
        return self.long is not None or len(self.sources) > 1 or by_topic
