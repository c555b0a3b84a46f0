"""What the pages see of the running daemon, and the word that a monitor's tile shows for it.

The daemon imports this module even where aiohttp is not installed.
"""

import sqlite3
from dataclasses import dataclass

from epagent.config.settings import Config, MonitorSettings
from epagent.plugin import MonitorState, Status
from epagent.plugin.outputs import CycleVerdict, StateReason
from epagent.store.history import answers
from epagent.store.keyvalue import Damaged, State
from epagent.store.records import StoredMonitor

WORST_FIRST = ("alarm", "fault", "stale", "bad", "shelved", "learning", "ok")


@dataclass(frozen=True)
class Snapshot:
    """The daemon's configuration and status at one moment."""

    config: Config
    status: Status
    trouble: str  # why no cycle can be judged now; empty if all is well
    ages: dict[str, float | None]  # by source, the seconds since it last delivered
    readings: dict[str, int]  # by source
    outbox_depth: int | None  # None until the state is open
    history_end: int  # verdicts that are stored beyond it are not in the status yet

    def settings_of(self, monitor: str) -> MonitorSettings:
        """Returns the settings of MONITOR or MONITOR:MACHINE."""
        return self.config.monitors[monitor.partition(":")[0]]

    def has(self, monitor: str) -> bool:
        """Whether the monitor exists. During a reload, the status may name one that was removed."""
        return monitor in self.status.monitors and monitor.partition(":")[0] in self.config.monitors


def shown_state(state: MonitorState, trouble: str, connection: sqlite3.Connection | None = None) -> str:
    """Returns the state to show. Unlike the status, it is not "ok" while the monitor cannot raise an alarm.

    It is "bad" while the latest cycle is a bad one that raised no alarm, as on a shelved monitor.
    """
    if state.alarm:
        return "alarm"
    if trouble:
        return "fault"
    if state.shelved_until and state.state in ("ok", "learning"):
        return "shelved"
    if state.state == "ok" and state.last and state.last.result == "alarm":
        return "ok" if connection and _was_dealt_with(connection, state.last) else "bad"
    return state.state


def other_reasons(state: MonitorState, trouble: str) -> list[StateReason]:
    """Returns what else is wrong, worst first. The page shows the alarm's reason and the learning itself."""
    reasons = [StateReason("fault", trouble), *(state.reasons or [StateReason(state.state, state.reason)])]
    shown = StateReason("alarm", state.alarm.reason if state.alarm else "")
    others = (each for each in reasons if each.reason and each.state != "learning" and each != shown)
    return sorted(dict.fromkeys(others), key=lambda each: WORST_FIRST.index(each.state))


def _was_dealt_with(connection: sqlite3.Connection, verdict: CycleVerdict) -> bool:
    """Whether this bad cycle was answered as good, or was part of an alarm that somebody has ended."""
    try:
        record = StoredMonitor(State(connection), verdict.monitor).record.get()
    except Damaged:  # the monitor reports it
        return False
    if record and record.alarm.latest and record.alarm.latest.last == verdict.id:
        return True
    return any(answer.kind == "accept" for answer in answers.of_verdicts(connection, [verdict.id]).values())
