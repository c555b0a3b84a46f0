"""Finds in the history the cycles that a lesson is about, and those that it is tried on."""

from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from itertools import islice

from epagent.commands.alarm_cycles import cycles_of_alarm
from epagent.commands.context import CommandContext
from epagent.commands.request import Refused, listed
from epagent.core.detector import REMEMBERED
from epagent.monitor.monitor import Monitor
from epagent.monitor.recipe import Recipe
from epagent.monitor.verdicts import broke_a_limit, fails_a_limit
from epagent.plugin.outputs import CycleVerdict, Result
from epagent.store import history
from epagent.store.folder import connect
from epagent.store.records import MAX_NAMED, HistoryEntry, LessonKind, Recording, VerdictId


def named_cycles(
    order: CommandContext, monitor: Monitor, kind: LessonKind
) -> tuple[Recipe, list[tuple[CycleVerdict, Recording]]]:
    """They are of one recipe, and can all be taught."""
    if order.request.alarm:
        entries = _of_the_alarm(order, monitor)
    else:
        entries = [_with_curves(order, found) for found in by_name(order, monitor)]
    cycles = []
    for verdict, cycle in entries:
        if kind == "accept" and verdict.result != "alarm":
            raise Refused(f"cycle {verdict.cycle} was judged {verdict.result}; only an alarm can be accepted")
        if kind == "accept" and fails_a_limit(verdict):
            raise Refused(
                f"cycle {verdict.cycle} cannot be accepted; no lesson loosens a limit: {verdict.reason}"
            )
        if cycle is None:
            why = (
                verdict.reason
                if verdict.result == "invalid"
                else "they are no longer kept (agent.history_mb)"
            )
            raise Refused(f"cycle {verdict.cycle} has no curves to learn from: {why}")
        if not cycle.is_intact:
            raise Refused(f"the stored curves of cycle {verdict.cycle} are damaged; teach another cycle")
        if monitor.record.predates_design(verdict) or cycle.sensors != len(monitor.settings.sensors):
            raise Refused(f"cycle {verdict.cycle} was recorded under another design")
        cycles.append((verdict, cycle))
    return recipe_of(order, monitor, [verdict for verdict, _ in cycles]), cycles


def recipe_of(order: CommandContext, monitor: Monitor, verdicts: Collection[CycleVerdict]) -> Recipe:
    recipes = sorted({verdict.recipe for verdict in verdicts})
    if len(recipes) > 1:
        raise Refused(f"the cycles are of the recipes {', '.join(recipes)}; teach one recipe at a time")
    return order.recipe(monitor, name=recipes[0])


def recent_cycles(
    order: CommandContext,
    monitor: Monitor,
    recipe: Recipe,
    results: Collection[Result],
    most: int = REMEMBERED,
) -> Callable[[], Iterator[Recording]]:
    """What it returns reads the recipe's cycles up to now, oldest first, in any thread."""
    path, end, since = order.stored.folder.database, order.database.history.end, monitor.record.design_since
    positions: list[int] = []

    def is_wanted(verdict: CycleVerdict) -> bool:
        is_whole = verdict.result in results and not verdict.filled and not broke_a_limit(verdict)
        return is_whole and verdict.recipe == recipe.name and VerdictId.parse(verdict.id).number > since

    def read() -> Iterator[Recording]:
        with closing(connect(path, "ro")) as connection:
            if not positions:
                positions.extend(
                    history.latest_positions(connection, monitor.name, is_wanted, min(most, REMEMBERED), end)
                )
            for position in positions:
                cycle = history.recording_at(connection, position)
                if cycle and cycle.is_intact and cycle.sensors == len(recipe.design.sensors):
                    yield cycle

    return read


def by_name(order: CommandContext, monitor: Monitor) -> list[history.Found]:
    """The latest verdict for each name, or else the latest alarm. It reads no curves."""
    names = [str(name) for name in listed(order.request.cycle)]
    if order.request.cycle == [] or len(names) > MAX_NAMED:
        raise Refused(f"a list in `cycle` takes 1 to {MAX_NAMED} ids")
    recipe = order.request.recipe if monitor.settings.recipe else None
    own, found = history.Search(monitor.name, recipe=recipe or None, machines=False), {}
    for search in [own._replace(name=name) for name in names] or [own._replace(results=("alarm",))]:
        if not (latest := next(history.matching(order.database.connection, search), None)):
            missing = "alarm" if search.name is None else f"cycle {search.name!r}"
            raise Refused(
                f"the history of {monitor.name} has no {missing}"
                + (f" of recipe {recipe!r}" if recipe else "")
            )
        found[latest.position] = latest
    return list(found.values())


def _with_curves(order: CommandContext, found: history.Found) -> HistoryEntry:
    if not (entry := history.entry_at(order.database.connection, found.position)):
        raise Refused(f"the stored curves of cycle {found.verdict.cycle} are damaged; teach another cycle")
    return entry


def _of_the_alarm(order: CommandContext, monitor: Monitor) -> list[HistoryEntry]:
    request, span = order.request, monitor.record.alarm.latest
    if request.cycle is not None:
        raise Refused("name cycles or the alarm, not both")
    if span is None:
        raise Refused(f"{monitor.name} has raised no alarm")
    if isinstance(request.alarm, str) and not monitor.alarm.is_latest(request.alarm):
        latest = span.ids[0] if span.ids else span.raised_by
        raise Refused(f"the latest alarm of {monitor.name} is {latest}, not {request.alarm!r}")
    unwritten = order.database.history.unwritten_alarms(monitor.name)
    newest = list(
        islice(cycles_of_alarm(order.database.connection, unwritten, monitor.name, span), MAX_NAMED)
    )
    entries = [entry for entry in reversed(newest) if request.recipe in (None, entry.verdict.recipe)]
    if not entries:
        whose = f" of recipe {request.recipe!r}" if request.recipe else ""
        raise Refused(f"the history of {monitor.name} has no cycle{whose} from its latest alarm")
    return entries
