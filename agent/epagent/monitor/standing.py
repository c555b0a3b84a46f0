"""How a monitor stands, as the status shows it."""

from msgspec.structs import replace

from epagent.core.detector import lessons_of
from epagent.monitor.monitor import Monitor
from epagent.plugin.outputs import Condition, Learning, MonitorAccount, MonitorState


def describe(monitor: Monitor, outage: str, input_problem: str = "") -> MonitorState:
    """`outage` names a source of this monitor that is down, and `input_problem` one that is of no use."""
    record, alarm = monitor.record, monitor.alarm.active
    if alarm and (cause := record.alarm.raised_by):
        alarm = replace(alarm, fault=cause.fault)
    # Until a cycle names a known recipe, any baseline shows that the monitor can judge.
    recipe = monitor.recipes.get(record.recipe) or next(
        (r for r in monitor.recipes.values() if r.active_detector), None
    )
    book = monitor.assembler.book
    input_problem = input_problem or (book.streak.problem if book.streak else "")
    fault = (recipe.problem if recipe else monitor.recipes.hold_reason) or input_problem or record.unjudged
    fault = fault or record.damage
    silence = (
        f"no readings for over {monitor.settings.stale_after:g} s"
        if monitor.silent_for >= monitor.settings.stale_after
        else ""
    )
    learning = None
    if recipe is None or recipe.record.learning:
        learning = Learning(record.recipe, recipe.record.collected if recipe else 0, monitor.settings.learn)
    reasons: dict[Condition, str] = {
        "alarm": alarm.reason if alarm else "",
        "fault": fault,
        "stale": outage or silence,
        "learning": f"{learning.cycles} of {learning.needed} good cycles" if learning else "",
    }
    state: Condition = next((state for state, reason in reasons.items() if reason), "ok")
    warnings = [
        _of_recipe(name, warning)
        for name, each in monitor.recipes.items()
        for warning in (*(each.detector.report.warnings if each.detector else ()), each.record.failure)
        if warning
    ]
    if monitor.settings.limits:
        warnings += _doubts_about_limits(monitor)
    notices = [
        _of_recipe(name, notice)
        for name, each in monitor.recipes.items()
        if each.active_detector
        for notice in each.active_detector.notices
    ]
    return MonitorState(
        state=state,
        reason=reasons.get(state, ""),
        ready=bool(recipe and recipe.active_detector) and not fault and not outage,
        cycles=record.cycles,
        results=record.results.copy(),
        alarm=alarm,
        shelved_until=monitor.alarm.shelved_until,
        learning=None if fault and not recipe else learning,
        warnings=warnings,
        last=record.last,
        notices=notices,
        lessons=sum(
            len(lessons_of(each.detector).taught) for each in monitor.recipes.values() if each.detector
        ),
        account=MonitorAccount(
            book.received, book.in_cycles, book.between_cycles, monitor.assembler.pending, book.refused.copy()
        ),
    )


def _doubts_about_limits(monitor: Monitor) -> list[str]:
    """A misspelt recipe would leave its parts unchecked, and only the cycles can show that."""
    named = {name for limit in monitor.settings.limits for name in limit.recipes}
    latest = monitor.record.recipe
    unknown = ", ".join(map(repr, sorted(named - monitor.recipes.keys())))
    if not latest or latest in named or not unknown:
        return []
    return [
        f"no limit names recipe {latest!r}, and limits name {unknown}, not seen so far; check the spelling"
    ]


def _of_recipe(name: str, text: str) -> str:
    return f"recipe {name}: {text}" if name else text
