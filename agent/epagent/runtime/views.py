"""Gathers what the status page shows. It reads the database by itself, and never holds up the pipeline."""

import sqlite3

import msgspec

from epagent.plugin import MonitorState, Status
from epagent.plugin.outputs import CycleVerdict
from epagent.report.pages import CycleView, render
from epagent.runtime.baseline import Recording
from epagent.runtime.monitor import MonitorRecord
from epagent.runtime.recipe import Recipe
from epagent.runtime.settings import Config
from epagent.store import history
from epagent.store.state import State

_CHARTED = 120
_LISTED = 15
_URGENCY = ("alarm", "fault", "stale", "learning", "ok")
_verdict = msgspec.json.Decoder(CycleVerdict).decode


def overview(
    connection: sqlite3.Connection | None, config: Config, status: Status, ages: dict[str, float | None]
) -> str:
    def urgency(item: tuple[str, MonitorState]) -> tuple[int, str]:
        return _URGENCY.index(item[1].state), item[0]

    alarmed = list(map(_verdict, history.recent_alarms(connection, None, _LISTED))) if connection else []
    monitors = sorted(status.monitors.items(), key=urgency)
    return render(
        "overview",
        agent=config.agent.name,
        health=status.health,
        monitors=monitors,
        alarmed=alarmed,
        ages=ages,
    )


def monitor_page(
    connection: sqlite3.Connection, config: Config, name: str, state: MonitorState, cycle: str | None
) -> str:
    verdicts = list(map(_verdict, history.verdicts(connection, name, _CHARTED)))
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
        alarmed=list(map(_verdict, history.recent_alarms(connection, name, _LISTED))),
    )


def _cycle_view(state: State, config: Config, name: str, entry: history.Entry) -> CycleView:
    verdict, settings = _verdict(entry[0]), config.monitors[name.partition(":")[0]]
    values = msgspec.msgpack.decode(entry[1], type=Recording).shape.values if entry[1] else None
    if (
        values is None
        or values.shape[1] != len(settings.sensors)
        or MonitorRecord.load(state, name).predates_design(verdict)
    ):
        return CycleView(verdict, [])
    return CycleView.of(
        verdict, settings.sensors, values, Recipe(name, verdict.recipe, settings, state).good_curves()
    )
