"""A monitor's background jobs, which fit a baseline or work out lessons, and the cycles that wait."""

from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Literal, NamedTuple

from epagent import Detector
from epagent.config.settings import MonitorSettings
from epagent.core.detector import REMEMBERED, lessons_of, scoring_of
from epagent.core.lessons.teaching import MOST_ACCEPTED, MOST_FAULTS
from epagent.ingest.cycles.curves import Cycle
from epagent.logs import log
from epagent.monitor.baseline import Learned, as_recorded, calibrate, refit, stored_lesson, teach, would_alarm
from epagent.monitor.recipe import Recipe
from epagent.monitor.services import Background
from epagent.store.keyvalue import RecordMap
from epagent.store.records import LessonNote, Marked, Material, Recording, WaitingCycle
from epagent.wording import counted

ALWAYS_TAUGHT = 10  # of an alarm's cycles; a later one is taught only if these do not cover it

# Cycles that were each named, those of one alarm, or a group of similar ones.
Batch = Literal["named", "alarm", "alike"]


class Calibration:
    """Fits a recipe's next baseline in the background."""

    def __init__(
        self,
        recipe: Recipe,
        settings: MonitorSettings,
        material: Material,
        origin: str,
        background: Background,
        *,
        ends_learning: bool,
        keeps_faults: bool,
    ) -> None:
        self.recipe = recipe
        self.ends_learning = ends_learning  # then later cycles wait for it, so that timing decides no verdict
        self.installed: Future[Learned] = Future()
        has_faults = any(note.kind == "reject" for note in recipe.notes)
        earlier = recipe.learned() if keeps_faults and has_faults else None  # a verdict waits for this read
        self._baseline = background(partial(calibrate, settings, material, origin, earlier))

    @property
    def is_done(self) -> bool:
        return self._baseline.done()

    def install(self, monitor: str) -> bool:
        """Waits for the baseline, and puts it in force. Returns False if the fit failed."""
        recipe = self.recipe
        if self.ends_learning:
            recipe.stop_learning()
        if error := self._baseline.exception():
            if self.ends_learning:
                recipe.record.failure = f"learning failed: {error}; relearn to try again"
            log.error("calibration failed", monitor=monitor, recipe=recipe.name, problem=str(error))
            self.installed.set_exception(error)
            return False
        recipe.install(self._baseline.result())
        assert recipe.detector
        where = {"monitor": monitor} | ({"recipe": recipe.name} if recipe.name else {})
        log.info("baseline ready", **where, summary=recipe.detector.report.summary)
        for warning in recipe.detector.report.warnings:
            log.warning("baseline warning", **where, warning=warning)
        self.installed.set_result(self._baseline.result())
        return True


class LessonResult(NamedTuple):
    """A recipe's baseline and detector after lessons were added or removed."""

    learned: Learned
    detector: Detector
    refitted: bool
    new: Collection[int] = ()  # the numbers of the lessons that were added
    turned: int = 0  # how many of `recent` now get the other verdict
    recent: int = 0  # how many other recent cycles had the verdict that was corrected
    warnings: Sequence[str] = ()


class LessonJob:
    """Adds or removes lessons in the background. Its monitor goes on judging meanwhile."""

    ends_learning = False

    def __init__(self, recipe: Recipe, revised: Future[LessonResult]) -> None:
        self.recipe, self._revised = recipe, revised
        self.installed: Future[LessonResult] = Future()  # its callback runs between two cycles

    @property
    def is_done(self) -> bool:
        return self._revised.done()

    def install(self, _monitor: str) -> bool:
        """Hands the result to whoever waits on `installed`. Returns False, as there is no new baseline."""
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
) -> LessonResult:
    """Teaches lessons of one kind to a copy. `recent` gives the recipe's latest cycles, oldest first."""
    if refitted := learned.baseline.needs_refit:
        learned = refit(settings, learned)
    material, is_accept = learned.material(), lessons[0].note.kind == "accept"
    known = {cycle.data for cycle in material.cycles} | {m.cycle.data for m in (*material.lessons, *lessons)}
    scratch = learned.detector(settings, REMEMBERED)

    def judge_recent() -> list[bool]:
        scratch.reset()
        return [would_alarm(scratch, cycle) for cycle in recent() if cycle.data not in known]

    notes: dict[int, LessonNote] = {}
    before, warnings = judge_recent(), list(learned.warnings)
    always = {"named": len(lessons), "alarm": ALWAYS_TAUGHT, "alike": 1}[batch]
    most = _most_lessons_at_once(learned, lessons[0]) if batch == "alike" else len(lessons)

    def is_covered(marked: Marked) -> bool:
        if batch != "alike":
            return would_alarm(scratch, marked.cycle) != is_accept
        # `judge` would remember a bad cycle that passes as a good one, and the next lesson would use that.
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
            + ("alarm. If the machine has changed permanently, relearn." if is_accept else "pass.")
        )
    # The history may have lost its oldest cycles meanwhile, so the two runs are matched from the end.
    pairs = zip(reversed(before), reversed(judge_recent()), strict=False)
    turned = [now != was for was, now in pairs if was == is_accept]
    taught, old = lessons_of(scratch), {lesson.note.number: lesson for lesson in learned.lessons}
    stored = [old.get(t.number) or stored_lesson(t, notes[t.number], min(notes)) for t in taught.taught]
    learned = Learned(learned.baseline, stored, taught.given)
    return LessonResult(
        learned, learned.detector(settings), refitted, set(notes), sum(turned), len(turned), warnings
    )


def _most_lessons_at_once(learned: Learned, marked: Marked) -> int:
    """Half of the free places, so that one answer does not push out the lessons of others."""
    room = MOST_ACCEPTED if marked.note.kind == "accept" else MOST_FAULTS
    return max(1, (room - sum(note.kind == marked.note.kind for note in learned.notes)) // 2)


def remove_lessons(settings: MonitorSettings, learned: Learned, numbers: Collection[int]) -> LessonResult:
    if refitted := learned.baseline.needs_refit:
        learned = refit(settings, learned)
    learned = learned._replace(lessons=[kept for kept in learned.lessons if kept.note.number not in numbers])
    return LessonResult(learned, learned.detector(settings), refitted)


class WaitingCycles:
    """The stored queue of cycles that wait for a baseline to be fitted."""

    def __init__(self, stored: RecordMap[WaitingCycle]) -> None:
        self._stored = stored
        numbers = sorted(map(int, stored.names()))
        self._first, self._end = (numbers[0], numbers[-1] + 1) if numbers else (0, 0)

    def __len__(self) -> int:
        return self._end - self._first

    def add(self, cycle: Cycle) -> None:
        curves = cycle.curves
        recording = Recording.of(cycle.id, curves) if curves else None
        stored = WaitingCycle(cycle.id, cycle.recipe, cycle.problem, recording, findings=cycle.findings)
        self._stored.put(self._end, stored)
        self._end += 1

    def pop(self) -> Cycle:
        """Removes and returns the oldest."""
        stored = self._stored[self._first]
        self._stored.put(self._first, None)
        self._first += 1
        curves = stored.recording.curves if stored.recording else None
        return Cycle(stored.id, stored.recipe, curves, stored.problem, stored.findings)

    def invalidate(self, problem: str) -> None:
        """Drops the curves of all waiting cycles, so that they are judged `invalid`."""
        for _ in range(len(self)):
            self.add(self.pop()._replace(curves=None, problem=problem, findings=()))
