"""Fits a detector to recorded cycles, and teaches it the lessons that come with them."""

from collections.abc import Callable

from msgspec.structs import replace

from epagent import Detector
from epagent.clock import timestamp
from epagent.config.settings import MonitorSettings
from epagent.core.checks.model import Lessons
from epagent.core.detector import REMEMBERED, give_lessons, lessons_of
from epagent.core.lessons.teaching import MOST_FAULTS, Lesson
from epagent.monitor.learned import Learned, cycle_in, stored_lesson
from epagent.store.records import Baseline, Design, Marked, Material, Recording, StoredLesson
from epagent.wording import counted


def calibrate(
    settings: MonitorSettings,
    material: Material,
    origin: str,
    earlier: Learned | None = None,
    progress: Callable[[float], object] | None = None,
) -> Learned:
    """The faults of `earlier` are kept where they still apply, and the report's warnings name the others."""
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
    )
    baseline = Baseline(
        design, settings.method, timestamp(), origin, list(material.cycles), fitted.to_bytes()
    )
    learned = with_lessons(settings, baseline, material)
    return _keep_faults(settings, learned, earlier) if earlier and earlier.faults else learned


def refit(settings: MonitorSettings, learned: Learned) -> Learned:
    """The same cycles and lessons, under the present method and format."""
    again = calibrate(settings, learned.material(), learned.baseline.origin)
    baseline = replace(again.baseline, created=learned.baseline.created)
    return again._replace(baseline=baseline, given=max(again.given, learned.given))


def with_lessons(settings: MonitorSettings, baseline: Baseline, material: Material) -> Learned:
    if not material.lessons:
        return Learned(baseline, [], 0)
    detector = Learned(baseline, [], 0).detector(settings, REMEMBERED)
    for cycle in material.passed:
        alarms(detector, cycle)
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


def alarms(detector: Detector, cycle: Recording) -> bool:
    return detector.judge(cycle.curves.values, cycle.duration).alarm


def _keep_faults(settings: MonitorSettings, learned: Learned, earlier: Learned) -> Learned:
    own = {cycle_in(lesson).data for lesson in learned.lessons}
    faults = [fault for fault in earlier.faults if cycle_in(fault).data not in own]
    surplus = max(0, len(faults) + len(learned.faults) - MOST_FAULTS)
    left = []
    if faults and (difference := earlier.baseline.design.difference(learned.baseline.design)):
        left.append(f"{_no_longer(faults)}, as the earlier baseline was learned with {difference}.")
        faults = []
    elif surplus:
        left.append(f"{_no_longer(faults[:surplus])}, as only {MOST_FAULTS} faults are kept.")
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


def _no_longer(faults: list[StoredLesson]) -> str:
    numbers = ", ".join(str(fault.note.number) for fault in faults)
    return f"The new baseline leaves out {counted(len(faults), 'taught fault')} (lesson {numbers})"
