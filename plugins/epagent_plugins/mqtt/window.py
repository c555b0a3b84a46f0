"""How long acknowledgements can be held back without holding back the broker."""

from collections import deque

_GRACE_SECONDS = 0.1  # after which a message is overdue
_SLOWEST_PACE = 1.0  # seconds between messages; a slower machine's next one is not waited for
_FIRST_DOUBT, _LONGEST_DOUBT = 2.0, 3600.0


class Window:
    """A broker stops at some count of unacknowledged messages, and does not say which.

    So a pause in the machine's pace is taken for a full window. For a while after it, longer with each
    time, nothing is held at that count.
    """

    def __init__(self, most: int, *, is_known: bool) -> None:
        self._most, self._is_known = most, is_known
        self._gaps: deque[float] = deque(maxlen=8)
        self._arrived: float | None = None
        self._doubts: dict[int, tuple[float, float]] = {}  # by count, since when and for how long

    def note_arrival(self, held: int, now: float) -> None:
        if self._arrived is not None:
            self._gaps.append(now - self._arrived)
        self._arrived = now
        self._doubts = {count: doubt for count, doubt in self._doubts.items() if count >= held}

    def note_pause(self, held: int, now: float) -> None:
        _, before = self._doubts.get(held, (0.0, 0.0))
        self._doubts[held] = now, min(max(_FIRST_DOUBT, 8 * before), _LONGEST_DOUBT)

    def may_be_full(self, held: int, now: float) -> bool:
        since, seconds = self._doubts.get(held, (now, 0.0))
        return held >= self._most or now < since + seconds

    def overdue_at(self, held: int) -> float | None:
        """When silence begins to look like a full window, if ever."""
        if self._is_known or not held or self._arrived is None:
            return None
        pace = sorted(self._gaps)[len(self._gaps) // 4] if self._gaps else 0.0
        return self._arrived + _GRACE_SECONDS + (pace if pace <= _SLOWEST_PACE else 0.0)
