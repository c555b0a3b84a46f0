"""The latest status and events, shared between threads."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Literal

from msgspec.structs import replace

from epagent.plugin.outputs import Health, Link, MonitorState, Status
from epagent.store.outbox import Row

_RECENT_EVENTS = 512


def _headline(state: MonitorState | None) -> object:
    return state and (state.state, state.ready, state.alarm, state.shelved_until)


class Board:
    """`status` is replaced as a whole. `urgency` grows with every change that is more than a counter's."""

    def __init__(self, health: Health) -> None:
        self.status = Status(health)
        self.urgency = 0
        self.newest_event = 0
        self.listeners: set[Callable[[], None]] = set()
        self._monitors: dict[str, MonitorState] = {}
        self._recent: deque[Row] = deque(maxlen=_RECENT_EVENTS)
        self._lock = threading.RLock()

    def publish(
        self, events: Sequence[Row], states: Mapping[str, MonitorState], names: Collection[str]
    ) -> None:
        """Shows what a commit stored. `names` are all the monitors that there are."""
        with self._lock:
            self._recent.extend(events)
            self.newest_event = events[-1][0] if events else self.newest_event
            before, self._monitors = self._monitors, self._monitors | dict(states)
            if len(self._monitors) != len(names):
                self._monitors = {name: self._monitors[name] for name in names}
            urgent = any(_headline(state) != _headline(before.get(name)) for name, state in states.items())
            self._show(self.status.health, urgent=urgent or len(before) != len(names))
        self._tell_listeners()  # outside the lock, which is the first thing that they need

    def events_after(self, number: int, count: int) -> list[Row] | None:
        """None if they have to be read from disk."""
        with self._lock:
            behind = self.newest_event - number
            if behind > len(self._recent):
                return None
            return list(itertools.islice(reversed(self._recent), max(0, behind)))[::-1][:count]

    def forget_events(self, newest: int) -> None:
        """From here on, whatever is not newer than this is read from disk."""
        with self._lock:
            self._recent.clear()
            self.newest_event = newest

    def set_health(self, *, urgent: bool = True, **changes: Any) -> None:
        with self._lock:
            health = replace(self.status.health, **changes)
            if health != self.status.health:
                self._show(health, urgent=urgent)
                self._tell_listeners()

    def set_link(self, kind: Literal["sources", "sinks"], name: str, link: Link | None) -> None:
        with self._lock:
            links = getattr(self.status.health, kind) | {name: link}
            self.set_health(**{kind: {name: link for name, link in links.items() if link}}, urgent=False)

    def replace_warning(self, old: str, new: str) -> None:
        with self._lock:
            kept = [warning for warning in self.status.health.warnings if warning != old]
            self.set_health(warnings=[*kept, new] if new else kept)

    def _show(self, health: Health, *, urgent: bool) -> None:
        monitors = self._monitors
        if health.fault:
            monitors = {
                n: replace(m, state="fault", reason=health.fault, ready=False) for n, m in monitors.items()
            }
        self.status = Status(health, monitors)
        self.urgency += urgent

    def _tell_listeners(self) -> None:
        for listener in list(self.listeners):
            listener()
