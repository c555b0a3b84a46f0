"""Drives an alarm line, a ready line and a heartbeat through gpiod 2."""

import asyncio
import errno
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import TYPE_CHECKING

import msgspec

from epagent.plugin import Event, MonitorState, PluginError, Sink, SinkContext, Status
from epagent_plugins.gpio.lines import HeldLine, free_offset, open_chip
from epagent_plugins.gpio.settings import AlarmLine, GpioSettings, HeartbeatLine, LineKeys

if TYPE_CHECKING:
    import gpiod

_PROBE_SECONDS = 1.0
_LATE_SECONDS = 2.0  # covers a start or a reload, during which an alarm may come and go
_MOST_PENDING_PULSES = 10

# Lines that stay held through a reload, by the settings of the sink that takes them over.
_handed_over: dict[GpioSettings, dict[int, HeldLine]] = {}


class GpioSink(Sink):
    """Keeps the lines at the levels that the monitors' states ask for."""

    settings_type = GpioSettings
    settings: GpioSettings

    def __init__(self, settings: GpioSettings, context: SinkContext) -> None:
        super().__init__(settings, context)
        self._chip: gpiod.Chip | None = None
        self._held = _handed_over.pop(settings, {})  # by offset
        self._lines: dict[LineKeys, HeldLine] = {}
        self._status = context.status
        self._started = self._next_beat = 0.0
        self._beat = False
        self._changed = asyncio.Event()

    async def start(self) -> None:
        self._chip = chip = open_chip(self.settings.chip)
        # All are checked before any is taken, or one bad line would flap the others at every try.
        offsets = {line: free_offset(chip, line.line, self._held) for line in self.settings.lines}
        if len(set(offsets.values())) < len(offsets):
            raise PluginError("a name and a number mean the same line; give each output its own")
        with self._chip_errors():
            for line, offset in offsets.items():
                on = self._level_of(line)
                if offset in self._held:
                    self._held[offset].take_over(active_low=line.active_low, on=on)
                else:
                    self._held[offset] = HeldLine(chip, offset, active_low=line.active_low, on=on)
                self._lines[line] = self._held[offset]
        if self.settings.heartbeat:
            self._beat = self._lines[self.settings.heartbeat].on
        self._started = time.monotonic()

    async def run(self) -> None:
        heartbeat, next_probe = self.settings.heartbeat, 0.0
        while True:
            now = time.monotonic()
            if heartbeat and now >= self._next_beat:
                if self.context.alive:
                    self._beat = not self._beat
                self._next_beat = now + heartbeat.seconds
            if now >= next_probe:
                next_probe = now + _PROBE_SECONDS
                with self._chip_errors():
                    next(iter(self._lines.values())).probe()
            wake_at = min(filter(None, (self._drive(), self._next_beat, next_probe)))
            self._changed.clear()
            timer = asyncio.get_running_loop().call_later(wake_at - time.monotonic(), self._changed.set)
            await self._changed.wait()
            timer.cancel()

    async def stop(self) -> None:
        self._hand_over()
        alarm = self.settings.alarm
        stays_on = self._lines.get(alarm) if alarm and alarm.at_exit == "on" else None
        for held in self._held.values():
            for _ in range(held.pending_pulses):
                self.context.dropped("the sink stopped before it could give a pulse")
            with suppress(OSError):  # the chip is gone
                held.release(on=held is stays_on)
        if self._chip:
            self._chip.close()

    def _hand_over(self) -> None:
        """Keeps the lines held that a sink uses after the reload, so that they do not flicker."""
        if not self._chip:
            return
        chip, path = self._chip, self.settings.chip.resolve()
        for successor in self.successors:
            if isinstance(successor, GpioSettings) and successor.chip.resolve() == path:
                for line in successor.lines:
                    with suppress(OSError, ValueError, KeyError):  # a line that is not held here
                        held = self._held.pop(chip.line_offset_from_id(line.line))
                        _handed_over.setdefault(successor, {})[held.offset] = held

    def wants(self, event: Event) -> bool:
        return event.outcome == "raised" and self._watches(event.monitor)

    async def send(self, events: Sequence[Event]) -> None:
        """Pulses the alarm line, so that an alarm that has already cleared still shows for a moment."""
        alarm = self.settings.alarm
        if not alarm:
            return
        line = self._lines[alarm]
        for event in events:
            if self._is_past(event):
                self.context.dropped(f"alarm {event.id} was raised and cleared while the sink was down")
            elif alarm.mode != "pulse":
                line.pulse_now()
            elif line.pending_pulses < _MOST_PENDING_PULSES:
                line.pending_pulses += 1
            else:
                self.context.dropped("alarms come faster than their pulses; lower `seconds`")
        await self.show(self.context.status)

    async def show(self, status: Status) -> None:
        self._status = status
        self._drive()
        self._changed.set()

    def _is_past(self, event: Event) -> bool:
        """Whether the alarm was raised well before the sink started, and has cleared.

        A pulse for it now would reject another part.
        """
        change = msgspec.json.decode(event.payload)
        monitor = self.context.status.monitors.get(event.monitor)
        if monitor and monitor.alarm and monitor.alarm.id == change["alarm"]:
            return False
        age = time.time() - datetime.fromisoformat(change["time"]).timestamp()
        return age > time.monotonic() - self._started + _LATE_SECONDS

    def _watches(self, monitor: str) -> bool:
        chosen = self.settings.monitors
        return not chosen or monitor in chosen or monitor.partition(":")[0] in chosen

    def _watched(self) -> list[MonitorState]:
        return [state for name, state in self._status.monitors.items() if self._watches(name)]

    def _level_of(self, line: LineKeys) -> bool:
        """Returns the level that the line should have, apart from pulses."""
        if isinstance(line, HeartbeatLine):
            return self._beat
        monitors = self._watched()
        if not isinstance(line, AlarmLine):
            return bool(monitors) and all(monitor.ready for monitor in monitors)
        alarms = [monitor.alarm for monitor in monitors if monitor.alarm]
        if line.mode == "unacknowledged":
            return any(not alarm.acknowledged for alarm in alarms)
        return line.mode == "level" and bool(alarms)

    def _drive(self) -> float | None:
        """Sets all lines. Returns the time of a pulse's next edge, if there is one."""
        next_edge = None
        with self._chip_errors():
            for line, held in self._lines.items():
                if isinstance(line, AlarmLine):
                    next_edge = held.advance(held=self._level_of(line), seconds=line.seconds)
                else:
                    held.drive(self._level_of(line))
        return next_edge

    @contextmanager
    def _chip_errors(self) -> Iterator[None]:
        """Turns an OSError into a PluginError that names the chip."""
        try:
            yield
        except OSError as error:
            chip = self._chip.path if self._chip else self.settings.chip
            advice = "; it was removed, so connect it again" if error.errno == errno.ENODEV else ""
            raise PluginError(f"cannot drive the lines of {chip}: {error.strerror}{advice}") from None
