"""The commands about alarms. Each takes one monitor, or all."""

from collections.abc import Callable

from epagent.commands.order import Order
from epagent.commands.request import Refused
from epagent.monitor.monitor import Monitor


def acknowledge(order: Order) -> str:
    if isinstance(seen := order.request.alarm, str):
        for monitor in order.monitors():
            if (active := monitor.alarm.active) and not monitor.alarm.is_latest(seen):
                raise Refused(
                    f"{monitor.name} has another alarm now, which is not acknowledged: {active.reason}"
                )

    def change(monitor: Monitor) -> bool:
        unjudged, monitor.record.unjudged = monitor.record.unjudged, ""
        damage, monitor.record.damage = monitor.record.damage, ""
        return monitor.alarm.acknowledge(order.origin) or bool(unjudged or damage)

    return _for_each(order, change, "acknowledged", "there is nothing to acknowledge")


def clear(order: Order) -> str:
    return _for_each(order, lambda m: m.alarm.clear(order.origin), "cleared", "there is no alarm to clear")


def shelve(order: Order) -> str:
    seconds = order.request.seconds
    if seconds is None:
        raise Refused("shelve needs `seconds`")

    def change(monitor: Monitor) -> bool:
        monitor.alarm.shelve(seconds, f"shelved by {order.origin}")
        return True

    return _for_each(order, change, f"shelved for {seconds:g} s", "there is no monitor to shelve")


def unshelve(order: Order) -> str:
    return _for_each(order, lambda m: m.alarm.unshelve(), "unshelved", "nothing is shelved")


def _for_each(order: Order, change: Callable[[Monitor], bool], done: str, nothing: str) -> str:
    names = [monitor.name for monitor in order.monitors() if change(monitor)]
    return f"{done}: {', '.join(names)}" if names else nothing
