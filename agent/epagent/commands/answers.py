"""The commands that answer for cycles: they teach a recipe, dismiss cycles, list lessons and take them
back.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial

from msgspec.structs import replace

from epagent.clock import timestamp
from epagent.commands.alarm_cycles import AlarmReview
from epagent.commands.context import CommandContext, title
from epagent.commands.request import Refused, Reply, listed
from epagent.commands.selection import by_name, named_cycles, recent_cycles, recipe_of
from epagent.core.lessons.teaching import MOST_FAULTS
from epagent.monitor.baseline import Learned
from epagent.monitor.jobs import Batch, Revised, add_lessons, remove_lessons
from epagent.monitor.monitor import Monitor
from epagent.monitor.recipe import Recipe
from epagent.plugin.outputs import CycleVerdict
from epagent.store.records import LessonKind, LessonNote, Marked, Recording
from epagent.wording import counted

_SPELLED_OUT = 5  # cycles or lessons in a message


def accept(order: CommandContext) -> Future[Reply]:
    if order.request.name:
        raise Refused("only a rejected cycle takes a `name`")
    return _teach(order, "accept")


def reject(order: CommandContext) -> Future[Reply]:
    if order.request.cycle is None and not order.request.alarm:
        raise Refused("name the bad cycle, by its own id or its verdict's")
    if len(listed(order.request.cycle)) > MOST_FAULTS and not order.request.alike:
        raise Refused(f"at most {MOST_FAULTS} faults can be taught")
    return _teach(order, "reject")


def list_lessons(order: CommandContext) -> Reply:
    monitor = order.monitor(only_to_read=True)
    recipe = order.recipe(monitor)
    message = f"{title(monitor, recipe)} has {counted(len(recipe.notes), 'lesson')}"
    return {"message": message, "lessons": recipe.notes, "revision": recipe.record.revision}


def undo(order: CommandContext) -> Future[Reply]:
    numbers = listed(order.request.lesson)
    if not numbers:
        raise Refused("undo needs `lesson`, a number from `lessons`")
    monitor = order.monitor()
    return withdraw(monitor, order.recipe(monitor), numbers)


def withdraw(monitor: Monitor, recipe: Recipe, numbers: Sequence[int]) -> Future[Reply]:
    if unknown := set(numbers) - {note.number for note in recipe.notes}:
        raise Refused(f"{title(monitor, recipe)} has no lesson {min(unknown)}")
    notes = [note for note in recipe.notes if note.number in numbers]

    def finish(revised: Revised) -> Reply:
        recipe.revise(revised.learned, revised.detector, refitted=revised.refitted)
        recipe.answers.withdraw(numbers)
        after = f", after verdict {monitor.record.last.id}" if monitor.record.last else ""
        message = f"{title(monitor, recipe)} is rid of {_some('lesson', [n.number for n in notes])}{after}"
        return {"message": message, "lessons": notes, "warnings": []}

    return _revise(
        monitor, recipe, partial(remove_lessons, monitor.settings, _learned(recipe), numbers), finish
    )


def _teach(order: CommandContext, kind: LessonKind) -> Future[Reply]:
    request, monitor = order.request, order.monitor()
    recipe, cycles = named_cycles(order, monitor, kind)
    learned = _learned(recipe)
    batch: Batch = "alike" if request.alike else "alarm" if request.alarm else "named"
    lessons, settled, warnings = _mark(order, kind, cycles, learned, batch)
    recent = recent_cycles(order, monitor, recipe, ("ok", "alarm"))
    review = AlarmReview(order, monitor, settled) if kind == "accept" else None

    def work() -> Revised:
        revised = add_lessons(monitor.settings, learned, lessons, recent, batch)
        if review:
            review.begin(recipe.name, revised.detector)
        return revised

    def finish(revised: Revised) -> Reply:
        which, notes = _some("cycle", [marked.cycle.id for marked in lessons]), []
        remainder = review.finish() if review else None
        if request.dry_run:
            message = f"Nothing was changed by this trial of {which}."
            if batch == "alike":
                message += f" It would take {counted(len(revised.new), 'lesson')}."
        else:
            notes = _install(monitor, recipe, revised)
            if len(settled) > len(notes):
                recipe.answers.add(settled, revised.new)
            if remainder:
                monitor.alarm.accept(*remainder, order.origin)
            if request.name and any(verdict.result == "alarm" for verdict, _ in cycles):
                monitor.alarm.note_fault_name(request.name.strip())
            done = "is widened by" if kind == "accept" else "has learned a fault from"
            message = (
                f"{title(monitor, recipe)} {done} {which}: {_some('lesson', [n.number for n in notes])}."
            )
        if revised.recent:
            was, now = ("alarm", "pass") if kind == "accept" else ("pass", "alarm")
            message += (
                f" Of the other recent cycles that {was}ed, {revised.turned} of {revised.recent} would {now}."
            )
        if remainder:
            message += _outlook(remainder.still_bad, dry_run=request.dry_run)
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


def _outlook(still_bad: CycleVerdict | None, *, dry_run: bool) -> str:
    """What an accept does to the active alarm."""
    if still_bad is None:
        return " The alarm would end." if dry_run else " The alarm has ended."
    stays = "would stay" if dry_run else "stays"
    return f" The alarm {stays} on, as cycle {still_bad.cycle} still counts as bad."


def _mark(
    order: CommandContext,
    kind: LessonKind,
    cycles: Sequence[tuple[CycleVerdict, Recording]],
    learned: Learned,
    batch: Batch,
) -> tuple[list[Marked], list[str], list[str]]:
    """The lessons to teach, the ids of the verdicts that they settle, and warnings."""
    known = {marked.cycle.data: marked.note for marked in learned.material().lessons}
    lessons, warnings, settled = [], [], []
    for verdict, cycle in cycles:
        earlier = known.get(cycle.data)
        if earlier and earlier.kind != kind and batch != "named":  # a word on one outweighs one on many
            warnings.append(f"Cycle {cycle.id} is left out, as lesson {earlier.number} says the opposite.")
            continue
        settled.append(verdict.id)
        if not (earlier and earlier.kind == kind == "accept"):
            lessons.append(
                Marked(LessonNote(0, kind, cycle.id, order.request.name, verdict.id, order.origin), cycle)
            )
            if verdict.filled:
                warnings.append(
                    f"Cycle {cycle.id} is taught with {counted(verdict.filled, 'value')} filled in."
                )
    if not lessons:
        which = _some("cycle", [cycle.id for _, cycle in cycles])
        raise Refused(" ".join(warnings) or f"{which} {'is' if len(cycles) == 1 else 'are'} accepted already")
    return lessons, settled, warnings


def _install(monitor: Monitor, recipe: Recipe, revised: Revised) -> list[LessonNote]:
    """Records with the new lessons where they take effect."""
    time, after = timestamp(), monitor.record.last.id if monitor.record.last else ""
    lessons = [
        replace(each, note=replace(each.note, time=time, after=after))
        if each.note.number in revised.new
        else each
        for each in revised.learned.lessons
    ]
    recipe.revise(revised.learned._replace(lessons=lessons), revised.detector, refitted=revised.refitted)
    return [note for note in recipe.notes if note.number in revised.new]


def _learned(recipe: Recipe) -> Learned:
    learned = recipe.learned()
    if learned is None or recipe.detector is None:
        raise Refused(recipe.mismatch or recipe.problem or "there is no baseline yet")
    return learned


def _revise(
    monitor: Monitor, recipe: Recipe, work: Callable[[], Revised], finish: Callable[[Revised], Reply]
) -> Future[Reply]:
    reply: Future[Reply] = Future()

    def finished(revised: Future[Revised]) -> None:
        if error := revised.exception():
            reply.set_result({"ok": False, "message": str(error)})
        else:
            reply.set_result(finish(revised.result()))

    monitor.revise(recipe, work).add_done_callback(finished)
    return reply


def _some(noun: str, names: Sequence[object]) -> str:
    if len(names) > _SPELLED_OUT:
        return f"{len(names)} {noun}s from {names[0]} to {names[-1]}"
    return f"{noun}{'s' * (len(names) > 1)} {', '.join(map(str, names))}"


def dismiss(order: CommandContext) -> str:
    if order.request.cycle is None:
        raise Refused("name the cycles to dismiss, by their own ids or their verdicts'")
    monitor = order.monitor()
    verdicts = [found.verdict for found in by_name(order, monitor)]
    recipe, ids = recipe_of(order, monitor, verdicts), [verdict.id for verdict in verdicts]
    if order.request.cancel:
        back = recipe.answers.undismiss(ids)
        return f"{title(monitor, recipe)} has {counted(back, 'cycle')} back for review"
    recipe.answers.add(ids)
    return f"dismissed {counted(len(ids), 'cycle')} of {title(monitor, recipe)}; nothing was taught"
