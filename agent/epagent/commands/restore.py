"""Decides what a restore takes from a backup, and puts that in force between two cycles.

A recipe gets the backup's baseline if there is one that can judge, and otherwise stays as it is. Learning
that was under way in the backup goes on only on a gateway that is empty, and only for a first baseline.
Source positions, open cycles and the outbox always stay, as going back on them would repeat cycles.
Such a recipe gets the backup's lessons too. Later answers stay on record with their verdicts, as withdrawn.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from urllib.parse import unquote

from epagent.commands.baselines import lost_faults
from epagent.commands.context import CommandContext
from epagent.commands.replies import Refused, Reply, title
from epagent.monitor.pipeline import Pipeline
from epagent.monitor.recipe import Recipe, Versions
from epagent.store import history, records
from epagent.store.disk_space import in_use
from epagent.store.history import answers
from epagent.store.history.rows import one_transaction
from epagent.store.keyvalue import State
from epagent.store.records import (
    Answer,
    MonitorRecord,
    RecipeRecord,
    StoredMonitor,
    StoredRecipe,
    count_answers,
)
from epagent.store.restoring import Draft, explain

Name = tuple[str, str]  # of a monitor and of its recipe

_MOST_LISTED = 20


def restore(context: CommandContext) -> Reply:
    """Completes the draft that `epagent restore` has built in the state folder."""
    folder = context.stored.folder
    with suppress(FileNotFoundError), in_use(folder.restoring):
        if Draft.is_ready(folder):
            return _put_in_force(context)
    raise Refused("not_allowed", "use `epagent restore FILE` on the gateway", command="restore")


def _put_in_force(context: CommandContext) -> Reply:
    folder, pipeline = context.stored.folder, context.pipeline
    for monitor in pipeline.monitors.values():
        monitor.cancel_command("a backup was restored")
    before = _loaded_recipes(pipeline)
    lessons_before = {name: _lessons(context, name) for name in before}
    try:
        context.stored.commit()
        with closing(Draft(folder)) as draft:
            draft.follow()
            taken, warnings = _choose(draft, before)
            _take(draft, taken)
            stripped_bytes = draft.stripped_bytes()
            draft.finish()
        context.database.replace_with(draft.path, stripped_bytes)
    except (sqlite3.Error, OSError) as error:
        if not Draft.is_ready(folder):
            # The monitors no longer match the database, so only a restart from the disk is safe.
            raise sqlite3.OperationalError(f"the restored state could not be opened: {error}") from error
        raise Refused("failed", "nothing was restored: {problem}", problem=explain(folder, error)) from None
    pipeline.configure(context.config, everything=True)
    warnings += _warnings_after(pipeline, before, taken)
    for name in lessons_before.keys() & taken.keys():
        if lost := lost_faults(lessons_before[name], _lessons(context, name)):
            warnings.append(f"{title(*name)} lacks {lost} that it had before.")
    message = f"The backup is restored. The state from before is kept as {folder.before_restore}"
    return {"message": message, "warnings": warnings}


def learning_in(connection: sqlite3.Connection) -> list[str]:
    """Warns of each recipe that is learning in a state that was restored as a whole."""
    return [_goes_on_learning(name, each) for name, each in _records(State(connection)) if each.learning]


def _choose(draft: Draft, loaded: dict[Name, Recipe]) -> tuple[dict[Name, RecipeRecord], list[str]]:
    """The recipes to take from the backup, and warnings about those that stay as they are."""
    present = dict(_records(draft.state))
    has_judged = any(_monitor_record(draft.state, name).cycles for name in StoredMonitor.names(draft.state))
    is_empty = not (present or has_judged or records.holds(draft.state).names())
    taken, warnings = {}, []
    for name, record in _records(draft.backup):
        own = loaded.get(name)
        if not record.versions:
            if is_empty:
                taken[name] = record
        elif (
            own
            and _is_worth_keeping(own)
            and (problem := _why_unusable(_stored(draft.backup, name), record, own))
        ):
            warnings.append(f"{title(*name)} keeps its present baseline, as the backup's {problem}.")
            del present[name]
        else:
            taken[name] = record
            if record.learning and not (own and own.record.learning and own.record.versions):
                warnings.append(f"{title(*name)} was relearning in the backup. It is not relearning now.")
    if kept := [title(*name) for name, record in present.items() if record.versions and name not in taken]:
        warnings.append(f"The backup has no baseline for {_listed(kept)}. Each keeps its present one.")
    return taken, warnings


def _is_worth_keeping(recipe: Recipe) -> bool:
    """Whether the recipe can judge, or is being relearned after a change of the settings."""
    return bool(recipe.detector or (recipe.record.versions and recipe.record.learning))


def _why_unusable(stored: StoredRecipe, record: RecipeRecord, present: Recipe) -> str:
    """Why the backup's baseline could not judge. Empty if it can."""
    learned, lost = Versions(stored, record).read(record.versions[-1])
    if not learned or lost or record.rebuilt:
        return "is damaged"
    difference = learned.baseline.design.difference(present.design)
    return difference and f"was learned with {difference}"


def _take(draft: Draft, taken: dict[Name, RecipeRecord]) -> None:
    state = draft.state
    # If the backup had learning on hold, it stays on hold for monitors that have learned nothing since.
    learned = {monitor.partition(":")[0] for (monitor, _), _ in _records(state)}
    for group, reason in records.holds(draft.backup).items().items():
        if group not in learned:
            records.holds(state).put(group, reason)
    _take_recipes_and_answers(draft, taken)
    for (monitor, name), record in taken.items():
        group, _, machine = monitor.partition(":")
        if machine:
            records.machines(state, group).put(unquote(machine), b"")
        StoredMonitor(state, monitor).recipe_names.put(name, b"")
        if record.versions and record.learning:
            stored = _stored(state, (monitor, name))
            stored.collected.clear()
            record.learning, record.paused, record.collected = None, False, 0
            stored.record.put(record)
    restored = {monitor for monitor, _ in taken}
    for monitor in StoredMonitor.names(draft.backup):
        joined = _joined_record(draft, monitor)
        if monitor in restored:
            joined.unjudged = joined.damage = ""
        StoredMonitor(state, monitor).record.put(joined)


def _take_recipes_and_answers(draft: Draft, taken: dict[Name, RecipeRecord]) -> None:
    state = draft.state
    present = dict(_records(state))
    draft.take_recipes(taken)
    with one_transaction(draft.connection):
        renumbered = answers.merge(draft.connection, taken)
    for name in {*taken, *renumbered} & present.keys():
        record = taken.get(name, present[name])
        highest = answers.AnswerReader(draft.connection, name[0]).highest_lesson(name[1])
        record.lessons_given = max(record.lessons_given, present[name].lessons_given, highest)
        record.answers_revision += name in renumbered  # the monitor then derives the lessons again
        _stored(state, name).record.put(record)


def _joined_record(draft: Draft, monitor: str) -> MonitorRecord:
    """The present record, with whatever the backup knows of later cycles or alarms."""
    record, other = _monitor_record(draft.state, monitor), _monitor_record(draft.backup, monitor)
    own = history.Search(monitor, machines=False)

    def place(verdict_id: str | None) -> int:
        """A verdict's position in the joined history: 0 if it has been pruned, and -1 for no verdict."""
        if verdict_id is None:
            return -1
        found = history.matching(draft.connection, own._replace(name=verdict_id))
        return next((each.position for each in found), 0)

    def is_later(backups: str | None, presents: str | None) -> bool:
        return backups != presents and place(backups) > place(presents)

    alarm, highest = record.alarm, draft.highest_number(monitor)
    if not alarm.raised_by and alarm.shelved_until is None:  # or it would end without an event
        spans = (each.latest.last if each.latest else None for each in (other.alarm, alarm))
        if other.cycles > record.cycles and other.cycles >= highest and not alarm.latest:
            record.alarm = other.alarm
        elif is_later(*spans):
            alarm.latest = other.alarm.latest
    if is_later(*(each.last.id if each.last else None for each in (other, record))):
        record.last, record.recipe = other.last, other.recipe
    if other.cycles > record.cycles:
        record.results = other.results
    record.design = record.design or other.design
    since = other.design_since if other.design == record.design else other.cycles
    record.design_since = max(record.design_since, since)
    record.cycles = max(record.cycles, other.cycles, highest)  # so that no verdict's id is given again
    record.answers_given = max(record.answers_given, other.answers_given)
    if record.answers_given:
        record.answers = count_answers(record.answers, answers.counted_by_merge(draft.connection, monitor))
    return record


def _warnings_after(
    pipeline: Pipeline, before: dict[Name, Recipe], taken: dict[Name, RecipeRecord]
) -> Iterator[str]:
    for name, recipe in _loaded_recipes(pipeline).items():
        if recipe.problem:
            yield f"{title(*name)}: {recipe.problem}"
        if name in taken and recipe.record.learning:
            yield _goes_on_learning(name, recipe.record)
        if name in taken and (old := before.get(name)) and old.record.learning and old.record.versions:
            yield f"The relearn of {title(*name)} is cancelled, so that the restored baseline stays."
    held = {monitor.group for monitor in pipeline.monitors.values() if monitor.recipes.hold_reason}
    for group, settings in pipeline.config.monitors.items():
        if group in held and (settings.recipe or settings.machine):
            yield f"As its state was damaged, {group} learns no new recipe or machine until you relearn it."


def _goes_on_learning(name: Name, record: RecipeRecord) -> str:
    way_out = "; `relearn --cancel` keeps its baseline" if record.versions else ""
    return (
        f"{title(*name)} goes on learning, as it did in the backup, so its next cycles must be good{way_out}."
    )


def _lessons(context: CommandContext, name: Name) -> list[Answer]:
    return answers.AnswerReader(
        context.database.connection, name[0], context.database.history.answers
    ).lessons(name[1])


def _loaded_recipes(pipeline: Pipeline) -> dict[Name, Recipe]:
    monitors = pipeline.monitors.values()
    return {(monitor.name, name): recipe for monitor in monitors for name, recipe in monitor.recipes.items()}


def _records(state: State) -> Iterator[tuple[Name, RecipeRecord]]:
    """The records of all stored recipes, including those of monitors that are not configured now."""
    for owner in state.owners("recipe/"):
        _, monitor, recipe = owner.split("/", 2)
        if record := _stored(state, (monitor, recipe)).record.get():
            yield (monitor, recipe), record


def _stored(state: State, name: Name) -> StoredRecipe:
    return StoredMonitor(state, name[0]).recipe(name[1])


def _monitor_record(state: State, monitor: str) -> MonitorRecord:
    return StoredMonitor(state, monitor).record.get() or MonitorRecord()


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
