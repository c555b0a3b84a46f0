"""The commands about one recipe's baseline."""

from concurrent.futures import Future

from epagent.commands.answers import withdraw
from epagent.commands.context import CommandContext, title
from epagent.commands.request import Refused, Reply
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


def relearn(order: CommandContext) -> str:
    request, holds = order.request, records.holds(order.database.state)
    group = request.monitor or next(iter(order.config.monitors))
    settings = order.config.monitors.get(group)
    if settings and (request.monitor or len(order.config.monitors) == 1):
        many = settings.machine or (settings.recipe and not request.recipe)
        if holds.get(group) and not request.cancel:
            holds.put(group, None)
            if many:
                for monitor in order.monitors():
                    _relearn_what_was_lost(monitor)
                return f"{group} learns whatever has no baseline from the next {settings.learn} cycles"
    monitor = order.monitor()
    recipe = order.recipe(monitor, create=not request.cancel)
    if request.cancel:
        if not (recipe.record.learning and recipe.record.versions):
            raise Refused(f"{title(monitor, recipe)} is not relearning")
        recipe.stop_learning()
        return f"{title(monitor, recipe)} keeps its baseline"
    recipe.start_learning(paused=request.pause)
    monitor.record.unjudged = monitor.record.damage = ""
    meanwhile = "; the present baseline judges meanwhile" if recipe.active_detector else ""
    return f"{title(monitor, recipe)} learns from the next {monitor.settings.learn} cycles{meanwhile}"


def _relearn_what_was_lost(monitor: Monitor) -> None:
    for name, recipe in monitor.recipes.items():
        if recipe.problem and (recipe.damage or not recipe.record.versions):
            monitor.recipes.edit(name)
            recipe.start_learning()
            monitor.record.unjudged = monitor.record.damage = ""


def roll_back(order: CommandContext) -> Reply | Future[Reply]:
    """Takes back the latest command that changed how the recipe judges."""
    monitor = order.monitor()
    recipe = order.recipe(monitor)
    learned = recipe.learned()
    if recipe.damage:
        return _roll_back_damage(monitor, recipe)
    if learned and recipe.detector and not order.request.whole:
        latest = max((lesson.request for lesson in learned.lessons), default=0)
        if latest:
            return withdraw(monitor, recipe, [n.note.number for n in learned.lessons if n.request == latest])
    if len(recipe.record.versions) < 2:
        raise Refused(f"{title(monitor, recipe)} has no earlier baseline")
    before = recipe.notes
    if not recipe.is_readable(recipe.record.versions[-2]):
        raise Refused(f"the earlier baseline of {title(monitor, recipe)} is damaged; {_OTHER_WAYS}")
    recipe.roll_back()
    if recipe.damage:
        return _roll_back_damage(monitor, recipe)
    return _back_on(monitor, recipe, _faults_left_behind(before, recipe))


def _roll_back_damage(monitor: Monitor, recipe: Recipe) -> Reply:
    lost = recipe.fall_back()
    if lost is None or not recipe.baseline():
        raise Refused(f"{title(monitor, recipe)} has no intact baseline; {_OTHER_WAYS}")
    monitor.record.unjudged = monitor.record.damage = ""
    return _back_on(
        monitor, recipe, [f"It lacks {counted(lost, 'lesson')} that could not be read."] if lost else []
    )


def _back_on(monitor: Monitor, recipe: Recipe, warnings: list[str]) -> Reply:
    baseline = recipe.baseline()
    assert baseline
    message = f"{title(monitor, recipe)} is back on the baseline {baseline.origin} at {baseline.created}"
    return {"message": message, "warnings": warnings}


def export_baseline(order: CommandContext) -> Reply:
    monitor = order.monitor()
    recipe = order.recipe(monitor)
    if not (learned := recipe.learned()):
        raise Refused(recipe.damage or f"{title(monitor, recipe)} has no baseline yet")
    material = learned.material()
    count = len(material.cycles) + len(material.lessons)
    if material.has_faults and recipe.detector:
        known = {cycle.data for cycle in material.cycles} | {each.cycle.data for each in material.lessons}
        most = _PASSED_BYTES // max(map(len, known))
        recent = recent_cycles(order, monitor, recipe, ["ok"], most)
        material = material._replace(passed=[cycle for cycle in recent() if cycle.data not in known])
    lessons = f", with {counted(len(material.lessons), 'lesson')}" if material.lessons else ""
    return {
        "message": f"exported {count} cycles of {title(monitor, recipe)}{lessons}",
        "baseline": Exported.of(learned.baseline.design, material),
    }


def import_baseline(order: CommandContext) -> Future[Reply]:
    exported = order.request.baseline
    if exported is None:
        raise Refused("import needs `baseline`")
    monitor = order.monitor(create=True)
    if difference := exported.design.difference(Design.of(monitor.settings)):
        raise Refused(f"the baseline was learned with {difference}")
    material, keeps_faults = exported.recordings(), order.request.keep_faults
    recipe = order.recipe(monitor, create=True)
    before = [] if keeps_faults else recipe.notes
    reply: Future[Reply] = Future()

    def finished(installed: Future[Learned]) -> None:
        if error := installed.exception():
            if not recipe.record.versions and not recipe.record.learning:
                monitor.recipes.forget(recipe)
            reply.set_result({"ok": False, "message": str(error)})
            return
        recipe.stop_learning()
        monitor.record.damage = ""
        assert recipe.detector
        report = recipe.detector.report
        message = f"{title(monitor, recipe)} has a new baseline. {report.summary}"
        if recipe.notes:
            message += f" It has {counted(len(recipe.notes), 'lesson')}."
        warnings = [*report.warnings, *installed.result().warnings, *_faults_left_behind(before, recipe)]
        reply.set_result({"message": message, "warnings": warnings})

    installing = monitor.recalibrate(
        recipe, material, "imported", ends_learning=False, keeps_faults=keeps_faults
    )
    installing.add_done_callback(finished)
    return reply


def forget(order: CommandContext) -> str:
    monitor = order.monitor()
    if order.request.recipe:
        recipe = order.recipe(monitor)
        monitor.recipes.forget(recipe)
        return f"forgot {title(monitor, recipe)}"
    if not monitor.settings.machine or order.request.revision:
        raise Refused("name a recipe, or one machine of a monitor that has many")
    monitor.alarm.clear(order.origin)
    order.pipeline.forget(monitor)
    return f"forgot {monitor.name}"


def _faults_left_behind(before: list[LessonNote], recipe: Recipe) -> list[str]:
    now = {(note.cycle, note.verdict) for note in recipe.notes if note.kind == "reject"}
    gone = [n.cycle for n in before if n.kind == "reject" and (n.cycle, n.verdict) not in now]
    if not gone:
        return []
    return [f"This baseline lacks {counted(len(gone), 'taught fault')} of the last: cycle {', '.join(gone)}."]
