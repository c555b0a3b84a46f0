"""Finds the cycles that a request names, in the history or in a baseline."""

from collections.abc import Iterator
from itertools import islice

from epagent.commands.alarm_cycles import cycles_of_alarm
from epagent.commands.context import CommandContext, listed
from epagent.commands.replies import Refused
from epagent.monitor.monitor import Monitor
from epagent.monitor.verdicts import fails_a_limit
from epagent.plugin.outputs import CycleVerdict
from epagent.store import history
from epagent.store.records import MAX_NAMED, AnswerKind, HistoryEntry, Recording, id_without_verdict, mark_in


def named_cycles(context: CommandContext, monitor: Monitor, kind: AnswerKind) -> list[CycleVerdict]:
    """The verdicts on the cycles that the request names. Refuses unless all can get this answer.

    A request for the latest cycle or alarm is changed to name it, as it may have to wait its turn.
    """
    request, baselines = context.request, _BaselineCycles(context, monitor)
    if request.alarm:
        entries = _cycles_of_latest_alarm(context, monitor)
    elif request.cycle is None:
        entries = [_with_curves(context, _latest_alarmed(context, monitor))]
        request.cycle = entries[0].verdict.id
    else:
        found = (_entry_named(context, monitor, name, baselines) for name in _names(context))
        entries = list({entry.verdict.id: entry for entry in found}.values())
    if len(recipes := sorted({verdict.recipe for verdict, _ in entries})) > 1 and not request.alarm:
        template = "the cycles belong to the recipes {recipes}; teach one recipe at a time"
        raise Refused("mixed_recipes", template, recipes=recipes)
    for verdict, cycle in entries if kind != "dismiss" else ():
        if kind == "accept" and fails_a_limit(verdict):
            template = "cycle {cycle} cannot be accepted, as it failed a fixed limit: {reason}"
            raise Refused("fixed_limit", template, cycle=verdict.cycle, reason=verdict.reason)
        if (problem := _why_not_teachable(monitor, verdict, cycle)) and not baselines.has(verdict):
            raise problem
    return [verdict for verdict, _ in entries]


def _why_not_teachable(monitor: Monitor, verdict: CycleVerdict, cycle: Recording | None) -> Refused | None:
    if cycle is None:
        reason = (
            verdict.reason if verdict.result == "invalid" else "they are no longer kept (agent.history_mb)"
        )
        template = "cycle {cycle} has no curves to learn from: {reason}"
        return Refused("no_curves", template, cycle=verdict.cycle, reason=reason)
    if not cycle.is_intact:
        return _damaged(verdict)
    if monitor.record.predates_design(verdict) or cycle.sensors != len(monitor.settings.sensors):
        template = "cycle {cycle} was recorded with other settings for the monitor's sensors or cycles"
        return Refused("other_settings", template, cycle=verdict.cycle)
    return None


class _BaselineCycles:
    """The cycles of the baselines in force, each with a made-up verdict. They are read when first needed."""

    def __init__(self, context: CommandContext, monitor: Monitor) -> None:
        self._monitor, self._recipe = monitor, _recipe_in(context, monitor)
        self._read: dict[str, list[CycleVerdict]] = {}

    def named(self, name: str) -> CycleVerdict | None:
        """A baseline is large, so it looks only in those that ask about this cycle, and in the likeliest."""
        recipes = (each for each in self._monitor.recipes.values() if self._recipe in (None, each.name))
        asking = [each.name for each in recipes if any(name in (q.id, q.cycle) for q in each.questions)]
        cycles = (
            each
            for recipe in (*asking, self._recipe or self._monitor.record.recipe)
            for each in self._of(recipe)
        )
        return next((each for each in cycles if name in (each.id, each.cycle)), None)

    def has(self, verdict: CycleVerdict) -> bool:
        return any(_is_same_cycle(each, verdict) for each in self._of(verdict.recipe))

    def _of(self, name: str) -> list[CycleVerdict]:
        if name not in self._read:
            recipe, monitor = self._monitor.recipes.get(name), self._monitor.name
            baseline = recipe.baseline() if recipe and recipe.detector else None
            self._read[name] = [
                CycleVerdict(
                    id_without_verdict(monitor, cycle), monitor, cycle.id, "", "learning", None, "", name
                )
                for cycle in (baseline.cycles if baseline else ())
            ]
        return self._read[name]


def _is_same_cycle(one: CycleVerdict, other: CycleVerdict) -> bool:
    return one.cycle == other.cycle and mark_in(one.id) == mark_in(other.id)


def _entry_named(
    context: CommandContext, monitor: Monitor, name: str, baselines: _BaselineCycles
) -> HistoryEntry:
    """A verdict in the history comes first. A cycle of a baseline is given its own verdict, if it has one."""
    if found := next(_verdicts(context, monitor, name), None):
        for question in (each for recipe in monitor.recipes.values() for each in recipe.questions):
            if question.cycle == name and mark_in(question.id) != mark_in(found.verdict.id):
                context.warnings.append(
                    f"This is the latest cycle {name}. The one that was set aside has the id {question.id}."
                )
        return _with_curves(context, found)
    if not (learned := baselines.named(name)):
        raise _not_in_history("cycle {cycle!r}", monitor, _recipe_in(context, monitor), name)
    own = (found.verdict for found in _verdicts(context, monitor, learned.cycle))
    return HistoryEntry(
        next((v for v in own if v.recipe == learned.recipe and _is_same_cycle(v, learned)), learned), None
    )


def named_verdicts(context: CommandContext, monitor: Monitor) -> Iterator[CycleVerdict]:
    """The latest verdict for each id in the request. It reads no curves."""
    for name in _names(context):
        if not (found := next(_verdicts(context, monitor, name), None)):
            raise _not_in_history("cycle {cycle!r}", monitor, _recipe_in(context, monitor), name)
        yield found.verdict


def _names(context: CommandContext) -> list[str]:
    names = [str(name) for name in listed(context.request.cycle)]
    if not 0 < len(names) <= MAX_NAMED:
        code = "too_many" if names else "missing_field"
        raise Refused(code, "a list in `cycle` takes 1 to {most} ids", fields=["cycle"], most=MAX_NAMED)
    return names


def _recipe_in(context: CommandContext, monitor: Monitor) -> str | None:
    return (context.request.recipe if monitor.settings.recipe else None) or None


def _verdicts(context: CommandContext, monitor: Monitor, name: str) -> Iterator[history.Found]:
    search = history.Search(monitor.name, name, recipe=_recipe_in(context, monitor), machines=False)
    return history.matching(context.database.connection, search)


def _latest_alarmed(context: CommandContext, monitor: Monitor) -> history.Found:
    recipe = _recipe_in(context, monitor)
    search = history.Search(monitor.name, results=("alarm",), recipe=recipe, machines=False)
    if found := next(history.matching(context.database.connection, search), None):
        return found
    raise _not_in_history("alarm", monitor, recipe)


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
    latest = span.ids[0] if span.ids else span.raised_by
    if isinstance(request.alarm, str) and not monitor.alarm.is_latest(request.alarm):
        template = "the latest alarm of {monitor} is {alarm}, not {named!r}"
        raise Refused("other_alarm", template, monitor=monitor.name, alarm=latest, named=request.alarm)
    request.alarm = latest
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
