"""The keys of a GPIO sink."""

import importlib.util
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta

from epagent.plugin import Settings

LineId = Annotated[int, Meta(ge=0)] | Annotated[str, Meta(min_length=1)]
Seconds = Annotated[float, Meta(ge=0.01, le=3600)]


class LineKeys(Settings, frozen=True, kw_only=True):
    """The keys that every output line has."""

    line: LineId
    active_low: bool = False


class AlarmLine(LineKeys, frozen=True, kw_only=True):
    """The keys of the line that signals an alarm."""

    mode: Literal["level", "unacknowledged", "pulse"] = "level"
    seconds: Seconds = 0.5  # of a pulse, and the least that a level lasts
    at_exit: Literal["off", "on"] = "off"


class HeartbeatLine(LineKeys, frozen=True, kw_only=True):
    """The keys of the line that toggles while the agent works."""

    seconds: Seconds = 1.0


class GpioSettings(Settings, frozen=True, kw_only=True):
    """The chip of a GPIO sink, its lines and the monitors that it shows."""

    chip: Path = Path("/dev/gpiochip0")
    alarm: AlarmLine | None = None
    ready: LineKeys | None = None
    heartbeat: HeartbeatLine | None = None
    monitors: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        ids = [line.line for line in self.lines]
        if not ids:
            raise ValueError(
                "give at least one of `alarm`, `ready` and `heartbeat`, as in alarm = { line = 17 }"
            )
        if len(set(ids)) < len(ids):
            raise ValueError("`alarm`, `ready` and `heartbeat` each need a line of their own")
        if importlib.util.find_spec("gpiod") is None:
            raise ValueError("GPIO needs the gpiod package: install epagent with its gpio extra")

    @property
    def lines(self) -> list[LineKeys]:
        return [line for line in (self.alarm, self.ready, self.heartbeat) if line]

    @classmethod
    def spell_out(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Accepts a chip's name without /dev, as `gpiodetect` prints it."""
        chip = table.get("chip")
        is_name = isinstance(chip, str) and re.fullmatch(r"gpiochip\d+", chip)
        return table | {"chip": f"/dev/{chip}"} if is_name else table

    def held_alone(self) -> Sequence[str]:
        return [f"line {line.line} of {os.path.realpath(self.chip)}" for line in self.lines]
