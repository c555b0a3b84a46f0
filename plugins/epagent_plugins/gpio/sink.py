"""Drives an alarm line, a ready line and a heartbeat through gpiod 2."""

import asyncio
import importlib.util
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from msgspec import Meta

from epagent.plugin import Event, PluginError, Settings, Sink, SinkContext, Status

if TYPE_CHECKING:
    import gpiod

LineId = Annotated[int, Meta(ge=0)] | Annotated[str, Meta(min_length=1)]
Seconds = Annotated[float, Meta(ge=0.01, le=3600)]


class Line(Settings, frozen=True, kw_only=True):
    line: LineId
    active_low: bool = False


class AlarmLine(Line, frozen=True, kw_only=True):
    mode: Literal["level", "unacknowledged", "pulse"] = "level"
    seconds: Seconds = 0.5  # of a pulse, and the least that a level lasts
    at_exit: Literal["off", "on"] = "off"


class HeartbeatLine(Line, frozen=True, kw_only=True):
    seconds: Seconds = 1.0


class GpioSettings(Settings, frozen=True, kw_only=True):
    chip: Path = Path("/dev/gpiochip0")
    alarm: AlarmLine | None = None
    ready: Line | None = None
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
    def lines(self) -> list[Line]:
        return [line for line in (self.alarm, self.ready, self.heartbeat) if line]


class GpioSink(Sink):
    """Holds its lines for life, since a released line is promised no level."""

    settings_type = GpioSettings
    settings: GpioSettings

    def __init__(self, settings: GpioSettings, context: SinkContext) -> None:
        super().__init__(settings, context)
        self._request: gpiod.LineRequest | None = None
        self._status = context.status
        self._levels: dict[LineId, bool] = {}
        self._pulse_ends = self._next_beat = 0.0
        self._beat = False
        self._changed = asyncio.Event()

    async def start(self) -> None:
        import gpiod
        from gpiod.line import Direction, Value

        # Polarity and level go in the request itself, so that no line glitches.
        self._levels = self._wanted_levels(0.0)
        config: dict[Iterable[LineId] | LineId, gpiod.LineSettings | None] = {
            line.line: gpiod.LineSettings(
                direction=Direction.OUTPUT,
                active_low=line.active_low,
                output_value=Value(self._levels[line.line]),
            )
            for line in self.settings.lines
        }
        chip = str(self.settings.chip)
        try:
            self._request = gpiod.request_lines(chip, config, consumer="epagent")
        except (OSError, ValueError) as error:
            problem = getattr(error, "strerror", None) or error
            raise PluginError(f"cannot take lines {list(config)} of {chip}: {problem}") from None

    async def run(self) -> None:
        loop, heartbeat = asyncio.get_running_loop(), self.settings.heartbeat
        while True:
            now = loop.time()
            if heartbeat and now >= self._next_beat:
                if self.context.alive:
                    self._beat = not self._beat
                self._next_beat = now + heartbeat.seconds
            self._drive(self._wanted_levels(now))
            coming = [moment for moment in (self._pulse_ends, self._next_beat) if moment > now]
            self._changed.clear()
            timer = loop.call_at(min(coming), self._changed.set) if coming else None
            await self._changed.wait()
            if timer:
                timer.cancel()

    async def stop(self) -> None:
        if self._request:
            alarm = self.settings.alarm
            levels = {line.line: False for line in self.settings.lines}
            if alarm and alarm.at_exit == "on":
                levels[alarm.line] = True
            try:
                self._drive(levels)
            finally:
                self._request.release()

    def wants(self, event: Event) -> bool:
        return event.outcome == "raised" and self._watches(event.monitor)

    async def send(self, events: Sequence[Event]) -> None:
        """An alarm that has cleared again by now still shows for a moment."""
        if self.settings.alarm:
            self._pulse_ends = asyncio.get_running_loop().time() + self.settings.alarm.seconds
            await self.show(self.context.status)

    async def show(self, status: Status) -> None:
        self._status = status
        self._drive(self._wanted_levels(asyncio.get_running_loop().time()))
        self._changed.set()

    def _watches(self, monitor: str) -> bool:
        chosen = self.settings.monitors
        return not chosen or monitor in chosen or monitor.partition(":")[0] in chosen

    def _wanted_levels(self, now: float) -> dict[LineId, bool]:
        settings, levels = self.settings, {}
        monitors = [state for name, state in self._status.monitors.items() if self._watches(name)]
        if settings.alarm:
            alarms = [monitor.alarm for monitor in monitors if monitor.alarm]
            if settings.alarm.mode == "level":
                held = bool(alarms)
            elif settings.alarm.mode == "unacknowledged":
                held = any(not alarm.acknowledged for alarm in alarms)
            else:
                held = False
            levels[settings.alarm.line] = held or now < self._pulse_ends
        if settings.ready:
            levels[settings.ready.line] = bool(monitors) and all(monitor.ready for monitor in monitors)
        if settings.heartbeat:
            levels[settings.heartbeat.line] = self._beat
        return levels

    def _drive(self, levels: dict[LineId, bool]) -> None:
        from gpiod.line import Value

        changes = {line: Value(on) for line, on in levels.items() if on != self._levels[line]}
        if changes and self._request:
            self._request.set_values(changes)
        self._levels = levels
