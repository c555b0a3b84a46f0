"""Decides when refusals are no mishap any more, and says what to do about them."""

from epagent.ingest.account import Streak
from epagent.ingest.cycles.progress import REMEMBERED_CYCLES

# A streak is a fault at this weight. The others say how many of their kind that takes.
_LIMIT = 3300
MESSAGE = _LIMIT // 10
LINE = _LIMIT // 30
FOREIGN = _LIMIT // 100  # it parses but names no sensor, as a heartbeat between cycles would
REPEAT = _LIMIT // (REMEMBERED_CYCLES + 1)  # a redelivery can repeat each remembered cycle once
_FEWEST = 3  # of any weight, if they go on for `stale_after`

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


def lengthen(streak: Streak, reason: str, detail: str, weight: int, patience: float) -> None:
    streak.times += 1
    streak.weight += weight
    if streak.weight >= _LIMIT or (streak.times >= _FEWEST and streak.seconds >= patience):
        remedy = _REMEDIES.get(reason, "see the log")
        streak.problem = streak.problem or f"its input keeps being refused ({detail[:300]}); {remedy}"
