"""One output line, held for as long as any sink wants it, since a released line is promised no level."""

import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import gpiod


class HeldLine:
    """A pulse is timed from the moment its edge was driven, so a late thread only makes it longer."""

    def __init__(self, chip: "gpiod.Chip", offset: int, *, active_low: bool, on: bool) -> None:
        self.offset, self._active_low, self.on = offset, active_low, on
        self.owed_pulses, self._pulsing, self._not_before = 0, False, 0.0
        self._request = chip.request_lines({offset: self._line_settings()}, consumer="epagent")

    def _line_settings(self) -> "gpiod.LineSettings":
        """Polarity and level go in one step, so that the line does not glitch."""
        import gpiod
        from gpiod.line import Direction, Value

        return gpiod.LineSettings(
            direction=Direction.OUTPUT, active_low=self._active_low, output_value=Value(self.on)
        )

    def take_over(self, *, active_low: bool, on: bool) -> None:
        if active_low != self._active_low:
            self._active_low, self.on = active_low, on or self._pulsing
            self._request.reconfigure_lines({self.offset: self._line_settings()})

    def drive(self, on: bool) -> None:
        from gpiod.line import Value

        if on != self.on:
            self._request.set_values({self.offset: Value(on)})
            self.on = on

    def stretch(self) -> None:
        """Starts a pulse at the next `advance`, with no gap after one that is under way."""
        self.owed_pulses, self._pulsing, self._not_before = 1, False, 0.0

    def advance(self, *, held: bool, seconds: float) -> float | None:
        """Makes at most one edge. Returns the time for the next step, if there is one."""
        is_due = (self._pulsing or self.owed_pulses) and time.monotonic() >= self._not_before
        if is_due:
            self._pulsing = not self._pulsing
            self.owed_pulses -= self._pulsing
        self.drive(held or self._pulsing)
        if is_due:
            self._not_before = time.monotonic() + seconds
        return self._not_before if self._pulsing or self.owed_pulses else None

    def probe(self) -> None:
        """Raises OSError if the chip has been removed."""
        self._request.get_values()

    def release(self, *, on: bool) -> None:
        try:
            self.drive(on)
        finally:
            self._request.release()
