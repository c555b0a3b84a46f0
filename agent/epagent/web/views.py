"""Gathers what the status page shows. It reads the database by itself, and never holds up the pipeline."""

import sqlite3

from epagent.config.settings import Config
from epagent.monitor.recipe import Recipe
from epagent.plugin import MonitorState
from epagent.store import history
from epagent.store.records import HistoryEntry, StoredMonitor
from epagent.store.state import State
from epagent.web.pages import CycleView, render
from epagent.web.snapshot import Snapshot

_CHARTED = 120
_LISTED = 15
_URGENCY = ("alarm", "fault", "stale", "learning", "ok")


def overview(connection: sqlite3.Connection | None, now: Snapshot) -> str:
    def urgency(item: tuple[str, MonitorState]) -> tuple[int, bool, str]:
        return _URGENCY.index(item[1].state), not item[1].notices, item[0]

    alarmed = history.recent_alarms(connection, None, _LISTED, now.history_end) if connection else []
    monitors = sorted(now.status.monitors.items(), key=urgency)
    return render(
        "overview",
        agent=now.config.agent.name,
        health=now.status.health,
        monitors=monitors,
        alarmed=alarmed,
        ages=now.ages,
    )


def monitor_page(connection: sqlite3.Connection, now: Snapshot, name: str, cycle: str | None) -> str:
    config, state = now.config, now.status.monitors[name]
    verdicts = history.verdicts(connection, name, _CHARTED, now.history_end)
    shown = cycle or (verdicts[-1].id if verdicts else None)
    entry = history.find(connection, name, shown) if shown else None
    return render(
        "monitor",
        agent=config.agent.name,
        name=name,
        state=state,
        verdicts=verdicts,
        view=entry and _cycle_view(State(connection), config, name, entry),
        pinned=cycle is not None,
        alarmed=history.recent_alarms(connection, name, _LISTED, now.history_end),
    )


def _cycle_view(state: State, config: Config, name: str, entry: HistoryEntry) -> CycleView:
    (verdict, recording), settings = entry, config.monitors[name.partition(":")[0]]
    stored = StoredMonitor(state, name)
    record = stored.record.get()
    if (
        not recording
        or recording.sensors != len(settings.sensors)
        or not record
        or record.predates_design(verdict)
    ):
        return CycleView(verdict, [])
    baseline = Recipe(verdict.recipe, settings, stored.recipe(verdict.recipe)).good_curves()
    return CycleView.of(verdict, settings.sensors, recording.curves.values, baseline)
