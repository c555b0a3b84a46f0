"""What a search asks for."""

from typing import NamedTuple

from epagent.plugin.outputs import CycleVerdict, Result
from epagent.store.history.rows import moment_of

NEAR_MISS = 0.8  # a cycle that passed with this score or more
GS1_SEPARATOR = "\x1d"  # between the fields of a barcode; keyboards and many scanners leave it out


def is_doubtful(verdict: CycleVerdict) -> bool:
    """The index holds the outcome, so a change needs a migration that empties the index."""
    return verdict.result == "alarm" or (verdict.result == "ok" and (verdict.score or 0) >= NEAR_MISS)


class Search(NamedTuple):
    """A verdict must meet all that is given."""

    monitor: str | None = None
    name: str | None = None  # a cycle's id or a verdict's
    since: float | None = None
    until: float | None = None  # not included
    results: tuple[Result, ...] = ()
    recipe: str | None = None
    fault: str | None = None
    doubtful: bool = False  # only alarms and near misses
    machines: bool = True  # whether a monitor's name takes in its machines

    def matches(self, verdict: CycleVerdict) -> bool:
        group = verdict.monitor.partition(":")[0] if self.machines else verdict.monitor
        return (
            self.monitor in (None, verdict.monitor, group)
            and self.name in (None, verdict.cycle, verdict.id)
            and (not self.results or verdict.result in self.results)
            and self.recipe in (None, verdict.recipe)
            and self.fault in (None, verdict.fault)
            and (not self.doubtful or is_doubtful(verdict))
            and (self.since is None or self.since <= moment_of(verdict))
            and (self.until is None or moment_of(verdict) < self.until)
        )
