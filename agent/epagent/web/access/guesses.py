"""Limits the rate of wrong passwords, by address and overall."""

import math
import time
from collections import deque
from collections.abc import Callable

WINDOW_SECONDS = 60
BY_ADDRESS = 5
OVERALL = 20
_MAX_TRUSTED = 100


class Guesses:
    """An address that once gave the right password has only its own limit, so others cannot lock it out."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._wrong: deque[tuple[float, str]] = deque()  # the limits bound it
        self._trusted: deque[str] = deque(maxlen=_MAX_TRUSTED)

    def wait(self, address: str) -> int:
        """The seconds until a password from there is looked at again."""
        start = self._clock() - WINDOW_SECONDS
        while self._wrong and self._wrong[0][0] <= start:
            self._wrong.popleft()
        own = [when for when, who in self._wrong if who == address]
        blocking = [own[-BY_ADDRESS]] if len(own) >= BY_ADDRESS else []
        if len(self._wrong) >= OVERALL and address not in self._trusted:
            blocking.append(self._wrong[-OVERALL][0])
        return math.ceil(max(blocking, default=start) - start)

    def note(self, address: str, *, right: bool) -> None:
        if not right:
            self._wrong.append((self._clock(), address))
        elif address not in self._trusted:
            self._trusted.append(address)
