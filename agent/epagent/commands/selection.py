"""Finds in the history the cycles that a request names, and the recent ones that a lesson is tried on."""

from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from itertools import islice

from epagent.commands.alarm_cycles import cycles_of_alarm
from epagent.commands.context import CommandContext, listed
from epagent.commands.replies import Refused
from epagent.core.detector import REMEMBERED
from epagent.monitor.monitor import Monitor
from epagent.monitor.recipe import Recipe
from epagent.monitor.verdicts import broke_a_limit, fails_a_limit
from epagent.plugin.outputs import CycleVerdict, Result
from epagent.store import history
from epagent.store.folder import connect
from epagent.store.records import MAX_NAMED, HistoryEntry, LessonKind, Recording, VerdictId

_RECENT = 5000  # verdicts; older ones say little about what a lesson would do now


def named_cycles(
    context: CommandContext, monitor: Monitor, kind: LessonKind
) -> tuple[Recipe, list[tuple[CycleVerdict, Recording]]]:
    """The cycles that the request names, and their recipe. Refuses unless all of them can be taught."""
    if context.request.alarm:
        entries = _cycles_of_latest_alarm(context, monitor)
    else:
        entries = [_with_curves(context, found) for found in named_verdicts(context, monitor)]
    cycles = []
    for verdict, cycle in entries:
        if kind == "accept" and verdict.result != "alarm":
            template = "cycle {cycle} was judged {result}; only a cycle that alarmed can be accepted"
            raise Refused("not_an_alarm", template, cycle=verdict.cycle, result=verdict.result)
        if kind == "accept" and fails_a_limit(verdict):
            template = "cycle {cycle} cannot be accepted, as it failed a fixed limit: {reason}"
            raise Refused("fixed_limit", template, cycle=verdict.cycle, reason=verdict.reason)
        if cycle is None:
            pruned = "they are no longer kept (agent.history_mb)"
            reason = verdict.reason if verdict.result == "invalid" else pruned
            template = "cycle {cycle} has no curves to learn from: {reason}"
            raise Refused("no_curves", template, cycle=verdict.cycle, reason=reason)
        if not cycle.is_intact:
            raise _damaged(verdict)
        if monitor.record.predates_design(verdict) or cycle.sensors != len(monitor.settings.sensors):
            template = "cycle {cycle} was recorded with other settings for the monitor's sensors or cycles"
            raise Refused("other_settings", template, cycle=verdict.cycle)
        cycles.append((verdict, cycle))
    return recipe_of(context, monitor, [verdict for verdict, _ in cycles]), cycles


def recipe_of(context: CommandContext, monitor: Monitor, verdicts: Collection[CycleVerdict]) -> Recipe:
    recipes = sorted({verdict.recipe for verdict in verdicts})
    if len(recipes) > 1:
        template = "the cycles belong to the recipes {recipes}; teach one recipe at a time"
        raise Refused("mixed_recipes", template, recipes=recipes)
    return context.recipe(monitor, name=recipes[0])


def recent_cycles(
    context: CommandContext,
    monitor: Monitor,
    recipe: Recipe,
    results: Collection[Result],
    most: int = REMEMBERED,
) -> Callable[[], Iterator[Recording]]:
    """Returns a function that reads the recipe's cycles up to now, oldest first. Any thread can call it."""
    path, end, since = (
        context.stored.folder.database,
        context.database.history.end,
        monitor.record.design_since,
    )
    positions: list[int] = []

    def is_wanted(verdict: CycleVerdict) -> bool:
        is_whole = verdict.result in results and not verdict.filled and not broke_a_limit(verdict)
        return is_whole and verdict.recipe == recipe.name and VerdictId.parse(verdict.id).number > since

    def read() -> Iterator[Recording]:
        with closing(connect(path, "ro")) as connection:
            if not positions:
                own = history.matching(connection, history.Search(monitor.name, machines=False), end)
                wanted = (found.position for found in islice(own, _RECENT) if is_wanted(found.verdict))
                positions.extend(reversed(list(islice(wanted, min(most, REMEMBERED)))))
            for position in positions:
                cycle = history.recording_at(connection, position)
                if cycle and cycle.is_intact and cycle.sensors == len(recipe.design.sensors):
                    yield cycle

    return read


def named_verdicts(context: CommandContext, monitor: Monitor) -> list[history.Found]:
    """The latest verdict for each id in the request, or else the latest that alarmed. It reads no curves."""
    names = [str(name) for name in listed(context.request.cycle)]
    if context.request.cycle == [] or len(names) > MAX_NAMED:
        raise Refused(
            "too_many" if names else "missing_field",
            "a list in `cycle` takes 1 to {most} ids",
            fields=["cycle"],
            most=MAX_NAMED,
        )
    recipe = context.request.recipe if monitor.settings.recipe else None
    own, found = history.Search(monitor.name, recipe=recipe or None, machines=False), {}
    for search in [own._replace(name=name) for name in names] or [own._replace(results=("alarm",))]:
        if not (latest := next(history.matching(context.database.connection, search), None)):
            missing = "alarm" if search.name is None else "cycle {cycle!r}"
            raise _not_in_history(missing, monitor, recipe, search.name)
        found[latest.position] = latest
    return list(found.values())


def _with_curves(context: CommandContext, found: history.Found) -> HistoryEntry:
    if not (entry := history.entry_at(context.database.connection, found.position)):
        raise _damaged(found.verdict)
    return entry


def _cycles_of_latest_alarm(context: CommandContext, monitor: Monitor) -> list[HistoryEntry]:
    request, span = context.request, monitor.record.alarm.latest
    if request.cycle is not None:
        raise Refused("wrong_field", "name cycles or the alarm, not both", fields=["cycle", "alarm"])
    if span is None:
        raise Refused("no_alarm", "{monitor} has raised no alarm", monitor=monitor.name)
    if isinstance(request.alarm, str) and not monitor.alarm.is_latest(request.alarm):
        latest = span.ids[0] if span.ids else span.raised_by
        template = "the latest alarm of {monitor} is {alarm}, not {named!r}"
        raise Refused("other_alarm", template, monitor=monitor.name, alarm=latest, named=request.alarm)
    unwritten = context.database.history.unwritten_alarms(monitor.name)
    newest = list(
        islice(cycles_of_alarm(context.database.connection, unwritten, monitor.name, span), MAX_NAMED)
    )
    entries = [entry for entry in reversed(newest) if request.recipe in (None, entry.verdict.recipe)]
    if not entries:
        raise _not_in_history("cycle from the latest alarm", monitor, request.recipe)
    return entries


def _not_in_history(what: str, monitor: Monitor, recipe: str | None, cycle: str | None = None) -> Refused:
    code = "no_alarm" if cycle is None else "unknown_cycle"
    return Refused(
        code, "the history of {title} has no " + what, monitor=monitor.name, recipe=recipe, cycle=cycle
    )


def _damaged(verdict: CycleVerdict) -> Refused:
    template = "the stored curves of cycle {cycle} are damaged; teach another cycle"
    return Refused("damaged", template, cycle=verdict.cycle)
