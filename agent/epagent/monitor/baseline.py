"""Fits a baseline, teaches it lessons, and tests it on cycles that it has not seen."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from epagent import Detector
from epagent.clock import timestamp
from epagent.config.settings import MonitorSettings
from epagent.core.checks import model
from epagent.core.checks.model import Lessons, Recorded, Taught
from epagent.core.checks.screening import MIN_CYCLES
from epagent.core.detector import REMEMBERED, give_lessons, lessons_of
from epagent.core.lessons.teaching import MOST_FAULTS, Lesson
from epagent.ingest.cycles.curves import Curves
from epagent.monitor.units import cycle_units
from epagent.store.records import Baseline, Design, LessonNote, Marked, Material, Recording, StoredLesson
from epagent.wording import counted

ONE_BY_ONE = 20  # a test leaves out up to this many cycles singly
FOLDS = 10  # and more of them in this many groups


class Learned(NamedTuple):
    """A baseline with its lessons, from which a detector is made."""

    baseline: Baseline
    lessons: Sequence[StoredLesson]
    given: int  # the highest number that a lesson has had
    warnings: Sequence[str] = ()  # from teaching the lessons just now

    @property
    def notes(self) -> list[LessonNote]:
        return [each.note for each in self.baseline.fitted_lessons] + [each.note for each in self.lessons]

    @property
    def faults(self) -> list[StoredLesson]:
        return [lesson for lesson in self.lessons if lesson.note.kind == "reject"]

    def detector(self, settings: MonitorSettings, remember: int = 0) -> Detector:
        detector = Detector.from_bytes(
            self.baseline.detector,
            sensitivity=settings.sensitivity,
            checks_off=settings.checks_off,
            remember=remember,
        )
        if self.given:
            give_lessons(detector, Lessons(tuple(map(taught_in, self.lessons)), self.given))
        return detector

    def material(self) -> Material:
        """The cycles and lessons from which it can be fitted again."""
        marked = [Marked(lesson.note, cycle_in(lesson), lesson.request) for lesson in self.lessons]
        return Material(self.baseline.learning_cycles, self.baseline.fitted_lessons + marked)


def stored_lesson(taught: Taught, note: LessonNote, request: int = 0) -> StoredLesson:
    data = model.encode(taught)
    return StoredLesson(msgspec.structs.replace(note, number=taught.number, name=taught.name), request, data)


def taught_in(lesson: StoredLesson) -> Taught:
    return model.decode_taught(lesson.taught)


def as_recorded(cycle: Recording) -> Recorded:
    values = cycle.curves.values
    return Recorded(values, cycle.duration or len(values))


def cycle_in(lesson: StoredLesson) -> Recording:
    cycle = taught_in(lesson).cycle
    return Recording.of(lesson.note.cycle, Curves(cycle.values, cycle.duration))


def calibrate(
    settings: MonitorSettings,
    material: Material,
    origin: str,
    earlier: Learned | None = None,
    progress: Callable[[float], object] | None = None,
) -> Learned:
    """Fits a baseline. It keeps the taught faults of `earlier` that still apply, and warns of the others."""
    design, curves = Design.of(settings), [cycle.curves for cycle in material.cycles]
    fitted = Detector.fit(
        [each.values for each in curves],
        sensors=design.sensors,
        method=settings.method,
        samples=design.samples if design.resample else None,
        names=[cycle.id for cycle in material.cycles],
        durations=[len(each.values) if each.duration is None else each.duration for each in curves],
        duration_unit=design.duration_unit,
        progress=progress,
        _units=[cycle_units(settings, each) for each in curves],
    )
    baseline = Baseline(
        design, settings.method, timestamp(), origin, list(material.cycles), fitted.to_bytes()
    )
    learned = with_lessons(settings, baseline, material)
    return _keep_faults(settings, learned, earlier) if earlier and earlier.faults else learned


def refit(settings: MonitorSettings, learned: Learned) -> Learned:
    """Fits the same cycles and lessons again, with the present method and format."""
    again = calibrate(settings, learned.material(), learned.baseline.origin)
    baseline = replace(again.baseline, created=learned.baseline.created)
    return again._replace(baseline=baseline, given=max(again.given, learned.given))


def with_lessons(settings: MonitorSettings, baseline: Baseline, material: Material) -> Learned:
    if not material.lessons:
        return Learned(baseline, [], 0)
    detector = Learned(baseline, [], 0).detector(settings, REMEMBERED)
    for cycle in material.passed:
        would_alarm(detector, cycle)
    warnings: list[str] = []
    for marked in material.lessons:
        if lessons_of(detector).given != marked.note.number - 1:
            give_lessons(detector, replace(lessons_of(detector), given=marked.note.number - 1))
        warnings += (f"Cycle {marked.cycle.id}: {warning}" for warning in teach(detector, marked).warnings)
    lessons, by_number = lessons_of(detector), {marked.note.number: marked for marked in material.lessons}
    stored = [stored_lesson(t, by_number[t.number].note, by_number[t.number].request) for t in lessons.taught]
    return Learned(baseline, stored, lessons.given, warnings)


def teach(detector: Detector, marked: Marked) -> Lesson:
    note, curves = marked.note, marked.cycle.curves
    if note.kind == "accept":
        return detector.accept(curves.values, duration=curves.duration, label=note.cycle)
    return detector.reject(curves.values, note.name, duration=curves.duration, label=note.cycle)


def would_alarm(detector: Detector, cycle: Recording) -> bool:
    return detector.judge(cycle.curves.values, cycle.duration).alarm


def _keep_faults(settings: MonitorSettings, learned: Learned, earlier: Learned) -> Learned:
    own = {cycle_in(lesson).data for lesson in learned.lessons}
    faults = [fault for fault in earlier.faults if cycle_in(fault).data not in own]
    surplus = max(0, len(faults) + len(learned.faults) - MOST_FAULTS)
    left = []
    if faults and (difference := earlier.baseline.design.difference(learned.baseline.design)):
        left.append(f"{_left_out(faults)}, as the earlier baseline was learned with {difference}.")
        faults = []
    elif surplus:
        left.append(f"{_left_out(faults[:surplus])}, as only {MOST_FAULTS} faults are kept.")
        faults = faults[surplus:]
    detector, source = learned.detector(settings), earlier._replace(lessons=faults).detector(settings)
    left += detector.keep_faults_of(source)
    # A kept fault may have a new number, but its cycle is the same object.
    notes = {id(t.cycle): fault.note for t, fault in zip(lessons_of(source).taught, faults, strict=True)}
    lessons = lessons_of(detector)
    kept = [stored_lesson(t, notes[id(t.cycle)]) for t in lessons.taught if id(t.cycle) in notes]
    detector.report.warnings.extend(left)
    give_lessons(detector, Lessons())
    baseline = replace(learned.baseline, detector=detector.to_bytes())
    return Learned(baseline, [*learned.lessons, *kept], lessons.given, learned.warnings)


def _left_out(faults: list[StoredLesson]) -> str:
    numbers = ", ".join(str(fault.note.number) for fault in faults)
    return f"The new baseline leaves out {counted(len(faults), 'taught fault')} (lesson {numbers})"


class LeftOutResult(NamedTuple):
    """How many cycles got the right verdict from a baseline that was made without them.

    `folds` equals `cycles` if they were left out one by one. It is 0 if there are too few to leave any out.
    """

    right: int
    cycles: int
    folds: int


def leave_out_in_turn(
    settings: MonitorSettings, material: Material, baseline: Baseline, progress: Callable[[float], object]
) -> tuple[LeftOutResult, LeftOutResult]:
    """Tests the good cycles, and then the lessons, which must all be bad. `baseline` is the full fit."""
    good, bad = list(material.cycles), list(material.lessons)
    good_folds, bad_folds = _folds(len(good)) if len(good) > MIN_CYCLES else 0, _folds(len(bad))
    passed = caught = 0

    def count_alarms(learned: Learned, cycles: list[Recording]) -> int:
        detector, count = learned.detector(settings), 0
        for cycle in cycles:
            detector.reset()
            count += would_alarm(detector, cycle)
        return count

    for fold in range(good_folds):
        left_out, others = good[fold::good_folds], [c for at, c in enumerate(good) if at % good_folds != fold]
        learned = calibrate(settings, material._replace(cycles=others), baseline.origin)
        passed += len(left_out) - count_alarms(learned, left_out)
        progress((fold + 1) / (good_folds + bad_folds))
    for fold in range(bad_folds):
        taught = [marked for at, marked in enumerate(bad) if at % bad_folds != fold]
        learned = with_lessons(settings, baseline, material._replace(lessons=taught))
        caught += count_alarms(learned, [marked.cycle for marked in bad[fold::bad_folds]])
        progress((good_folds + fold + 1) / (good_folds + bad_folds))
    return LeftOutResult(passed, len(good), good_folds), LeftOutResult(caught, len(bad), bad_folds)


def _folds(count: int) -> int:
    return count if count <= ONE_BY_ONE else FOLDS
