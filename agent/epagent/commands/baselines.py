"""The commands that replace, copy or delete a recipe's baseline."""

from concurrent.futures import Future

from epagent.commands.answers import undo_lessons
from epagent.commands.context import CommandContext, about, no_baseline, title
from epagent.commands.replies import Refused, Reply, refusal
from epagent.commands.selection import recent_cycles
from epagent.monitor.baseline import Learned
from epagent.monitor.monitor import Monitor
from epagent.monitor.recipe import Recipe
from epagent.store import records
from epagent.store.exported import Exported
from epagent.store.records import Design, LessonNote
from epagent.wording import counted

_PASSED_BYTES = 2**23  # of recent cycles in an export
_OTHER_WAYS = "restore a backup, import a baseline, or relearn"


def relearn(context: CommandContext, pause: bool, cancel: bool) -> str:
    request, holds = context.request, records.holds(context.database.state)
    group = request.monitor or next(iter(context.config.monitors))
    settings = context.config.monitors.get(group)
    if settings and (request.monitor or len(context.config.monitors) == 1):
        many = settings.machine or (settings.recipe and not request.recipe)
        if holds.get(group) and not cancel:  # learning has been on hold since the state was damaged
            holds.put(group, None)
            if many:
                for monitor in context.monitors():
                    _relearn_what_was_lost(monitor)
                return f"{group} learns each missing baseline from its next {settings.learn} cycles."
    monitor = context.monitor()
    recipe = context.recipe(monitor, create=not cancel)
    if cancel:
        if not (recipe.record.learning and recipe.record.versions):
            raise Refused("not_relearning", "{title} is not relearning", **about(monitor, recipe))
        recipe.stop_learning()
        return f"Stopped relearning. {title(monitor, recipe)} keeps its baseline."
    recipe.start_learning(paused=pause)
    monitor.record.unjudged = monitor.record.damage = ""
    meanwhile = " Until then, the present baseline is used." if recipe.active_detector else ""
    return f"{title(monitor, recipe)} learns from the next {monitor.settings.learn} cycles.{meanwhile}"


def _relearn_what_was_lost(monitor: Monitor) -> None:
    for name, recipe in monitor.recipes.items():
        if recipe.problem and (recipe.damage or not recipe.record.versions):
            monitor.recipes.edit(name)
            recipe.start_learning()
            monitor.record.unjudged = monitor.record.damage = ""


def roll_back(context: CommandContext, whole: bool) -> Reply | Future[Reply]:
    """Undoes the latest command that changed how the recipe judges."""
    monitor = context.monitor()
    recipe = context.recipe(monitor)
    learned = recipe.learned()
    if recipe.damage:
        return _roll_back_damage(monitor, recipe)
    if learned and recipe.detector and not whole:
        latest = max((lesson.request for lesson in learned.lessons), default=0)
        if latest:
            return undo_lessons(
                monitor, recipe, [n.note.number for n in learned.lessons if n.request == latest]
            )
    if len(recipe.record.versions) < 2:
        raise Refused("no_earlier_baseline", "{title} has no earlier baseline", **about(monitor, recipe))
    before = recipe.notes
    if not recipe.is_readable(recipe.record.versions[-2]):
        raise Refused(
            "damaged", "the earlier baseline of {title} is damaged", _OTHER_WAYS, **about(monitor, recipe)
        )
    recipe.roll_back()
    if recipe.damage:
        return _roll_back_damage(monitor, recipe)
    return _rolled_back(monitor, recipe, _warn_of_lost_faults(before, recipe))


def _roll_back_damage(monitor: Monitor, recipe: Recipe) -> Reply:
    lost = recipe.fall_back()
    if lost is None or not recipe.baseline():
        raise Refused("damaged", "{title} has no intact baseline", _OTHER_WAYS, **about(monitor, recipe))
    monitor.record.unjudged = monitor.record.damage = ""
    return _rolled_back(
        monitor, recipe, [f"It lacks {counted(lost, 'lesson')} that could not be read."] if lost else []
    )


def _rolled_back(monitor: Monitor, recipe: Recipe, warnings: list[str]) -> Reply:
    baseline = recipe.baseline()
    assert baseline
    message = (
        f"{title(monitor, recipe)} now uses the baseline that was {baseline.origin} at {baseline.created}."
    )
    return {"message": message, "warnings": warnings}


def export_baseline(context: CommandContext) -> Reply:
    monitor = context.monitor()
    recipe = context.recipe(monitor)
    if not (learned := recipe.learned()):
        raise no_baseline(monitor, recipe)
    material = learned.material()
    count = len(material.cycles) + len(material.lessons)
    if material.has_faults and recipe.detector:
        known = {cycle.data for cycle in material.cycles} | {each.cycle.data for each in material.lessons}
        most = _PASSED_BYTES // max(map(len, known))
        recent = recent_cycles(context, monitor, recipe, ["ok"], most)
        material = material._replace(passed=[cycle for cycle in recent() if cycle.data not in known])
    lessons = f", with {counted(len(material.lessons), 'lesson')}" if material.lessons else ""
    return {
        "message": f"Exported {count} cycles of {title(monitor, recipe)}{lessons}.",
        "baseline": Exported.of(learned.baseline.design, material),
    }


def import_baseline(context: CommandContext, baseline: Exported, keep_faults: bool) -> Future[Reply]:
    monitor = context.monitor(create=True)
    if difference := baseline.design.difference(Design.of(monitor.settings)):
        raise Refused("other_settings", "the baseline was learned with {difference}", difference=difference)
    material = baseline.recordings()
    recipe = context.recipe(monitor, create=True)
    before = [] if keep_faults else recipe.notes
    reply: Future[Reply] = Future()

    def finished(installed: Future[Learned]) -> None:
        if error := installed.exception():
            if not recipe.record.versions and not recipe.record.learning:
                monitor.recipes.forget(recipe)
            reply.set_result(refusal(error))
            return
        recipe.stop_learning()
        monitor.record.damage = ""
        assert recipe.detector
        report = recipe.detector.report
        message = f"{title(monitor, recipe)} has a new baseline. {report.summary}"
        if recipe.notes:
            message += f" It has {counted(len(recipe.notes), 'lesson')}."
        warnings = [*report.warnings, *installed.result().warnings, *_warn_of_lost_faults(before, recipe)]
        reply.set_result({"message": message, "warnings": warnings})

    installing = monitor.recalibrate(
        recipe, material, "imported", ends_learning=False, keeps_faults=keep_faults
    )
    installing.add_done_callback(finished)
    return reply


def forget(context: CommandContext) -> str:
    monitor = context.monitor()
    if context.request.recipe:
        recipe = context.recipe(monitor)
        monitor.recipes.forget(recipe)
        return f"Deleted the baselines and lessons of {title(monitor, recipe)}."
    if not monitor.settings.machine or context.request.revision:
        raise Refused(
            "missing_field", "name a recipe, or one machine of a monitor that has many", fields=["recipe"]
        )
    monitor.alarm.clear(context.origin)
    context.pipeline.forget(monitor)
    return f"Deleted the machine {monitor.name}, with its baselines and lessons."


def lost_faults(before: list[LessonNote], recipe: Recipe) -> list[str]:
    """The cycles that were taught as bad in `before`, and that the recipe no longer has."""
    now = {(note.cycle, note.verdict) for note in recipe.notes if note.kind == "reject"}
    return [note.cycle for note in before if note.kind == "reject" and (note.cycle, note.verdict) not in now]


def _warn_of_lost_faults(before: list[LessonNote], recipe: Recipe) -> list[str]:
    if not (lost := lost_faults(before, recipe)):
        return []
    faults = counted(len(lost), "taught fault")
    return [f"This baseline lacks {faults} that the one before had: cycle {', '.join(lost)}."]
