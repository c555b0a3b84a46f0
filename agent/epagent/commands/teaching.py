"""Carries out a change of a monitor's answers: plans it, derives the lessons, and puts both in force."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import NamedTuple

from msgspec.structs import replace

from epagent.commands.alarm_cycles import AlarmReview
from epagent.commands.context import CommandContext
from epagent.commands.replies import LessonNote, Reply, refusal
from epagent.logs import log
from epagent.monitor.answers import Edit
from epagent.monitor.baseline import Learned
from epagent.monitor.lessons import Derived, LessonUpdate
from epagent.monitor.monitor import Monitor
from epagent.monitor.recipe import Recipe
from epagent.plugin.outputs import Conflict
from epagent.store.history.answers import AnswerChanges, AnswerReader
from epagent.store.records import Answer, TrendEventKind, cycle_mark, mark_in

_MOST_LISTED = 5  # cycles or lessons in a message
_MOST_CONFLICTS = 50  # in a reply
_ROWS_PER_COMMIT = 500


class Taught(NamedTuple):
    """A change that has been made, or that a dry run has tried."""

    edit: Edit
    derived: dict[str, Derived]  # by recipe, if its lessons change
    rest: list[AnswerChanges]  # of the edit, for later commits

    @property
    def conflicts(self) -> list[Conflict]:
        found = [conflict for each in self.derived.values() for conflict in each.learned.lessons.conflicts]
        return found[:_MOST_CONFLICTS]

    @property
    def warnings(self) -> list[str]:
        return [warning for each in self.derived.values() for warning in each.warnings]


def change_answers(
    context: CommandContext,
    monitor: Monitor,
    plan: Callable[[AnswerReader], Edit],
    finish: Callable[[Taught], Reply],
    review: AlarmReview | None = None,
) -> Future[Reply]:
    """`plan` runs in the background, and may refuse. `finish` runs between two cycles, and replies."""
    reply: Future[Reply] = Future()
    source = monitor.answer_source()

    def planned() -> Edit:
        with source.reading() as answers:
            return plan(answers)

    def start_deriving(edit: Edit) -> None:
        # Only now is it known which baselines must be read, and only this thread may read them.
        recipes = (monitor.recipes[name] for name in edit.recipes if name in monitor.recipes)
        baselines = {each.name: learned for each in recipes if each.detector and (learned := each.learned())}
        monitor.start(lambda: derive(edit, baselines), end, failure_to(reply))

    def derive(edit: Edit, baselines: dict[str, Learned]) -> Taught:
        taught = Taught(edit, {}, [])
        with source.reading() as answers:
            for name, learned in baselines.items():
                derivation = LessonUpdate(source, answers.after(edit.changes), name, learned)
                if derived := derivation.after_edit(_of(name, edit.given), _of(name, edit.undone)):
                    taught.derived[name] = derived
        taught.rest.extend(_split_off_confirmations(taught))
        if review:
            detectors = {name: each.detector for name, each in taught.derived.items()}
            review.begin(
                detectors, {row.verdict for row in edit.given} - {c.verdict for c in taught.conflicts}
            )
        return taught

    def end(taught: Taught) -> None:
        if context.request.dry_run:
            reply.set_result(finish(taught))
        else:
            _put_in_force(monitor, taught)
            store_rest(taught)

    def store_rest(taught: Taught) -> None:
        """An empty job lets the pipeline commit and judge before each piece, and keeps other commands out."""

        def store_piece(_: None) -> None:
            monitor.store_answers(Edit(taught.rest.pop(0)))
            store_rest(taught)

        if taught.rest:
            monitor.start(lambda: None, store_piece, failure_to(reply))
        else:
            reply.set_result(finish(taught))

    monitor.start(planned, start_deriving, failure_to(reply))
    return reply


def failure_to(reply: Future[Reply]) -> Callable[[BaseException], None]:
    """Returns a function that ends a command's job with a refusal."""

    def fail(error: BaseException) -> None:
        if (refused := refusal(error))["code"] == "internal_error":
            log.error("internal error", exc_info=error)
        reply.set_result(refused)

    return fail


def _split_off_confirmations(taught: Taught) -> Iterator[AnswerChanges]:
    """Verdicts would wait for the commit of thousands of rows. Those that change no lesson can follow later.

    If a crash loses some, their sender has had no reply, and sends them again.
    """
    edit = taught.edit
    needed = {row.verdict for row in edit.changes.added if row.replaced_by is not None}
    needed |= {verdict for each in taught.derived.values() for verdict, _, _ in each.changes.rows}
    rows = [row for row in edit.given if not row.teaches and row.verdict not in needed]
    for start in range(_ROWS_PER_COMMIT, len(rows), _ROWS_PER_COMMIT):
        yield edit.changes.split_off(rows[start : start + _ROWS_PER_COMMIT])


def _put_in_force(monitor: Monitor, taught: Taught) -> None:
    edit, after = taught.edit, monitor.record.last.id if monitor.record.last else ""
    if edit.given:
        monitor.record.answers_given = number = edit.given[0].number

        def stamped(row: Answer) -> Answer:
            return replace(row, after=after) if row.teaches and row.number == number else row

        edit.given[:] = map(stamped, edit.given)
        for changes in (edit.changes, *(each.changes for each in taught.derived.values())):
            changes.rows |= {key: stamped(row) for key, row in changes.rows.items() if row and row.teaches}
    monitor.store_answers(edit, *taught.derived.values())
    for name in edit.recipes:
        if name in monitor.recipes and (recipe := monitor.recipes.edit(name)):
            given, undone = _of(name, edit.given), _of(name, edit.undone)
            recipe.record.answers_revision += name in taught.derived or not recipe.detector
            if name in taught.derived:
                monitor.revise(recipe, taught.derived[name])
            if recipe.record.learning:
                _uncollect(recipe, given)
            if rows := [row for row in given or undone if row.teaches]:
                kind: TrendEventKind = "reject" if any(row.kind == "reject" for row in rows) else "accept"
                recipe.mark("undo" if undone else kind, _for_the_trends(rows), rows[-1].verdict)


def _uncollect(recipe: Recipe, given: Sequence[Answer]) -> None:
    if bad := {(row.cycle, mark_in(row.verdict)) for row in given if row.kind == "reject"}:
        recipe.count_skipped("answered_bad", recipe.uncollect(lambda c: (c.id, cycle_mark(c)) in bad))


def _of(recipe: str, rows: Sequence[Answer]) -> list[Answer]:
    return [row for row in rows if row.recipe == recipe]


def _for_the_trends(rows: Sequence[Answer]) -> str:
    cycles = f"cycle {rows[0].cycle}"
    if len(rows) > 1:
        cycles = f"{len(rows)} cycles from {rows[0].cycle} to {rows[-1].cycle}"
    faults = ", ".join(sorted({row.name for row in rows if row.name})[:_MOST_LISTED])
    return f"{faults}: {cycles}" if faults else cycles


def notes_of(rows: Sequence[Answer]) -> list[LessonNote]:
    """The lessons that these rows belong to."""
    firsts = {(row.recipe, row.lesson or 0): row for row in reversed(rows) if row.teaches}
    return [LessonNote.of(firsts[key]) for key in sorted(firsts)]


def named(noun: str, names: Sequence[object]) -> str:
    """Such as "cycles 4, 7" or "12 cycles from 4 to 31"."""
    if len(names) > _MOST_LISTED:
        return f"{len(names)} {noun}s from {names[0]} to {names[-1]}"
    return f"{noun}{'s' * (len(names) > 1)} {', '.join(map(str, names))}"


def in_words(row: Answer) -> str:
    """What an answer says of its cycle."""
    if row.kind == "reject":
        return f"bad: {row.name}" if row.name else "bad"
    return "good" if row.kind == "accept" else "dismissed"


def earlier_answer(rows: Sequence[Answer]) -> str:
    """Tells of the answer that these cycles have already, by the example of the first."""
    first = rows[0]
    who = (f" by {first.by}" if first.by else "") + (f" at {first.time}" if first.time else "")
    answer = f"was answered{who} ({in_words(first)})"
    if len(rows) == 1:
        return f"cycle {first.cycle} {answer}"
    return f"{named('cycle', [row.cycle for row in rows])} have an answer; cycle {first.cycle} {answer}"
