"""A change to a recipe's lessons. It is worked out on a copy, while the recipe goes on judging."""

from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import Future
from typing import Literal, NamedTuple

from epagent import Detector
from epagent.config.settings import MonitorSettings
from epagent.core.detector import REMEMBERED, lessons_of, scoring_of
from epagent.core.lessons.teaching import MOST_ACCEPTED, MOST_FAULTS
from epagent.monitor.baseline import alarms, refit, teach
from epagent.monitor.learned import Learned, as_recorded, stored_lesson
from epagent.monitor.recipe import Recipe
from epagent.store.records import LessonNote, Marked, Recording
from epagent.wording import counted

ALWAYS_TAUGHT = 10  # of an alarm's cycles; the rest only where these do not cover them

# Cycles that were each named, those of one alarm, or a group of like ones.
Batch = Literal["named", "alarm", "alike"]


class Revised(NamedTuple):
    learned: Learned
    detector: Detector
    refitted: bool
    new: Collection[int] = ()  # the numbers of the lessons that were added
    turned: int = 0
    recent: int = 0
    warnings: Sequence[str] = ()


class Revision:
    """Takes a calibration's place in its monitor, and holds no cycle back."""

    ends_learning = False

    def __init__(self, recipe: Recipe, revised: Future[Revised]) -> None:
        self.recipe, self._revised = recipe, revised
        self.installed: Future[Revised] = Future()  # its callback runs between two cycles

    @property
    def is_done(self) -> bool:
        return self._revised.done()

    def install(self, _monitor: str) -> bool:
        """False, as there is no new baseline."""
        if error := self._revised.exception():
            self.installed.set_exception(error)
        else:
            self.installed.set_result(self._revised.result())
        return False


def add_lessons(
    settings: MonitorSettings,
    learned: Learned,
    lessons: Sequence[Marked],
    recent: Callable[[], Iterable[Recording]],
    batch: Batch,
) -> Revised:
    """The lessons are of one kind. `recent` gives the recipe's latest cycles, oldest first."""
    if refitted := learned.needs_refit:
        learned = refit(settings, learned)
    material, is_accept = learned.material(), lessons[0].note.kind == "accept"
    known = {cycle.data for cycle in material.cycles} | {m.cycle.data for m in (*material.lessons, *lessons)}
    scratch = learned.detector(settings, REMEMBERED)

    def judge_recent() -> list[bool]:
        scratch.reset()
        return [alarms(scratch, cycle) for cycle in recent() if cycle.data not in known]

    notes: dict[int, LessonNote] = {}
    before, warnings = judge_recent(), list(learned.warnings)
    always = {"named": len(lessons), "alarm": ALWAYS_TAUGHT, "alike": 1}[batch]
    most = _share_of_the_room(learned, lessons[0]) if batch == "alike" else len(lessons)

    def is_covered(marked: Marked) -> bool:
        if batch != "alike":
            return alarms(scratch, marked.cycle) != is_accept
        # Judging it would count a bad cycle that passes among the good, against which the next is taught.
        (score,) = scoring_of(scratch).scores_alone([as_recorded(marked.cycle)])
        return (score > 1) != is_accept

    for at, marked in enumerate(lessons):
        if len(notes) >= most:
            break
        if at < always or not is_covered(marked):
            lesson = teach(scratch, marked)
            notes[lesson.number] = marked.note
            warnings += (f"Cycle {marked.cycle.id}: {w}" if len(lessons) > 1 else w for w in lesson.warnings)
    if batch == "alike" and (left := sum(not is_covered(marked) for marked in lessons)):
        warnings.append(
            f"With {counted(len(notes), 'lesson')}, {left} of these {len(lessons)} would still "
            + ("alarm. If the machine has changed for good, relearn." if is_accept else "pass.")
        )
    # The history may have lost its oldest cycles meanwhile, so the two runs are matched from the end.
    pairs = zip(reversed(before), reversed(judge_recent()), strict=False)
    turned = [now != was for was, now in pairs if was == is_accept]
    taught, old = lessons_of(scratch), {lesson.note.number: lesson for lesson in learned.lessons}
    stored = [old.get(t.number) or stored_lesson(t, notes[t.number], min(notes)) for t in taught.taught]
    learned = Learned(learned.baseline, stored, taught.given)
    return Revised(
        learned, learned.detector(settings), refitted, set(notes), sum(turned), len(turned), warnings
    )


def _share_of_the_room(learned: Learned, marked: Marked) -> int:
    """Half of what is free, so that one answer does not push out the lessons of others."""
    room = MOST_ACCEPTED if marked.note.kind == "accept" else MOST_FAULTS
    return max(1, (room - sum(note.kind == marked.note.kind for note in learned.notes)) // 2)


def remove_lessons(settings: MonitorSettings, learned: Learned, numbers: Collection[int]) -> Revised:
    if refitted := learned.needs_refit:
        learned = refit(settings, learned)
    learned = learned._replace(lessons=[kept for kept in learned.lessons if kept.note.number not in numbers])
    return Revised(learned, learned.detector(settings), refitted)
