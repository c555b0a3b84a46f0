"""Who is signed in. It is kept in memory only, so a restart signs everyone out."""

import secrets
import time
from collections.abc import Callable

SESSION_SECONDS = 14 * 3600  # a twelve-hour shift and its handover
MAX_SESSIONS = 500


class Sessions:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._open: dict[str, tuple[str, float]] = {}  # by token, the name and the end; oldest first

    def open(self, name: str) -> str:
        """Returns the token."""
        if len(self._open) >= MAX_SESSIONS:
            del self._open[next(iter(self._open))]
        token = secrets.token_urlsafe(32)
        self._open[token] = name, self._clock() + SESSION_SECONDS
        return token

    def name_of(self, token: str) -> str | None:
        name, end = self._open.get(token, (None, 0.0))
        return name if self._clock() < end else None

    def close(self, token: str) -> None:
        self._open.pop(token, None)
