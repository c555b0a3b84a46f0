"""The commands by which operators say what cycles were: accept, reject and dismiss, and lessons and undo."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Annotated

from msgspec import Meta
from msgspec.structs import replace as with_fields

from epagent.clock import timestamp
from epagent.commands import replies
from epagent.commands.alarm_cycles import AlarmReview
from epagent.commands.context import CommandContext, about, listed, no_baseline, title, wait_for
from epagent.commands.replies import LessonNote, Refused, Reply
from epagent.commands.selection import named_cycles
from epagent.commands.teaching import Taught, change_answers, earlier_answer, in_words, named, notes_of
from epagent.monitor import answers as edits
from epagent.monitor.answers import Edit, draft_of, in_force, says_the_same
from epagent.monitor.monitor import Monitor
from epagent.monitor.recipe import Recipe
from epagent.plugin.outputs import CycleVerdict
from epagent.store.exported import LessonNumber
from epagent.store.history.answers import AnswerReader
from epagent.store.records import MAX_NAMED, Answer, AnswerKind, Via, mark_in
from epagent.wording import counted

LessonNumbers = LessonNumber | Annotated[list[LessonNumber], Meta(min_length=1, max_length=MAX_NAMED)]


def accept(context: CommandContext, alike: bool, replace: bool | None) -> Future[Reply]:
    return _Answering(context, "accept", alike, replace).start()


def reject(context: CommandContext, alike: bool, replace: bool | None, name: str | None) -> Future[Reply]:
    if context.request.cycle is None and not context.request.alarm:
        raise Refused("missing_field", "name the bad cycle, by its own id or its verdict's", fields=["cycle"])
    return _Answering(context, "reject", alike, replace, (name or "").strip() or None).start()


def dismiss(context: CommandContext, cancel: bool, replace: bool | None) -> Future[Reply]:
    answering = _Answering(context, "dismiss", alike=True, replace=replace)
    return answering.take_back() if cancel else answering.start()


class _Answering:
    """One accept, reject or dismiss, from the choice of its cycles to its reply."""

    def __init__(
        self,
        context: CommandContext,
        kind: AnswerKind,
        alike: bool,
        replace: bool | None,
        name: str | None = None,
    ) -> None:
        self._context, self._kind, self._name = context, kind, name
        self._monitor = monitor = context.monitor(busy_is_fine=True)
        self._verdicts = verdicts = named_cycles(context, monitor, kind)
        if kind == "reject":
            monitor.stop_fit_with({verdict.cycle for verdict in verdicts})
        wait_for(monitor)
        self._recipes = [
            context.recipe(monitor, name=each) for each in dict.fromkeys(v.recipe for v in verdicts)
        ]
        self._title = title(monitor, self._recipes[0]) if len(self._recipes) == 1 else monitor.name
        self._via: Via = "alarm" if context.request.alarm else "group" if alike else "named"
        self._replace = replace
        self._set_aside = {mark_in(each.id) for recipe in self._recipes for each in recipe.questions}
        # Release 0.2.0 let a lesson replace an earlier one. That still holds for one cycle that is named.
        self._may_replace = replace or (self._via == "named" and len(verdicts) == 1)
        self._review = AlarmReview(context, monitor) if kind == "accept" else None
        self._same: list[Answer] = []  # earlier answers that say what this one says
        self._warnings: list[str] = []
        self._number = monitor.record.answers_given + 1
        self._lessons_given = {recipe.name: recipe.record.lessons_given for recipe in self._recipes}

    def start(self) -> Future[Reply]:
        if self._kind != "dismiss":
            for recipe in self._recipes:
                if recipe.problem:
                    raise no_baseline(self._monitor, recipe)
        if self._kind == "reject" and self._monitor.settings.method == "paper":
            template = 'method "paper" is the EP chart alone, and cannot be taught a fault'
            raise Refused("other_settings", template, monitor=self._monitor.name)
        return change_answers(self._context, self._monitor, self._plan, self._reply, self._review)

    def take_back(self) -> Future[Reply]:
        """Puts dismissed cycles back into Review."""

        def plan(answers: AnswerReader) -> Edit:
            rows = in_force(answers.of_verdicts([draft.verdict for draft in self._drafts(answers)]))
            return edits.undo(answers, [row for row in rows.values() if row.kind == "dismiss"])

        def reply(taught: Taught) -> Reply:
            return {"message": f"Put {counted(len(taught.edit.undone), 'cycle')} back into Review."}

        return change_answers(self._context, self._monitor, plan, reply)

    def _drafts(self, answers: AnswerReader) -> list[Answer]:
        time, drafts = timestamp(), []
        for verdict in self._verdicts:
            draft = draft_of(verdict, self._kind, self._name, self._via, self._context.origin, time)
            # A cycle of the baseline may have been answered while it still had a verdict.
            if not draft.result:
                same = (row for row in answers.of_recipe(draft.recipe) if row.cycle == draft.cycle)
                known = next((row for row in same if mark_in(row.verdict) == mark_in(draft.verdict)), draft)
                draft = with_fields(draft, verdict=known.verdict, result=known.result)
            drafts.append(draft)
        return drafts

    def _plan(self, answers: AnswerReader) -> Edit:
        drafts = self._drafts(answers)
        earlier = in_force(answers.of_verdicts([draft.verdict for draft in drafts]))
        if self._replace is False and (firsts := [row for row in earlier.values() if row.is_binding]):
            raise _already_answered(firsts)
        taken, replaced, opposed, faulty = [], [], [], []
        for verdict, draft in zip(self._verdicts, drafts, strict=True):
            first = earlier.get(draft.verdict)
            if first and (self._kind == "dismiss" or (first.is_binding and says_the_same(draft, first))):
                self._same.append(first)
            elif first and first.is_binding and not self._may_replace:
                opposed.append(first)
            elif not first and self._is_a_slip(verdict):
                template = "cycle {cycle} was judged {result}; only a cycle that alarmed can be accepted"
                raise Refused("not_an_alarm", template, cycle=verdict.cycle, result=verdict.result)
            elif verdict.fault and (self._kind, self._via) == ("accept", "alarm"):
                faulty.append(verdict)
            else:
                taken.append(draft)
                replaced += [first] if first else []
                if verdict.filled and draft.teaches:
                    filled = counted(verdict.filled, "value")
                    self._warnings.append(f"Cycle {verdict.cycle} is taught with {filled} filled in.")
        self._tell_of(opposed, faulty, [row for row in replaced if row.is_binding])
        if opposed and not taken:
            raise _already_answered(opposed)
        if not taken and (self._kind == "accept" or (self._kind == "reject" and self._via == "group")):
            ids = [draft.cycle for draft in drafts]
            why = " ".join(self._warnings)
            raise Refused(
                "nothing_to_teach", "there is nothing to teach", why[:1].lower() + why[1:-1], cycles=ids
            )
        return edits.give(taken, replaced, self._number, self._lessons_given)

    def _is_a_slip(self, verdict: CycleVerdict) -> bool:
        """A plain accept of a cycle that did not alarm, and was not set aside, has probably the wrong id."""
        is_plain = (self._kind, self._via, self._replace) == ("accept", "named", None)
        return is_plain and verdict.result != "alarm" and mark_in(verdict.id) not in self._set_aside

    def _tell_of(self, opposed: list[Answer], faulty: list[CycleVerdict], replaced: list[Answer]) -> None:
        if opposed:
            self._warnings.append(f"Left out: {earlier_answer(opposed)}.")
        if faulty:
            cycles, names = named("cycle", [v.cycle for v in faulty]), sorted({v.fault or "" for v in faulty})
            self._warnings.append(f"Left out: {cycles}, with the taught fault {', '.join(map(repr, names))}.")
        if self._same:
            self._warnings.append(f"Unchanged: {earlier_answer(self._same)}.")
        if replaced:
            self._warnings.append(f"This replaces an earlier answer: {earlier_answer(replaced)}.")

    def _reply(self, taught: Taught) -> Reply:
        given, is_dry = taught.edit.given, self._context.request.dry_run
        notes = [] if is_dry else notes_of(given or self._same)
        turned = sum(each.turned for each in taught.derived.values())
        recent = sum(each.recent for each in taught.derived.values())
        message, remainder = self._what_was_done(given, notes), self._review and self._review.finish()
        if recent:
            was, now = ("alarm", "pass") if self._kind == "accept" else ("pass", "alarm")
            message += f" Of the other recent cycles that {was}ed, {turned} of {recent} would {now}."
        if remainder:
            message += _effect_on_alarm(remainder.still_bad, dry_run=is_dry)
            if not is_dry:
                self._monitor.alarm.accept(*remainder, self._context.origin)
        if self._name and not is_dry and any(row.result == "alarm" for row in given):
            self._monitor.alarm.note_fault_name(self._name)
        return {
            **({"ends_alarm": remainder.still_bad is None} if remainder else {}),
            **({"answer": self._number} if given and not is_dry else {}),
            "message": message,
            "recipe": self._recipes[-1].name,
            "lessons": notes,
            "turned": turned,
            "recent": recent,
            "conflicts": taught.conflicts,
            "warnings": [*self._warnings, *taught.warnings],
        }

    def _what_was_done(self, given: Sequence[Answer], notes: Sequence[LessonNote]) -> str:
        if not given:
            return "Nothing was changed."
        cycles = named("cycle", [row.cycle for row in given])
        if self._context.request.dry_run:
            return f"This was a dry run with {cycles}, so nothing was changed."
        if self._kind == "dismiss":
            return f"Dismissed {counted(len(given), 'cycle')} of {self._title}. Nothing was taught."
        done = "Accepted" if self._kind == "accept" else "Marked"
        lessons = named("lesson", [note.number for note in notes])
        lessons = lessons if len(self._recipes) == 1 else f"answer {self._number}"
        return f"{done} {cycles} of {self._title} as {in_words(given[0])} ({lessons})."


def _already_answered(firsts: Sequence[Answer]) -> Refused:
    first = firsts[0]
    return Refused(
        "already_answered",
        "nothing was changed",
        f"{earlier_answer(firsts)}; `replace` overrules that",
        cycles=[row.cycle for row in firsts[:20]],
        count=len(firsts),
        kind=first.kind,
        name=first.name,
        by=first.by,
        time=first.time,
        answer=first.number,
    )


def _effect_on_alarm(still_bad: CycleVerdict | None, *, dry_run: bool) -> str:
    """Says what an accept does to the active alarm."""
    if still_bad is None:
        return " The alarm would end." if dry_run else " The alarm has ended."
    stays = "would stay" if dry_run else "stays"
    return f" The alarm {stays} on, as cycle {still_bad.cycle} still counts as bad."


def list_lessons(context: CommandContext) -> Reply:
    monitor = context.monitor(busy_is_fine=True)
    if any(recipe.is_stale for recipe in monitor.recipes.values()):  # or the conflicts would be old ones
        wait_for(monitor)
    recipe = context.recipe(monitor)
    notes = notes_of(context.answers(monitor).lessons(recipe.name))
    return {
        "message": f"{title(monitor, recipe)} has {counted(len(notes), 'lesson')}",
        "lessons": notes,
        "conflicts": recipe.conflicts,
        "revision": recipe.record.revision,
    }


def undo(context: CommandContext, lesson: int | list[int] | None, answer: int | None) -> Future[Reply]:
    if (lesson is None) == (answer is None):
        code = "missing_field" if lesson is None else "wrong_field"
        raise Refused(code, "undo needs either `lesson` or `answer`", fields=["lesson"])
    monitor = context.monitor()
    if answer is not None:
        if context.request.recipe or context.request.revision:
            context.recipe(monitor)
        return undo_answer(context, monitor, answer)
    recipe, numbers = context.recipe(monitor), set(listed(lesson))

    def choose(answers: AnswerReader) -> list[Answer]:
        rows = [row for row in answers.of_recipe(recipe.name) if row.lesson in numbers and row.is_binding]
        # An imported file may have used the number of a lesson that it replaced.
        owners = {(row.lesson, row.number) for row in rows if row.replaced_by is None}
        if unknown := numbers - {number for number, _ in owners}:
            template = "{title} has no lesson {lesson}"
            raise Refused("unknown_lesson", template, lesson=min(unknown), **about(monitor, recipe))
        return [row for row in rows if (row.lesson, row.number) in owners]

    return _undo(context, monitor, choose)


def undo_answer(
    context: CommandContext, monitor: Monitor, number: int, only: Recipe | None = None
) -> Future[Reply]:
    def choose(answers: AnswerReader) -> list[Answer]:
        if rows := [row for row in answers.of_number(number) if not only or row.recipe == only.name]:
            return rows
        raise Refused(
            "unknown_answer", "{monitor} has no answer {answer}", monitor=monitor.name, answer=number
        )

    return _undo(context, monitor, choose)


def _undo(
    context: CommandContext, monitor: Monitor, choose: Callable[[AnswerReader], list[Answer]]
) -> Future[Reply]:
    def reply(taught: Taught) -> Reply:
        rows, recipes = taught.edit.undone, taught.edit.recipes
        notes, what = notes_of(rows), named("cycle", [row.cycle for row in rows])
        if len(said := set(map(in_words, rows))) == 1:
            what += f", {said.pop()}"
        removed = (
            named("lesson", [note.number for note in notes])
            if notes and len(recipes) == 1
            else f"answer {rows[0].number}"
        )
        where = replies.title(monitor.name, recipes[0] if len(recipes) == 1 else "")
        message = f"Removed {removed} from {where} ({what})."
        if back := [row for row in taught.edit.changes.added if row.replaced_by is None and row.is_binding]:
            message += f" The earlier answer holds again: {earlier_answer(back)}."
        if last := monitor.record.last:
            message += f" This applies to the cycles after cycle {last.cycle}."
        return {
            "message": message,
            "lessons": notes,
            "conflicts": taught.conflicts,
            "warnings": taught.warnings,
        }

    return change_answers(context, monitor, lambda answers: edits.undo(answers, choose(answers)), reply)
