"""Describes a monitor's state, with every reason for it, as the status shows it."""

from collections.abc import Sequence

from epagent.core.detector import lessons_of
from epagent.monitor.monitor import Monitor
from epagent.plugin.outputs import Condition, Learning, MonitorAccount, MonitorState, StateReason
from epagent.wording import time_span


def describe(
    monitor: Monitor, outages: Sequence[str] = (), input_problems: Sequence[str] = ()
) -> MonitorState:
    """`outages` say which of its sources are down, and `input_problems` which give nothing usable."""
    record, book = monitor.record, monitor.assembler.counts
    # Until a cycle names a known recipe, any baseline shows that the monitor can judge.
    recipe = monitor.recipes.get(record.recipe) or next(
        (r for r in monitor.recipes.values() if r.active_detector), None
    )
    no_baseline = recipe.problem if recipe else monitor.recipes.hold_reason
    faults = [no_baseline, *input_problems, book.streak.problem if book.streak else ""]
    if not (no_baseline and no_baseline in record.unjudged):  # which would say the same again
        faults.append(record.unjudged)
    faults = [fault for fault in (*faults, record.damage) if fault]
    stale_after = monitor.settings.stale_after
    silence = [f"no readings for over {time_span(stale_after)}"] if monitor.silent_for >= stale_after else []
    learning = None
    if recipe.record.learning if recipe else not faults:
        learning = Learning(record.recipe, recipe.record.collected if recipe else 0, monitor.settings.learn)
    worst_first: dict[Condition, Sequence[str]] = {
        "alarm": [cause.reason for cause in monitor.alarm.causes],
        "fault": faults,
        "stale": [*outages, *silence],
        "learning": [f"{learning.cycles} of {learning.needed} good cycles"] if learning else [],
    }
    reasons = [
        StateReason(state, text) for state, texts in worst_first.items() for text in dict.fromkeys(texts)
    ]
    warnings = [
        _of_recipe(name, warning)
        for name, each in monitor.recipes.items()
        for warning in (*(each.detector.report.warnings if each.detector else ()), each.record.failure)
        if warning
    ]
    if monitor.settings.limits:
        warnings += _warn_of_misspelt_recipes(monitor)
    notices = [
        _of_recipe(name, notice)
        for name, each in monitor.recipes.items()
        if each.active_detector
        for notice in each.active_detector.notices
    ]
    return MonitorState(
        state=reasons[0].state if reasons else "ok",
        reason=reasons[0].reason if reasons else "",
        reasons=reasons,
        ready=bool(recipe and recipe.active_detector) and not faults and not outages,
        cycles=record.cycles,
        results=record.results.copy(),
        alarm=monitor.alarm.active,
        shelved_until=monitor.alarm.shelved_until,
        learning=learning,
        warnings=warnings,
        last=record.last,
        notices=notices,
        lessons=sum(
            len(lessons_of(each.detector).taught) for each in monitor.recipes.values() if each.detector
        ),
        account=MonitorAccount(
            book.received,
            book.in_cycles,
            book.between_cycles,
            monitor.assembler.pending,
            book.refused.copy(),
            book.made_up_ids,
        ),
    )


def _warn_of_misspelt_recipes(monitor: Monitor) -> list[str]:
    """A misspelt recipe would leave its parts unchecked, and only the cycles can show that."""
    named = {name for limit in monitor.settings.limits for name in limit.recipes}
    latest = monitor.record.recipe
    unknown = ", ".join(map(repr, sorted(named - monitor.recipes.keys())))
    if not latest or latest in named or not unknown:
        return []
    return [
        f"recipe {latest!r} has no limits of its own, and there are limits for {unknown}, "
        "which no cycle has had so far; check the spelling"
    ]


def _of_recipe(name: str, text: str) -> str:
    return f"recipe {name}: {text}" if name else text
