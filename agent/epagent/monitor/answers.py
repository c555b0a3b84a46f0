"""Works out how the stored answers change when one is given, imported or taken back. It stores nothing."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from epagent.monitor.verdicts import fails_a_limit
from epagent.plugin.outputs import CycleVerdict
from epagent.store.history.answers import AnswerChanges, AnswerReader
from epagent.store.records import Answer, AnswerKind, VerdictId, Via

_OWN_LESSONS = 10  # of an alarm's cycles; the others share the first one's number


@dataclass
class Edit:
    """A change of one monitor's answers."""

    changes: AnswerChanges = field(default_factory=AnswerChanges)
    given: list[Answer] = field(default_factory=list)
    undone: list[Answer] = field(default_factory=list)

    @property
    def recipes(self) -> list[str]:
        return list(dict.fromkeys(answer.recipe for answer in (*self.given, *self.undone)))


def draft_of(
    verdict: CycleVerdict, kind: AnswerKind, name: str | None, via: Via, by: str, time: str
) -> Answer:
    """A row that `give` has yet to number. A verdict with the number 0 in its id is made up."""
    result, fails_limit = verdict.result if VerdictId.parse(verdict.id).number else "", fails_a_limit(verdict)
    corrects = kind == "accept" and not fails_limit and (via != "inspection" or result == "alarm")
    about = verdict.monitor, verdict.recipe, verdict.id, verdict.cycle, result
    return Answer(*about, kind, name, fails_limit, corrects or kind == "reject", via=via, by=by, time=time)


def in_force(rows: Sequence[Answer]) -> dict[str, Answer]:
    """By the verdict's id."""
    return {row.verdict: row for row in rows if row.replaced_by is None}


def says_the_same(new: Answer, earlier: Answer) -> bool:
    return new.kind == earlier.kind and new.name in (None, earlier.name)


def give(
    drafts: Sequence[Answer], replaced: Collection[Answer], number: int, lessons_given: dict[str, int]
) -> Edit:
    """Makes one answer of these rows. `lessons_given` has the highest lesson number of each recipe."""
    edit, lessons = Edit(), defaultdict[str, dict[object, int]](dict)
    for place, draft in enumerate(drafts):
        numbers = lessons[draft.recipe]  # by what the cycles of each lesson have in common
        key: object = draft.kind, draft.name
        if draft.via == "named" or (draft.via == "alarm" and len(numbers) < _OWN_LESSONS):
            key = place
        elif draft.via == "alarm":
            key = next(iter(numbers))
        following = lessons_given.get(draft.recipe, 0) + len(numbers) + 1
        lesson = draft.lesson or numbers.setdefault(key, following)
        row = replace(
            draft, number=number, size=len(drafts), lesson=None if draft.kind == "dismiss" else lesson
        )
        edit.given.append(row)
        edit.changes.exchange(None, row)
    for row in replaced:
        edit.changes.exchange(row, replace(row, replaced_by=number))
    return edit


def undo(answers: AnswerReader, rows: Sequence[Answer], also: Sequence[Answer] = ()) -> Edit:
    """Deletes these rows, and puts back those that they had replaced. It puts back the rows `also` too."""
    edit, gone = Edit(undone=list(rows)), {(row.verdict, row.number) for row in rows}
    for row in rows:
        edit.changes.exchange(row, None)
    left = answers.after(edit.changes).of_verdicts({row.verdict for row in (*rows, *also)})
    following: dict[str, int] = {}
    for row in reversed(left):
        if (row.verdict, row.replaced_by) in gone or row in also:
            edit.changes.exchange(row, replace(row, replaced_by=following.get(row.verdict)))
        following[row.verdict] = row.number
    return edit


def undo_import(answers: AnswerReader, recipe: str, number: int) -> Edit:
    """Removes the answers that came with a baseline, and puts back those that had made way for them."""
    rows = answers.of_recipe(recipe)
    hidden = [row for row in rows if row.replaced_by == number]
    edit = undo(answers, [row for row in rows if row.number == number], hidden)
    for row in answers.after(edit.changes).of_recipe(recipe):
        if row.withdrawn_by == number:
            edit.changes.exchange(row, replace(row, withdrawn_by=None))
    return edit


def withdraw_since(answers: AnswerReader, recipe: str, number: int) -> Edit:
    """Withdraws the answers from this number on. One that had overruled an earlier answer is undone."""
    rows = [row for row in answers.of_recipe(recipe) if row.kind != "dismiss"]
    earlier = {row.verdict for row in rows if row.number < number and row.is_binding}
    edit = undo(answers, [row for row in rows if row.number >= number and row.verdict in earlier])
    later = [row for row in rows if row.number >= number and row.verdict not in earlier]
    in_history = answers.positions(later)
    for row in later:
        withdrawn = replace(row, withdrawn_by=0, is_kept=False)
        edit.changes.exchange(row, withdrawn if row.verdict in in_history else None)
    return edit


def replace_by_file(present: Sequence[Answer], brought: Sequence[Answer], number: int) -> Edit:
    """For `import`: only the file's answers teach from now on. `present` are all of the recipe's rows."""
    return _imported(list(in_force(brought).values()), present, number)


def add_from_file(
    present: Sequence[Answer], brought: Sequence[Answer], number: int, lessons_given: int
) -> tuple[Edit, list[Answer]]:
    """For `learn`: adds the file's answers. Only the good cycles of earlier files make way for them.

    `present` are all of the recipe's rows. It also returns the local ones that contradict the file.
    """
    now, in_file = in_force(present), in_force(brought)
    local = {verdict: row for verdict, row in now.items() if row.via != "import" and row.is_binding}
    outdated = {
        verdict
        for verdict, row in now.items()
        if verdict not in local and (verdict in in_file or (row.via, row.kind) == ("import", "accept"))
    }
    drafts = [row for verdict, row in in_file.items() if verdict not in local]
    # The file's numbers stay, unless another lesson may have one of them.
    if any(row.is_binding for verdict, row in now.items() if verdict not in outdated):
        numbers = {
            old: new for new, old in enumerate(dict.fromkeys(d.lesson for d in drafts), lessons_given + 1)
        }
        drafts = [replace(draft, lesson=numbers[draft.lesson]) for draft in drafts]
    disputed = [
        row for verdict, row in local.items() if verdict in in_file and in_file[verdict].kind != row.kind
    ]
    return _imported(drafts, [row for row in present if row.verdict in outdated], number), disputed


def _imported(drafts: Sequence[Answer], outdated: Sequence[Answer], number: int) -> Edit:
    """Gives a file's answers. The `outdated` rows are withdrawn, so that only a rollback brings them back."""
    now, in_file = in_force(outdated), {draft.verdict for draft in drafts}
    # A cycle that was judged here keeps its result, and so its place in the counts.
    drafts = [replace(d, result=now[d.verdict].result) if d.verdict in now else d for d in drafts]
    edit = give(drafts, (), number, {})
    for row in outdated:
        changed = replace(row, withdrawn_by=number) if row.is_binding else row
        # An answer from an earlier file is of no interest any more, unless it is about such a cycle.
        if row.replaced_by is None and (row.verdict in in_file or (row.via == "import" and not row.result)):
            changed = replace(changed, replaced_by=number)
        if changed != row:
            edit.changes.exchange(row, changed)
    return edit
