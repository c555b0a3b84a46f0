"""The commands by which operators say what cycles were: accept, reject and dismiss, and lessons and undo."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Annotated

from msgspec import Meta
from msgspec.structs import replace

from epagent.clock import timestamp
from epagent.commands.alarm_cycles import AlarmReview
from epagent.commands.context import CommandContext, about, listed, no_baseline, title
from epagent.commands.replies import Refused, Reply, refusal
from epagent.commands.selection import named_cycles, named_verdicts, recent_cycles, recipe_of
from epagent.core.lessons.teaching import MOST_FAULTS
from epagent.monitor.baseline import Learned
from epagent.monitor.jobs import Batch, LessonResult, add_lessons, remove_lessons
from epagent.monitor.monitor import Monitor
from epagent.monitor.recipe import Recipe
from epagent.plugin.outputs import CycleVerdict
from epagent.store.exported import LessonNumber
from epagent.store.records import MAX_NAMED, LessonKind, LessonNote, Marked, Recording
from epagent.wording import counted

LessonNumbers = LessonNumber | Annotated[list[LessonNumber], Meta(min_length=1, max_length=MAX_NAMED)]

_MOST_LISTED = 5  # cycles or lessons in a message


def accept(context: CommandContext, alike: bool) -> Future[Reply]:
    return _teach(context, "accept", alike)


def reject(context: CommandContext, alike: bool, name: str | None) -> Future[Reply]:
    if context.request.cycle is None and not context.request.alarm:
        raise Refused("missing_field", "name the bad cycle, by its own id or its verdict's", fields=["cycle"])
    if len(listed(context.request.cycle)) > MOST_FAULTS and not alike:
        raise Refused("too_many", "at most {most} bad cycles can be taught", most=MOST_FAULTS)
    return _teach(context, "reject", alike, name)


def dismiss(context: CommandContext, cancel: bool) -> str:
    monitor = context.monitor()
    verdicts = [found.verdict for found in named_verdicts(context, monitor)]
    recipe, ids = recipe_of(context, monitor, verdicts), [verdict.id for verdict in verdicts]
    if cancel:
        back = recipe.answers.undismiss(ids)
        return f"Put {counted(back, 'cycle')} of {title(monitor, recipe)} back into Review."
    recipe.answers.add(ids)
    return f"Dismissed {counted(len(ids), 'cycle')} of {title(monitor, recipe)}. Nothing was taught."


def list_lessons(context: CommandContext) -> Reply:
    monitor = context.monitor(only_to_read=True)
    recipe = context.recipe(monitor)
    message = f"{title(monitor, recipe)} has {counted(len(recipe.notes), 'lesson')}"
    return {"message": message, "lessons": recipe.notes, "revision": recipe.record.revision}


def undo(context: CommandContext, lesson: int | list[int]) -> Future[Reply]:
    monitor = context.monitor()
    return undo_lessons(monitor, context.recipe(monitor), listed(lesson))


def undo_lessons(monitor: Monitor, recipe: Recipe, numbers: Sequence[int]) -> Future[Reply]:
    if unknown := set(numbers) - {note.number for note in recipe.notes}:
        template = "{title} has no lesson {lesson}"
        raise Refused("unknown_lesson", template, lesson=min(unknown), **about(monitor, recipe))
    notes = [note for note in recipe.notes if note.number in numbers]

    def finish(revised: LessonResult) -> Reply:
        recipe.revise(revised.learned, revised.detector, refitted=revised.refitted)
        recipe.answers.withdraw(numbers)
        what = _named("cycle", [note.cycle for note in notes])
        if len(answers := {_answer(note.kind, note.name) for note in notes}) == 1:
            what += f", {answers.pop()}"
        message = f"Removed {_lesson_numbers(notes)} from {title(monitor, recipe)} ({what})."
        if last := monitor.record.last:
            message += f" This applies to the cycles after cycle {last.cycle}."
        return {"message": message, "lessons": notes, "warnings": []}

    work = partial(remove_lessons, monitor.settings, _learned(monitor, recipe), numbers)
    return _revise(monitor, recipe, work, finish)


def _teach(context: CommandContext, kind: LessonKind, alike: bool, name: str | None = None) -> Future[Reply]:
    """Works out the lessons in the background, and installs them unless the request is a dry run."""
    request, monitor = context.request, context.monitor()
    recipe, cycles = named_cycles(context, monitor, kind)
    learned = _learned(monitor, recipe)
    batch: Batch = "alike" if alike else "alarm" if request.alarm else "named"
    lessons, answered, warnings = _plan_lessons(context, kind, name, cycles, learned, batch)
    recent = recent_cycles(context, monitor, recipe, ("ok", "alarm"))
    review = AlarmReview(context, monitor, answered) if kind == "accept" else None

    def work() -> LessonResult:
        revised = add_lessons(monitor.settings, learned, lessons, recent, batch)
        if review:
            review.begin(recipe.name, revised.detector)
        return revised

    def finish(revised: LessonResult) -> Reply:
        which, notes = _named("cycle", [marked.cycle.id for marked in lessons]), []
        remainder = review.finish() if review else None
        if request.dry_run:
            message = f"This was a dry run with {which}, so nothing was changed."
            if batch == "alike":
                message += f" It would take {counted(len(revised.new), 'lesson')}."
        else:
            notes = _install(monitor, recipe, revised)
            if len(answered) > len(notes):
                recipe.answers.add(answered, revised.new)
            if remainder:
                monitor.alarm.accept(*remainder, context.origin)
            if name and any(verdict.result == "alarm" for verdict, _ in cycles):
                monitor.alarm.note_fault_name(name.strip())
            done = "Accepted" if kind == "accept" else "Marked"
            message = f"{done} {which} of {title(monitor, recipe)} as {_answer(kind, name)}"
            message += f" ({_lesson_numbers(notes)})."
        if revised.recent:
            was, now = ("alarm", "pass") if kind == "accept" else ("pass", "alarm")
            message += (
                f" Of the other recent cycles that {was}ed, {revised.turned} of {revised.recent} would {now}."
            )
        if remainder:
            message += _effect_on_alarm(remainder.still_bad, dry_run=request.dry_run)
        return {
            **({"ends_alarm": remainder.still_bad is None} if remainder else {}),
            "message": message,
            "recipe": recipe.name,
            "lessons": notes,
            "turned": revised.turned,
            "recent": revised.recent,
            "warnings": [*warnings, *revised.warnings],
        }

    return _revise(monitor, recipe, work, finish)


def _effect_on_alarm(still_bad: CycleVerdict | None, *, dry_run: bool) -> str:
    """Says what an accept does to the active alarm."""
    if still_bad is None:
        return " The alarm would end." if dry_run else " The alarm has ended."
    stays = "would stay" if dry_run else "stays"
    return f" The alarm {stays} on, as cycle {still_bad.cycle} still counts as bad."


def _plan_lessons(
    context: CommandContext,
    kind: LessonKind,
    name: str | None,
    cycles: Sequence[tuple[CycleVerdict, Recording]],
    learned: Learned,
    batch: Batch,
) -> tuple[list[Marked], list[str], list[str]]:
    """Returns the lessons to teach, the ids of the verdicts that they answer, and warnings."""
    known = {marked.cycle.data: marked.note for marked in learned.material().lessons}
    lessons, warnings, answered = [], [], []
    for verdict, cycle in cycles:
        earlier = known.get(cycle.data)
        # An answer for many cycles at once does not overrule an earlier lesson.
        if earlier and earlier.kind != kind and batch != "named":
            warnings.append(f"Cycle {cycle.id} is left out, as lesson {earlier.number} says the opposite.")
            continue
        answered.append(verdict.id)
        if not (earlier and earlier.kind == kind == "accept"):
            lessons.append(Marked(LessonNote(0, kind, cycle.id, name, verdict.id, context.origin), cycle))
            if verdict.filled:
                warnings.append(
                    f"Cycle {cycle.id} is taught with {counted(verdict.filled, 'value')} filled in."
                )
    if not lessons:
        ids = [cycle.id for _, cycle in cycles]
        accepted = f"{_named('cycle', ids)} {'is' if len(ids) == 1 else 'are'} accepted already"
        raise Refused(
            "nothing_to_teach", "there is nothing to teach", " ".join(warnings) or accepted, cycles=ids
        )
    return lessons, answered, warnings


def _install(monitor: Monitor, recipe: Recipe, revised: LessonResult) -> list[LessonNote]:
    """Puts the new lessons in force, and notes in each when and after which verdict that was."""
    time, after = timestamp(), monitor.record.last.id if monitor.record.last else ""
    lessons = [
        replace(each, note=replace(each.note, time=time, after=after))
        if each.note.number in revised.new
        else each
        for each in revised.learned.lessons
    ]
    recipe.revise(revised.learned._replace(lessons=lessons), revised.detector, refitted=revised.refitted)
    return [note for note in recipe.notes if note.number in revised.new]


def _learned(monitor: Monitor, recipe: Recipe) -> Learned:
    learned = recipe.learned()
    if learned is None or recipe.detector is None:
        raise no_baseline(monitor, recipe)
    return learned


def _revise(
    monitor: Monitor,
    recipe: Recipe,
    work: Callable[[], LessonResult],
    finish: Callable[[LessonResult], Reply],
) -> Future[Reply]:
    """Runs `work` in the background, and then `finish` in the pipeline's thread."""
    reply: Future[Reply] = Future()

    def finished(revised: Future[LessonResult]) -> None:
        if error := revised.exception():
            reply.set_result(refusal(error))
        else:
            reply.set_result(finish(revised.result()))

    monitor.revise(recipe, work).add_done_callback(finished)
    return reply


def _named(noun: str, names: Sequence[object]) -> str:
    if len(names) > _MOST_LISTED:
        return f"{len(names)} {noun}s from {names[0]} to {names[-1]}"
    return f"{noun}{'s' * (len(names) > 1)} {', '.join(map(str, names))}"


def _lesson_numbers(notes: Sequence[LessonNote]) -> str:
    numbers = [note.number for note in notes]
    if len(numbers) > _MOST_LISTED and numbers[-1] - numbers[0] == len(numbers) - 1:
        return f"lessons {numbers[0]} to {numbers[-1]}"
    return _named("lesson", numbers)


def _answer(kind: LessonKind, name: str | None) -> str:
    return "good" if kind == "accept" else f"bad: {name}" if name else "bad"
