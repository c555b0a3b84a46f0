"""A change to a recipe's lessons. It is worked out on a copy, while the recipe goes on judging."""

from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import Future
from typing import NamedTuple

from epagent import Detector
from epagent.config.settings import MonitorSettings
from epagent.core.detector import REMEMBERED, lessons_of
from epagent.monitor.baseline import alarms, refit, teach
from epagent.monitor.learned import Learned, stored_lesson
from epagent.monitor.recipe import Recipe
from epagent.store.records import Marked, Recording

ALWAYS_TAUGHT = 10  # of an alarm's cycles; the rest only where these do not cover them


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
    sparingly: bool,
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

    before, notes, warnings = judge_recent(), {}, list(learned.warnings)
    for at, marked in enumerate(lessons):
        if sparingly and at >= ALWAYS_TAUGHT and alarms(scratch, marked.cycle) != is_accept:
            continue
        lesson = teach(scratch, marked)
        notes[lesson.number] = marked.note
        warnings += (f"Cycle {marked.cycle.id}: {w}" if len(lessons) > 1 else w for w in lesson.warnings)
    # The history may have lost its oldest cycles meanwhile, so the two runs are matched from the end.
    pairs = zip(reversed(before), reversed(judge_recent()), strict=False)
    turned = [now != was for was, now in pairs if was == is_accept]
    taught, old = lessons_of(scratch), {lesson.note.number: lesson for lesson in learned.lessons}
    stored = [old.get(t.number) or stored_lesson(t, notes[t.number], min(notes)) for t in taught.taught]
    learned = Learned(learned.baseline, stored, taught.given)
    return Revised(
        learned, learned.detector(settings), refitted, set(notes), sum(turned), len(turned), warnings
    )


def remove_lessons(settings: MonitorSettings, learned: Learned, numbers: Collection[int]) -> Revised:
    if refitted := learned.needs_refit:
        learned = refit(settings, learned)
    learned = learned._replace(lessons=[kept for kept in learned.lessons if kept.note.number not in numbers])
    return Revised(learned, learned.detector(settings), refitted)
