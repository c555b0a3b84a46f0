"""Shares the latest status and events between threads."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from msgspec.structs import replace

from epagent.monitor.stored_pipeline import News
from epagent.plugin.outputs import Health, Link, MonitorState, StateReason, Status
from epagent.store.outbox import Row

_RECENT_EVENTS = 512


def _urgent_parts(state: MonitorState | None) -> object:
    """Returns the parts of a monitor's state whose change the sinks must show at once."""
    return state and (
        state.state,
        [each.state for each in state.reasons],
        state.ready,
        state.alarm,
        state.shelved_until,
        state.notices,
        state.lessons,
    )


class CommitCounts(NamedTuple):
    """What the page and the metrics show of a commit, beside the status."""

    readings: dict[str, int]  # by source
    outbox_depth: int | None  # None until the state is open
    history_end: int  # the page shows no verdict beyond this point of the history


class Board:
    """Holds the latest status and events, which the pipeline writes and the sinks and the page read.

    `status` is replaced as a whole. `urgent_changes` counts the changes that a sink must show at once, which
    are all but those of counters.
    """

    def __init__(self, health: Health) -> None:
        self.status = Status(health)
        self.urgent_changes = 0
        self.newest_event = 0
        self.listeners: set[Callable[[], None]] = set()
        self._counts = CommitCounts({}, None, 0)
        self._monitors: dict[str, MonitorState] = {}
        self._recent: deque[Row] = deque(maxlen=_RECENT_EVENTS)
        self._lock = threading.RLock()

    def publish(
        self, news: News, names: Collection[str], counts: CommitCounts | None = None, **changes: Any
    ) -> None:
        """Shows all that a commit did in one step, so that no status contradicts itself.

        `names` are all the monitors that there are, and `changes` are fields of the health.
        """
        with self._lock:
            self._counts = counts or self._counts
            health, before = replace(self.status.health, **changes), self._monitors
            if not (news.events or news.states or len(before) != len(names) or health != self.status.health):
                return
            self._monitors = before | news.states
            if len(self._monitors) != len(names):
                self._monitors = {name: self._monitors[name] for name in names}
            urgent = (
                any(
                    _urgent_parts(state) != _urgent_parts(before.get(name))
                    for name, state in news.states.items()
                )
                or len(before) != len(names)
                or health.fault != self.status.health.fault
            )
            self._show(health, urgent=urgent)
            if news.events_dropped:
                self._recent.clear()  # so that the sinks read what is left from disk
            else:
                self._recent.extend(news.events)
            if news.events:
                self.newest_event = news.events[-1][0]
        self._tell_listeners()  # outside the lock, as they take it as soon as they wake

    def status_and_counts(self) -> tuple[Status, CommitCounts]:
        """Returns the status and the counts, both from the same commit."""
        with self._lock:
            return self.status, self._counts

    def events_after(self, number: int, count: int) -> list[Row] | None:
        """Returns up to `count` events after that number, or None if they must be read from disk."""
        with self._lock:
            behind = self.newest_event - number
            if behind > len(self._recent):
                return None
            return list(itertools.islice(reversed(self._recent), max(0, behind)))[::-1][:count]

    def forget_events(self, newest: int) -> None:
        """From now on, events up to number `newest` are read from disk."""
        with self._lock:
            self._recent.clear()
            self.newest_event = newest

    def set_health(self, *, urgent: bool = True, **changes: Any) -> None:
        with self._lock:
            health = replace(self.status.health, **changes)
            if health != self.status.health:
                self._show(health, urgent=urgent)
                self._tell_listeners()

    def set_sink(self, name: str, link: Link | None) -> None:
        """Shows a sink's link. None removes the sink from the status."""
        with self._lock:
            links = self.status.health.sinks | {name: link}
            self.set_health(sinks={name: link for name, link in links.items() if link}, urgent=False)

    def replace_warning(self, old: str, new: str) -> None:
        with self._lock:
            kept = [warning for warning in self.status.health.warnings if warning != old]
            self.set_health(warnings=[*kept, new] if new else kept)

    def _show(self, health: Health, *, urgent: bool) -> None:
        """Replaces the status. While the state cannot be stored, every monitor is in the state `fault`."""
        monitors = self._monitors
        if health.fault:
            first = StateReason("fault", health.fault)
            monitors = {
                name: replace(m, state="fault", reason=health.fault, reasons=[first, *m.reasons], ready=False)
                for name, m in monitors.items()
            }
        self.status = Status(health, monitors)
        if urgent:
            self.urgent_changes += 1

    def _tell_listeners(self) -> None:
        for listener in list(self.listeners):
            listener()
