"""The commands that replace, copy or delete a recipe's baseline."""

from collections.abc import Sequence
from concurrent.futures import Future

from epagent.commands.answers import undo_answer
from epagent.commands.context import CommandContext, about, no_baseline, title
from epagent.commands.replies import Refused, Reply
from epagent.commands.teaching import earlier_answer, failure_to, named
from epagent.monitor import answers as edits
from epagent.monitor.answers import Edit, in_force
from epagent.monitor.baseline import Learned, as_recording, fit_baseline
from epagent.monitor.jobs import without_taught_faults
from epagent.monitor.lessons import Derived, LessonUpdate
from epagent.monitor.monitor import Monitor
from epagent.monitor.recipe import Recipe
from epagent.store import records
from epagent.store.exported import Exported
from epagent.store.records import Answer, Design, Material, cycle_mark, id_without_verdict, mark_in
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
    if recipe.lessons.count:
        meanwhile += f" The new one keeps the {counted(recipe.lessons.count, 'lesson')}."
    return f"{title(monitor, recipe)} learns from the next {monitor.settings.learn} cycles.{meanwhile}"


def _relearn_what_was_lost(monitor: Monitor) -> None:
    for name, recipe in monitor.recipes.items():
        if recipe.problem and (recipe.damage or not recipe.record.versions):
            monitor.recipes.edit(name)
            recipe.start_learning()
            monitor.record.unjudged = monitor.record.damage = ""


def roll_back(context: CommandContext, whole: bool) -> Reply | Future[Reply]:
    """Undoes the latest accept or reject since the baseline was made, or else that baseline."""
    monitor = context.monitor()
    recipe = context.recipe(monitor)
    recipe.learned()  # this notices damage
    record, answers = recipe.record, context.answers(monitor)
    first = record.first_answers.get(record.versions[-1], 0) if record.versions else 0
    if recipe.detector and not whole:
        own = (row.number for row in answers.lessons(recipe.name) if row.via not in ("import", "inspection"))
        if (latest := max(own, default=0)) and latest >= first:
            return undo_answer(context, monitor, latest, recipe)
    version = _version_to_go_back_to(monitor, recipe)
    if recipe.damage or (recipe.doubt and recipe.doubt in monitor.record.unjudged):
        monitor.record.unjudged = ""
    if recipe.damage:
        monitor.record.damage = ""
    lessons_before, warnings = answers.lessons(recipe.name), []
    later = record.versions[record.versions.index(version) + 1 :]
    for number in (record.imports[each] for each in reversed(later) if each in record.imports):
        monitor.store_answers(edits.undo_import(answers, recipe.name, number))
    if not recipe.damage:  # after damage, the aim is to keep whatever is intact
        monitor.store_answers(edits.withdraw_since(answers, recipe.name, first))
    if recipe.damage and recipe.record.answers_revision:
        warnings.append("The lessons are calculated again, from the answered cycles that are still stored.")
    recipe.roll_back(version, has_new_answers=monitor.record.answers_given >= max(first, 1))
    monitor.poll()
    baseline, lessons = recipe.baseline(), answers.lessons(recipe.name)
    assert baseline
    message = (
        f"{title(monitor, recipe)} now uses the baseline that was {baseline.origin} at {baseline.created}."
    )
    message += f" It has {counted(len(lessons), 'lesson')}." if lessons else ""
    return {"message": message, "warnings": warnings + _warn_of_lost_faults(lessons_before, lessons)}


def _version_to_go_back_to(monitor: Monitor, recipe: Recipe) -> int:
    versions, which = recipe.record.versions, about(monitor, recipe)
    if recipe.damage:
        if (version := recipe.intact_version()) is None:
            raise Refused("damaged", "{title} has no intact baseline", _OTHER_WAYS, **which)
        return version
    if len(versions) < 2:
        raise Refused("no_earlier_baseline", "{title} has no earlier baseline", **which)
    if not recipe.is_readable(versions[-2]):
        raise Refused("damaged", "the earlier baseline of {title} is damaged", _OTHER_WAYS, **which)
    return versions[-2]


def export_baseline(context: CommandContext) -> Reply:
    monitor = context.monitor()
    recipe = context.recipe(monitor)
    if not (learned := recipe.learned()):
        raise no_baseline(monitor, recipe)
    baseline, answers = learned.baseline, context.answers(monitor)
    unused = {*baseline.accepted, *learned.lessons.left_out}
    cycles = [cycle for at, cycle in enumerate(baseline.cycles) if at not in unused]
    curves = {each.id: as_recording(each.label, each.cycle) for each in learned.taught.in_force}
    fitted = {cycle_mark(baseline.cycles[at]): baseline.cycles[at] for at in baseline.accepted}
    rows = [*answers.of_verdicts(curves), *(answers.lessons(recipe.name) if fitted else ())]
    answered = [
        (row, cycle)
        for row in sorted(in_force(rows).values(), key=lambda row: row.lesson or 0)
        if row.lesson and (cycle := curves.get(row.verdict) or fitted.get(mark_in(row.verdict)))
    ]
    material = Material(cycles, answered)
    if material.has_faults and recipe.detector:
        known = {cycle.data for cycle in cycles} | {cycle.data for _, cycle in answered}
        most = _PASSED_BYTES // max(map(len, known))
        recent = monitor.answer_source().recent(answers, recipe.name, ["ok"], most)
        material = material._replace(passed=[cycle for cycle in recent if cycle.data not in known])
    try:
        exported = Exported.of(baseline.design, material)
    except ValueError as error:
        raise Refused("too_many", "{problem}", problem=str(error)) from None
    lessons = f", with {counted(len({row.lesson for row, _ in answered}), 'lesson')}" if answered else ""
    message = f"Exported {len(cycles) + len(answered)} cycles of {title(monitor, recipe)}{lessons}."
    return {"message": message, "baseline": exported}


def import_baseline(context: CommandContext, baseline: Exported, keep_faults: bool) -> Future[Reply]:
    monitor = context.monitor(create=True)
    if difference := baseline.design.difference(Design.of(monitor.settings)):
        raise Refused("other_settings", "the baseline was learned with {difference}", difference=difference)
    recipe = context.recipe(monitor, create=True)
    source, spare = monitor.answer_source(), recipe.spare_lessons()
    earlier = recipe.learned() if keep_faults else None
    number, lessons_given = monitor.record.answers_given + 1, recipe.record.lessons_given
    lessons_before = context.answers(monitor).lessons(recipe.name)
    reply: Future[Reply] = Future()
    skipped: list[str] = []

    def work() -> tuple[Edit, list[Answer], Derived]:
        try:
            material = baseline.material(monitor.name, recipe.name)
        except ValueError as error:
            raise Refused("unreadable", "{problem}", problem=str(error)) from None
        if material.has_faults and monitor.settings.method == "paper":
            raise Refused("other_settings", 'method "paper" cannot be taught a fault, and the file has some')
        good = without_taught_faults(monitor.settings, earlier, material.cycles)
        kept = {id(cycle) for cycle in good}
        skipped.extend(id_without_verdict(monitor.name, c) for c in material.cycles if id(c) not in kept)
        learned = Learned(fit_baseline(monitor.settings, good, "imported"))
        with source.reading() as answers:
            present, brought = answers.of_recipe(recipe.name), [row for row, _ in material.answered]
            if keep_faults:
                edit, disputed = edits.add_from_file(present, brought, number, lessons_given)
            else:
                edit, disputed = edits.replace_by_file(present, brought, number), []
            derivation = LessonUpdate(source, answers.after(edit.changes), recipe.name, learned)
            return edit, disputed, derivation.catch_up(earlier, spare, material)

    def finish(done: tuple[Edit, list[Answer], Derived]) -> None:
        edit, disputed, derived = done
        monitor.record.answers_given += bool(edit.changes.rows)
        monitor.store_answers(edit, derived)
        monitor.install(recipe, derived)
        if edit.changes.rows:
            recipe.record.imports[recipe.record.made] = number
        monitor.record.damage, report = "", derived.detector.report
        message = f"{title(monitor, recipe)} has a new baseline. {report.summary}"
        if recipe.lessons.count:
            message += f" It has {counted(recipe.lessons.count, 'lesson')}."
        warnings = [*recipe.lessons.warnings, recipe.doubt, *derived.warnings]
        if disputed:
            warnings.append(
                f"The file says the opposite of an answer that stays: {earlier_answer(disputed)}."
            )
        warnings += _warn_of_lost_faults(lessons_before, context.answers(monitor).lessons(recipe.name))
        fields = {"questions": recipe.questions, "conflicts": recipe.conflicts, "skipped": skipped}
        reply.set_result({"message": message, "warnings": list(filter(None, warnings)), **fields})

    def fail(error: BaseException) -> None:
        if not recipe.record.versions and not recipe.record.learning:
            monitor.recipes.forget(recipe)
        failure_to(reply)(error)

    monitor.start(work, finish, fail)
    return reply


def forget(context: CommandContext) -> str:
    monitor = context.monitor()
    if context.request.recipe:
        recipe = context.recipe(monitor)
        monitor.forget(recipe)
        return f"Deleted the baselines and answers of {title(monitor, recipe)}."
    if not monitor.settings.machine or context.request.revision:
        raise Refused(
            "missing_field", "name a recipe, or one machine of a monitor that has many", fields=["recipe"]
        )
    monitor.alarm.clear(context.origin)
    context.pipeline.forget(monitor)
    return f"Deleted the machine {monitor.name}, with its baselines and answers."


def lost_faults(before: Sequence[Answer], now: Sequence[Answer]) -> str:
    """Names the taught faults of the lessons `before` that are gone now. Empty if none is."""
    verdicts = {row.verdict for row in now if row.kind == "reject"}
    # A file may have only some of a lesson's cycles, so that the lesson now begins with another.
    lessons = {(row.lesson, row.name, row.time) for row in now if row.kind == "reject"}
    lost = [
        row.cycle
        for row in before
        if row.kind == "reject"
        and row.verdict not in verdicts
        and (row.lesson, row.name, row.time) not in lessons
    ]
    return f"{counted(len(lost), 'taught fault')} ({named('cycle', lost)})" if lost else ""


def _warn_of_lost_faults(before: Sequence[Answer], now: Sequence[Answer]) -> list[str]:
    lost = lost_faults(before, now)
    return [f"This baseline lacks {lost} that the one before had."] if lost else []
