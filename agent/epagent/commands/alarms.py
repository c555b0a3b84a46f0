"""The commands about alarms. Each takes one monitor, or all."""

from collections.abc import Callable

from epagent.commands.context import CommandContext
from epagent.commands.request import Refused
from epagent.commands.selection import by_name
from epagent.monitor.monitor import Monitor
from epagent.store.records import VerdictId


def acknowledge(order: CommandContext) -> str:
    _refuse_another_alarm(order)

    def change(monitor: Monitor) -> bool:
        unjudged, monitor.record.unjudged = monitor.record.unjudged, ""
        damage, monitor.record.damage = monitor.record.damage, ""
        return monitor.alarm.acknowledge(order.origin) or bool(unjudged or damage)

    return _for_each(order, change, "acknowledged", "there is nothing to acknowledge")


def clear(order: CommandContext) -> str:
    _refuse_another_alarm(order)
    return _for_each(order, lambda m: m.alarm.clear(order.origin), "cleared", "there is no alarm to clear")


def shelve(order: CommandContext) -> str:
    seconds = order.request.seconds
    if seconds is None:
        raise Refused("shelve needs `seconds`")
    _refuse_another_alarm(order)  # as shelving ends it

    def change(monitor: Monitor) -> bool:
        monitor.alarm.shelve(seconds, f"shelved by {order.origin}")
        return True

    return _for_each(order, change, f"shelved for {seconds:g} s", "there is no monitor to shelve")


def unshelve(order: CommandContext) -> str:
    return _for_each(order, lambda m: m.alarm.unshelve(), "unshelved", "nothing is shelved")


def _for_each(order: CommandContext, change: Callable[[Monitor], bool], done: str, nothing: str) -> str:
    names = [monitor.name for monitor in order.monitors() if change(monitor)]
    return f"{done}: {', '.join(names)}" if names else nothing


def _refuse_another_alarm(order: CommandContext) -> None:
    for monitor in order.monitors():
        if (active := monitor.alarm.active) and not _is_meant(order, monitor):
            raise Refused(f"{monitor.name} has another alarm now, so nothing was done: {active.reason}")


def _is_meant(order: CommandContext, monitor: Monitor) -> bool:
    """Whether the active alarm is the one that the request names, by its id, its recipe or a cycle."""
    request, causes = order.request, monitor.alarm.causes
    if isinstance(request.alarm, str) and not monitor.alarm.is_latest(request.alarm):
        return False
    if request.recipe and monitor.settings.recipe and all(c.recipe != request.recipe for c in causes):
        return False
    if request.cycle in (None, ""):
        return True
    newest = max(VerdictId.parse(cause.id).number for cause in causes)
    named = (found.verdict.id for found in by_name(order, monitor))
    return any(monitor.alarm.is_latest(each) or VerdictId.parse(each).number > newest for each in named)
