"""Finds a chip and its lines, and holds each output line for as long as any sink wants it."""

import difflib
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from epagent.plugin import PluginError
from epagent_plugins.gpio.settings import LineId

if TYPE_CHECKING:
    import gpiod

# For each configured path: the label first found there, and whether no other chip had it too.
_first_seen: dict[Path, tuple[str, bool]] = {}


def open_chip(path: Path) -> "gpiod.Chip":
    """Opens a chip, and follows it by its label.

    A chip that is plugged in again may get another number, and another chip may get its old one.
    """
    import gpiod

    found = _find_again(path) if path in _first_seen and not path.is_symlink() else path
    try:
        chip = gpiod.Chip(str(found))
    except FileNotFoundError as error:
        advice = "connect it, or set `chip` to one that `gpiodetect` lists"
        raise PluginError(f"no chip {found}: {error.strerror}. Remedy: {advice}") from None
    except OSError as error:
        raise PluginError(f"cannot open the chip {found}: {error.strerror}") from None
    if path not in _first_seen:
        label = chip.get_info().label
        _first_seen[path] = label, len(_chips_with_label(label, path)) == 1
    return chip


def _chips_with_label(label: str, path: Path) -> list[Path]:
    import gpiod

    found = []
    for candidate in sorted({path, *path.parent.glob("gpiochip*")}):
        with suppress(OSError), gpiod.Chip(str(candidate)) as chip:
            if chip.get_info().label == label and not candidate.is_symlink():
                found.append(candidate)
    return found


def _find_again(path: Path) -> Path:
    label, unique = _first_seen[path]
    found = _chips_with_label(label, path)
    if path in found:
        return path
    if unique and len(found) == 1:
        return found[0]
    raise PluginError(
        f"the chip {label!r} is no longer at {path}; connect it, or set `chip` and restart the agent"
    )


def free_offset(chip: "gpiod.Chip", line: LineId, ours: Collection[int]) -> int:
    """Returns a line's number. Raises PluginError if it does not exist, or another program holds it."""
    try:
        offset = chip.line_offset_from_id(line)
    except (FileNotFoundError, ValueError):
        count = chip.get_info().num_lines
        names = [name for number in range(count) if (name := chip.get_line_info(number).name)]
        close = difflib.get_close_matches(str(line), names, 1) if isinstance(line, str) else []
        advice = f"did you mean {close[0]!r}?" if close else "`gpioinfo` lists their names"
        raise PluginError(f"{chip.path} has no line {line!r}, only 0 to {count - 1}; {advice}") from None
    if offset not in ours and (info := chip.get_line_info(offset)).used:
        holder = info.consumer or "a driver"
        raise PluginError(f"line {line!r} of {chip.path} is held by {holder}; free it, or choose another")
    return offset


class HeldLine:
    """One output line that the agent holds, with its level and its pulses.

    A pulse is timed from the moment its edge was driven, so a late thread only makes it longer.
    """

    def __init__(self, chip: "gpiod.Chip", offset: int, *, active_low: bool, on: bool) -> None:
        self.offset, self._active_low, self.on = offset, active_low, on
        self.pending_pulses, self._pulsing, self._not_before = 0, False, 0.0
        self._request = chip.request_lines({offset: self._line_settings()}, consumer="epagent")

    def _line_settings(self) -> "gpiod.LineSettings":
        """Polarity and level go in one step, so that the line does not glitch."""
        import gpiod
        from gpiod.line import Direction, Value

        return gpiod.LineSettings(
            direction=Direction.OUTPUT, active_low=self._active_low, output_value=Value(self.on)
        )

    def take_over(self, *, active_low: bool, on: bool) -> None:
        """Adopts a line that stayed held through a reload, and changes its polarity if needed."""
        if active_low != self._active_low:
            self._active_low, self.on = active_low, on or self._pulsing
            self._request.reconfigure_lines({self.offset: self._line_settings()})

    def drive(self, on: bool) -> None:
        from gpiod.line import Value

        if on != self.on:
            self._request.set_values({self.offset: Value(on)})
            self.on = on

    def pulse_now(self) -> None:
        """Starts a pulse at the next `advance`, with no gap after one that is under way."""
        self.pending_pulses, self._pulsing, self._not_before = 1, False, 0.0

    def advance(self, *, held: bool, seconds: float) -> float | None:
        """Makes at most one edge. Returns the time for the next step, if there is one."""
        is_due = (self._pulsing or self.pending_pulses) and time.monotonic() >= self._not_before
        if is_due:
            self._pulsing = not self._pulsing
            self.pending_pulses -= self._pulsing
        self.drive(held or self._pulsing)
        if is_due:
            self._not_before = time.monotonic() + seconds
        return self._not_before if self._pulsing or self.pending_pulses else None

    def probe(self) -> None:
        """Raises OSError if the chip has been removed."""
        self._request.get_values()

    def release(self, *, on: bool) -> None:
        try:
            self.drive(on)
        finally:
            self._request.release()
