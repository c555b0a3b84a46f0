"""/monitor: one monitor's state, and one of its cycles with the answers that it can be given."""

import sqlite3
from typing import Any

from aiohttp import web

from epagent.config.settings import MonitorSettings
from epagent.monitor.verdicts import broke_a_limit, fails_a_limit
from epagent.plugin.outputs import ActiveAlarm, CycleVerdict
from epagent.store import history
from epagent.store.history import answers
from epagent.store.keyvalue import State
from epagent.store.records import HistoryEntry, StoredMonitor, VerdictId
from epagent.web import charts
from epagent.web.filters import fault_names
from epagent.web.review import mark_in
from epagent.web.site import Site, named_monitor
from epagent.web.snapshot import Snapshot, shown_state

_CHARTED = 120
_LISTED = 15


def routes(site: Site) -> list[web.RouteDef]:
    async def monitor(request: web.Request) -> web.Response:
        now, cycle = site.snapshot(), request.query.get("cycle")
        name = named_monitor(request, now)
        values = await site.read(lambda connection: gather(connection, now, name, cycle))
        return await site.page(request, "monitor", **values)

    return [web.get("/monitor", monitor)]


def gather(connection: sqlite3.Connection, now: Snapshot, name: str, cycle: str | None) -> dict[str, Any]:
    state, own = now.status.monitors[name], history.Search(name, machines=False)
    verdicts = history.page(connection, own, _CHARTED, end=now.history_end).verdicts[::-1]
    alarmed = history.recent_alarms(connection, name, _LISTED, now.history_end)
    # The cycle that raised an alarm stays on the screen, as that is the one to be answered.
    wanted = [cycle] if cycle else [state.alarm and state.alarm.id, verdicts[-1].id if verdicts else None]
    entry = next(filter(None, (history.find(connection, name, each) for each in wanted if each)), None)
    return {
        "name": name,
        "state": state,
        "display": shown_state(state, now.trouble, connection),
        "verdicts": verdicts,
        "alarmed": alarmed,
        "has_more_to_answer": state.alarm and _has_more_to_answer(connection, state.alarm, alarmed),
        "asked": cycle,
        "shown": entry and _describe(connection, now, entry),
    }


def _has_more_to_answer(
    connection: sqlite3.Connection, alarm: ActiveAlarm, alarmed: list[CycleVerdict]
) -> bool:
    """Whether a cycle that alarmed after the one that raised the alarm has no answer."""
    first = VerdictId.parse(alarm.id).number
    later = [verdict.id for verdict in alarmed if VerdictId.parse(verdict.id).number > first]
    return len(later) > len(answers.of_verdicts(connection, later))


def _describe(connection: sqlite3.Connection, now: Snapshot, entry: HistoryEntry) -> dict[str, Any]:
    verdict = entry.verdict
    settings = now.settings_of(verdict.monitor)
    record = StoredMonitor(State(connection), verdict.monitor).recipe(verdict.recipe).record.get()
    state = now.status.monitors[verdict.monitor]
    has_curves = not isinstance(charts.curves_of(connection, now.config, entry), str)
    older, newer = history.neighbours(connection, verdict, now.history_end)
    if not has_curves:
        unteachable = "Without its curves, this cycle cannot be taught."
    else:
        unteachable = "" if record and record.versions else "Cycles can be taught once there is a baseline."
    return {
        "verdict": verdict,
        "chart": charts.stored_cycle(connection, now.config, entry),
        "has_curves": has_curves,
        "older": older,
        "newer": newer,
        "answer": answers.of_verdicts(connection, [verdict.id]).get(verdict.id),
        "conflicts": [conflict for conflict in state.first_conflicts if conflict.verdict == verdict.id],
        "question": next((each for each in state.questions if mark_in(each.id) == mark_in(verdict.id)), None),
        "fault_names": fault_names(connection, verdict.monitor),
        "why_not_good": unteachable or _why_not_good(verdict),
        "why_not_bad": unteachable or _why_not_bad(settings),
    }


def _why_not_good(verdict: CycleVerdict) -> str:
    if broke_a_limit(verdict):
        return "It broke a fixed limit, so it cannot be taught as good. Limits are set in the configuration."
    if fails_a_limit(verdict):
        return "A fixed limit could not be measured, so it cannot be taught as good."
    return ""


def _why_not_bad(settings: MonitorSettings) -> str:
    return 'With method = "paper", a monitor cannot be taught a fault.' if settings.method == "paper" else ""
