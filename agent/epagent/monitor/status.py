"""Describes a monitor's state, with every reason for it, as the status shows it."""

from collections.abc import Sequence

from epagent.monitor.monitor import Monitor
from epagent.monitor.recipe import Recipe
from epagent.plugin.outputs import Condition, Learning, MonitorAccount, MonitorState, StateReason
from epagent.store.records import RecipeRecord
from epagent.wording import counted, time_span

_CONFLICTS_LISTED = 5
_SKIPPED = {
    "answered_bad": "answered as bad",
    "taught_fault": "like a taught fault",
    "limit": "outside a fixed limit",
}


def describe(
    monitor: Monitor, outages: Sequence[str] = (), input_problems: Sequence[str] = ()
) -> MonitorState:
    """`outages` say which of its sources are down, and `input_problems` which give nothing usable."""
    record, counts = monitor.record, monitor.assembler.counts
    # Until a cycle names a known recipe, any baseline shows that the monitor can judge.
    recipe = monitor.recipes.get(record.recipe) or next(
        (r for r in monitor.recipes.values() if r.active_detector), None
    )
    no_baseline = (recipe.problem or _doubt_of(recipe)) if recipe else monitor.recipes.hold_reason
    faults = [no_baseline, *input_problems, counts.streak.problem if counts.streak else ""]
    if not (no_baseline and no_baseline in record.unjudged):  # which would say the same again
        faults.append(record.unjudged)
    faults = [fault for fault in (*faults, record.damage) if fault]
    stale_after = monitor.settings.stale_after
    silence = [f"no readings for over {time_span(stale_after)}"] if monitor.silent_for >= stale_after else []
    learning = None
    if recipe.record.learning if recipe else not faults:
        progress = recipe.record if recipe else RecipeRecord()
        learning = Learning(
            record.recipe, progress.collected, monitor.settings.learn, progress.skipped.copy()
        )
    worst_first: dict[Condition, Sequence[str]] = {
        "alarm": [cause.reason for cause in monitor.alarm.causes],
        "fault": faults,
        "stale": [*outages, *silence],
        "learning": [_progress(learning)] if learning else [],
    }
    reasons = [
        StateReason(state, text) for state, texts in worst_first.items() for text in dict.fromkeys(texts)
    ]
    warnings = [
        _of_recipe(name, warning)
        for name, each in monitor.recipes.items()
        for warning in _warnings_of(each, is_running=each is recipe)
        if warning
    ]
    if monitor.settings.limits:
        warnings += _warn_of_recipes_without_limits(monitor)
    conflicts = [conflict for each in monitor.recipes.values() for conflict in each.conflicts]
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
        ready=bool(recipe and recipe.active_detector and not recipe.doubt) and not faults and not outages,
        cycles=record.cycles,
        results=record.results.copy(),
        alarm=monitor.alarm.active,
        shelved_until=monitor.alarm.shelved_until,
        learning=learning,
        warnings=warnings,
        last=record.last,
        notices=notices,
        lessons=sum(each.lessons.count for each in monitor.recipes.values()),
        questions=[question for each in monitor.recipes.values() for question in each.questions],
        doubt=recipe.doubt if recipe else "",
        conflicts=len(conflicts),
        first_conflicts=conflicts[:_CONFLICTS_LISTED],
        answers=record.answers,
        account=MonitorAccount(
            counts.received,
            counts.in_cycles,
            counts.between_cycles,
            monitor.assembler.pending,
            counts.refused.copy(),
            counts.made_up_ids,
        ),
    )


def _doubt_of(recipe: Recipe) -> str:
    """A relearn is the way out of a doubt, so its progress is shown in place of it."""
    return "" if recipe.record.learning else recipe.doubt


def _progress(learning: Learning) -> str:
    skipped = ", ".join(
        f"{count} {_SKIPPED.get(reason, reason)}" for reason, count in learning.skipped.items()
    )
    return f"{learning.cycles} of {learning.needed} good cycles" + (f"; skipped {skipped}" if skipped else "")


def _warnings_of(recipe: Recipe, *, is_running: bool) -> list[str]:
    """The doubt of the recipe that is running is the monitor's state, and no mere warning."""
    warnings = recipe.lessons.warnings.copy()
    if recipe.conflicts:
        count = counted(len(recipe.conflicts), "answered cycle")
        warnings.append(f"{count} would get the other verdict. {recipe.conflicts[0].reason}")
    return [*warnings, "" if is_running else recipe.doubt, recipe.record.failure]


def _warn_of_recipes_without_limits(monitor: Monitor) -> list[str]:
    """A recipe that is new or misspelt leaves its parts unchecked, and only the cycles can show that."""
    limits, latest = monitor.settings.limits, monitor.record.recipe
    named = {name for limit in limits for name in limit.recipes}
    if not latest or not named or latest in named:
        return []
    if unknown := ", ".join(map(repr, sorted(named - monitor.recipes.keys()))):
        return [
            f"recipe {latest!r} has no limits of its own, and there are limits for {unknown}, "
            "which no cycle has had so far; check the spelling"
        ]
    if monitor.recipes.keys() - {latest} <= named:
        return [f"recipe {latest!r} has no limits of its own, though all other recipes have; add them"]
    return []


def _of_recipe(name: str, text: str) -> str:
    return f"recipe {name}: {text}" if name else text
