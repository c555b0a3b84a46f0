"""Counts what is dropped or refused, and decides when refused input means that a monitor cannot judge."""

import sqlite3
from collections import Counter

from epagent.ingest.account import RefusalStreak
from epagent.ingest.cycles.progress import REMEMBERED_CYCLES
from epagent.logs import RateLimit, log

# Each refusal adds a weight to the run of refusals. At the limit, the monitor goes to the state `fault`.
_LIMIT = 3300
MESSAGE = _LIMIT // 10
LINE = _LIMIT // 30
FOREIGN = _LIMIT // 100  # it parses but names no sensor, as a heartbeat between cycles would
REPEAT = _LIMIT // (REMEMBERED_CYCLES + 1)  # a redelivery can repeat each remembered cycle once
_FEWEST = 3  # this many refusals of any weight are enough, if they go on for `stale_after`

_REMEDIES = {
    "unreadable": "check the source's `format` against what `epagent tap` shows",
    "noise": "check the baud rate, the wiring and the source's `format`",
    "no_header": "check the source's `format` and `columns` against what `epagent tap` shows",
    "missing_field": "check the monitor's `sensors`, `cycle` and `topic` against what `epagent tap` shows",
    "too_large": "send smaller messages, and check that `cycle` finds the end of each cycle",
    "repeated": "check that the sensors are alive, and that each new cycle gets a new id",
    "late": "check the monitor's `samples` and `cycle`, and the sender's ids and `sequence`",
    "internal_error": "this is a bug in epagent; report it with the traceback from the log",
}

_EVENTS = {"lost": "readings lost", "outbox_full": "dropped", "undelivered": "dropped"}


def extend_streak(streak: RefusalStreak, reason: str, detail: str, weight: int, patience: float) -> None:
    """Adds a refusal to an unbroken run of them, and sets the run's `problem` once it is too long."""
    streak.times += 1
    streak.weight += weight
    if streak.weight >= _LIMIT or (streak.times >= _FEWEST and streak.seconds >= patience):
        remedy = _REMEDIES.get(reason, "see the log")
        streak.problem = streak.problem or f"its input keeps being refused ({detail[:300]}); {remedy}"


class Refusals:
    """Counts what was refused or dropped, by place and reason."""

    def __init__(self) -> None:
        self.counts: dict[str, Counter[str]] = {}
        self.changed = False
        self.latest = ""  # the detail of the latest
        self._rate_limit = RateLimit()

    def add(self, where: str, reason: str, detail: str, count: int = 1) -> None:
        self.counts.setdefault(where, Counter())[reason] += count
        self.changed, self.latest = True, detail
        self._tell(where, reason, detail)

    def survive(self, where: str, error: Exception) -> None:
        """Logs and counts a bug, so that the pipeline can go on.

        After a crash, the input that caused it would come again, and no monitor would ever judge.
        """
        if isinstance(error, sqlite3.Error):
            raise error
        if self._rate_limit.allows(where):
            log.error("internal error", where=where, exc_info=error)
        self.add(where, "internal_error", repr(error))

    def _tell(self, where: str, reason: str, detail: str) -> None:
        """Logs a refusal. The command line overrides this to print it."""
        if self._rate_limit.allows((where, reason)):
            write = log.info if reason == "repeated" else log.warning
            event = _EVENTS.get(reason, "refused")
            write(event, where=where, reason=reason, detail=detail, total=self.counts[where][reason])
