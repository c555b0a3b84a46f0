"""The commands about alarms. Each acts on one monitor, or on all."""

from collections.abc import Callable
from typing import Annotated

import msgspec

from epagent.command_table import MAX_SHELVE_SECONDS
from epagent.commands.context import CommandContext
from epagent.commands.replies import Refused
from epagent.commands.selection import named_verdicts
from epagent.monitor.monitor import Monitor
from epagent.store.records import VerdictId
from epagent.wording import time_span

ShelveSeconds = Annotated[float, msgspec.Meta(gt=0, le=MAX_SHELVE_SECONDS)]


def acknowledge(context: CommandContext) -> str:
    _refuse_another_alarm(context)

    def change(monitor: Monitor) -> bool:
        unjudged, monitor.record.unjudged = monitor.record.unjudged, ""
        damage, monitor.record.damage = monitor.record.damage, ""
        return monitor.alarm.acknowledge(context.origin) or bool(unjudged or damage)

    return _for_each(context, change, "acknowledged", "there is nothing to acknowledge")


def clear(context: CommandContext) -> str:
    _refuse_another_alarm(context)
    return _for_each(
        context, lambda m: m.alarm.clear(context.origin), "cleared", "there is no alarm to clear"
    )


def shelve(context: CommandContext, seconds: float) -> str:
    _refuse_another_alarm(context)  # as shelving ends the active alarm

    def change(monitor: Monitor) -> bool:
        monitor.alarm.shelve(seconds, f"shelved by {context.origin}")
        return True

    return _for_each(context, change, f"shelved for {time_span(seconds)}", "there is no monitor to shelve")


def unshelve(context: CommandContext) -> str:
    return _for_each(context, lambda m: m.alarm.unshelve(), "unshelved", "nothing is shelved")


def _for_each(context: CommandContext, change: Callable[[Monitor], bool], done: str, nothing: str) -> str:
    """Applies `change` to each monitor, and names those on which it had an effect."""
    names = [monitor.name for monitor in context.monitors() if change(monitor)]
    return f"{done}: {', '.join(names)}" if names else nothing


def _refuse_another_alarm(context: CommandContext) -> None:
    for monitor in context.monitors():
        if (active := monitor.alarm.active) and not _is_meant(context, monitor):
            raise Refused(
                "other_alarm",
                "{monitor} has another alarm now, so nothing was done: {reason}",
                monitor=monitor.name,
                alarm=active.id,
                reason=active.reason,
            )


def _is_meant(context: CommandContext, monitor: Monitor) -> bool:
    """Whether the active alarm is the one that the request names, by its id, its recipe or a cycle."""
    request, causes = context.request, monitor.alarm.causes
    if isinstance(request.alarm, str) and not monitor.alarm.is_latest(request.alarm):
        return False
    if request.recipe and monitor.settings.recipe and all(c.recipe != request.recipe for c in causes):
        return False
    if request.cycle in (None, ""):
        return True
    newest = max(VerdictId.parse(cause.id).number for cause in causes)
    named = [verdict.id for verdict in named_verdicts(context, monitor)]
    return any(monitor.alarm.is_latest(each) or VerdictId.parse(each).number > newest for each in named)
