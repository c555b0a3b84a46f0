"""Handles a PLC's optional signals: lamps, buttons and the two heartbeats."""

import asyncio
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress

import msgspec

from epagent.plugin.outputs import MonitorState
from epagent.plugin.station.contract import BadValue, Scalar, StationContext, Value
from epagent.plugin.station.plc import Plc, first_problem, run_together
from epagent.plugin.station.settings import BUTTONS, LAMPS

_POLL_SECONDS = 0.05
_BEAT_SECONDS = 0.5  # all lamps are written again at each beat, as a PLC that restarts forgets them
_SILENT_SECONDS = 10.0  # after this long without a change, the PLC's heartbeat counts as stopped
_SWITCH_OFF_SECONDS = 1.0
_LESSON_BUTTONS = ("accept", "reject")


class Panel:
    """Shows the monitors' state on the PLC's lamps, and turns its buttons into commands."""

    def __init__(self, plc: Plc, context: StationContext) -> None:
        self._plc, self._context = plc, context
        self._has_lamps = any(name in plc.settings.write for name in LAMPS)
        self._inputs = plc.settings.inputs
        self._lamps: dict[str, Scalar] = {}
        self._levels: dict[str, Value] = {}
        self._beat_seen = time.monotonic()
        self._unreadable = self._input_problem = ""
        self._presses: asyncio.Queue[tuple[str, dict[str, object]]] = asyncio.Queue(1000)
        context.cannot_read("")

    async def run(self) -> None:
        await run_together(self._send_commands(), *([self._update_lamps()] if self._has_lamps else []))

    async def switch_off(self) -> None:
        with suppress(Exception):  # the link may be the very reason for stopping
            await asyncio.wait_for(self._plc.write({"ready": False}), _SWITCH_OFF_SECONDS)

    def changed_lamps(self) -> dict[str, Scalar]:
        """Returns the lamps that changed since the last call. The caller must write them."""
        if not self._has_lamps:
            return {}
        monitors = self._context.monitors.values()
        now: dict[str, Scalar] = {
            "ready": self._context.alive and bool(monitors) and all(monitor.ready for monitor in monitors),
            "alarm": any(monitor.alarm for monitor in monitors),
            "notice": any(monitor.notices for monitor in monitors),
        }
        before, self._lamps = self._lamps, now
        return {name: level for name, level in now.items() if before.get(name) != level}

    def set_unreadable(self, problem: str) -> None:
        if problem != self._unreadable:
            self._unreadable = problem
            self._context.cannot_read(problem or self._input_problem)

    def take_inputs(self, values: Mapping[str, Value]) -> None:
        """Handles one poll of the inputs. A button counts when it is seen off and then on."""
        before, self._levels = self._levels, {name: values[name] for name in self._inputs}
        for name, level in self._levels.items():
            if name in BUTTONS and before.get(name) == 0 and level and not isinstance(level, BadValue):
                self._press(name)
        now, problem = time.monotonic(), first_problem(self._levels)
        if "heartbeat" not in self._levels or self._levels["heartbeat"] != before.get("heartbeat"):
            self._beat_seen = now
        elif not problem and now - self._beat_seen > max(_SILENT_SECONDS, 10 * self._plc.settings.period):
            problem = "the PLC's heartbeat has stopped changing; check that its program is running"
        if problem != self._input_problem:
            self._input_problem = problem
            self._context.cannot_read(self._unreadable or problem)

    async def _update_lamps(self) -> None:
        beat, beat_due = False, 0.0
        while True:
            values = self.changed_lamps()
            if time.monotonic() >= beat_due:
                beat_due = time.monotonic() + _BEAT_SECONDS
                beat = not beat if self._context.alive else beat
                values = self._lamps | {"heartbeat": beat}
            await self._plc.write(values)
            await asyncio.sleep(_POLL_SECONDS)

    def _press(self, button: str) -> None:
        """Queues a button's commands. They name the cycle now, as another part may come before they run."""
        requests = list(self._requests(button))
        if not requests:
            self._context.log.warning("there is no cycle for this input", input=button)
        for request in requests:
            with suppress(asyncio.QueueFull):  # a thousand presses are waiting for a pipeline that is stuck
                self._presses.put_nowait(request)

    def _requests(self, button: str) -> Iterator[tuple[str, dict[str, object]]]:
        """Yields each monitor that the button applies to, with its command."""
        monitors = self._context.monitors
        for name, monitor in (_with_latest_part(monitors) if button in _LESSON_BUTTONS else monitors).items():
            last = monitor.last
            if button == "acknowledge":
                yield name, {"command": "ack"}
            elif button == "relearn":
                yield name, {"command": "relearn"}
            elif last and button == "reject":
                yield name, {"command": "reject", "cycle": last.id}
            elif last and last.result == "alarm":  # a button must not overrule someone who called it bad
                yield name, {"command": "accept", "cycle": last.id, "replace": False}
            elif button == "accept" and monitor.alarm:
                yield name, {"command": "accept", "alarm": monitor.alarm.id}

    async def _send_commands(self) -> None:
        while True:
            monitor, request = await self._presses.get()
            origin = f"PLC {self._context.name}"
            reply = msgspec.json.decode(
                await self._context.command(msgspec.json.encode(request), origin, monitor)
            )
            if not reply["ok"]:
                self._context.log.warning(
                    "input refused", command=request["command"], problem=reply["message"]
                )


def _with_latest_part(monitors: Mapping[str, MonitorState]) -> dict[str, MonitorState]:
    """Where a monitor has several machines, keeps only the one that made the latest part."""
    oldest_first = sorted((monitor.last.time, name) for name, monitor in monitors.items() if monitor.last)
    latest = {name.partition(":")[0]: name for _, name in oldest_first}
    return {name: monitors[name] for name in latest.values()}
