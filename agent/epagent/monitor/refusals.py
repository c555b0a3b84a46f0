"""Whatever is dropped or refused is counted here, with its reason."""

import sqlite3
from collections import Counter

from epagent.logs import Brake, log

_EVENTS = {"lost": "readings lost", "outbox_full": "dropped", "undelivered": "dropped"}


class Refusals:
    """Counts what was refused or dropped, by place and reason."""

    def __init__(self) -> None:
        self.counts: dict[str, Counter[str]] = {}
        self.changed = False
        self.latest = ""  # the detail of the latest
        self._brake = Brake()

    def add(self, where: str, reason: str, detail: str, count: int = 1) -> None:
        self.counts.setdefault(where, Counter())[reason] += count
        self.changed, self.latest = True, detail
        self._tell(where, reason, detail)

    def survive(self, where: str, error: Exception) -> None:
        """Input that trips a bug would come again after a crash, and stop every monitor for good."""
        if isinstance(error, sqlite3.Error):
            raise error
        if self._brake.allows(where):
            log.error("internal error", where=where, exc_info=error)
        self.add(where, "internal_error", repr(error))

    def _tell(self, where: str, reason: str, detail: str) -> None:
        if self._brake.allows((where, reason)):
            write = log.info if reason == "repeated" else log.warning
            event = _EVENTS.get(reason, "refused")
            write(event, where=where, reason=reason, detail=detail, total=self.counts[where][reason])
