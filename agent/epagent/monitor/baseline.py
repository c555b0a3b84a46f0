"""Fits a baseline, and makes a detector of it and its lessons."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from epagent import Detector
from epagent.clock import timestamp
from epagent.config.settings import MonitorSettings
from epagent.core.checks import model
from epagent.core.checks.advice import about_set_aside
from epagent.core.checks.model import Lessons, Recorded, Report
from epagent.core.detector import teaching_of
from epagent.ingest.cycles.curves import Curves
from epagent.monitor.units import cycle_units
from epagent.store.records import Baseline, DerivedLessons, Design, Recording


class Learned(NamedTuple):
    """A baseline with the lessons that were derived for it."""

    baseline: Baseline
    lessons: DerivedLessons = DerivedLessons()

    @property
    def fit(self) -> bytes:
        """The detector without lessons."""
        return self.lessons.refit or self.baseline.detector

    @property
    def taught(self) -> Lessons:
        return lessons_in(self.lessons)

    @property
    def places(self) -> list[int]:
        """The place in the baseline's cycles of each cycle that the fit was given."""
        return [at for at in range(len(self.baseline.cycles)) if at not in self.lessons.left_out]

    def detector(self, settings: MonitorSettings, remember: int = 0) -> Detector:
        detector = Detector.from_bytes(
            self.fit, sensitivity=settings.sensitivity, checks_off=settings.checks_off, remember=remember
        )
        if self.lessons.taught:
            teaching_of(detector).load(self.taught)
        return detector

    def reasons(self, report: Report | None = None) -> dict[int, str]:
        """Why each cycle was set aside, by its place. Giving the detector's report saves time."""
        report, places = report or model.decode(self.fit).report, self.places
        reasons = report.set_aside_reasons or ["it differs from the other cycles"] * len(report.set_aside)
        return {places[at]: reason for at, reason in zip(report.set_aside, reasons, strict=True)}

    def set_aside(self) -> list[tuple[Recording, str]]:
        """The cycles that did not fit, with the reasons. Some may have been answered since."""
        return [(self.baseline.cycles[at], reason) for at, reason in self.reasons().items()]

    def doubt(self, report: Report) -> str:
        """Why the baseline cannot be trusted. That ends once each set-aside cycle is answered good or bad."""
        is_open = any(self.lessons.answered.get(at, "dismiss") == "dismiss" for at in self.reasons(report))
        if report.doubt and (is_open or not report.set_aside):
            return f"{report.doubt} Say whether each of them was good, or relearn."
        return ""

    def questions(self, report: Report) -> list[tuple[Recording, str]]:
        """The set-aside cycles that await an answer. While there is doubt, a dismissal is not enough."""
        enough = ("accept", "reject") if self.doubt(report) else ("accept", "reject", "dismiss")
        reasons, answered = self.reasons(report), self.lessons.answered
        return [
            (self.baseline.cycles[at], why) for at, why in reasons.items() if answered.get(at) not in enough
        ]

    def warnings(self, report: Report) -> list[str]:
        """The report's and the lessons' warnings. One about a set-aside cycle ends with its answer."""
        cycles = self.baseline.cycles
        asked = [(cycles[at].id, reason) for at, reason in self.reasons(report).items()]
        still_open = [(cycle.id, reason) for cycle, reason in self.questions(report)]
        ended = set(about_set_aside(asked)) - set(about_set_aside(still_open))
        return [each for each in (*report.warnings, *self.lessons.warnings) if each not in ended]


def lessons_in(derived: DerivedLessons) -> Lessons:
    return model.decode_as(Lessons, derived.taught) if derived.taught else Lessons()


def as_recorded(cycle: Recording) -> Recorded:
    values = cycle.curves.values
    return Recorded(values, cycle.duration or len(values))


def as_recording(cycle_id: str, cycle: Recorded) -> Recording:
    return Recording.of(cycle_id, Curves(cycle.values, cycle.duration))


def would_alarm(detector: Detector, cycle: Recording) -> bool:
    return detector.judge(cycle.curves.values, cycle.duration).alarm


def fit_baseline(
    settings: MonitorSettings,
    cycles: Sequence[Recording],
    origin: str,
    progress: Callable[[float], object] | None = None,
) -> Baseline:
    design, curves = Design.of(settings), [cycle.curves for cycle in cycles]
    fitted = Detector.fit(
        [each.values for each in curves],
        sensors=design.sensors,
        method=settings.method,
        samples=design.samples if design.resample else None,
        names=[cycle.id for cycle in cycles],
        durations=[len(each.values) if each.duration is None else each.duration for each in curves],
        duration_unit=design.duration_unit,
        progress=progress,
        _units=[cycle_units(settings, each) for each in curves],
    )
    return Baseline(design, settings.method, timestamp(), origin, list(cycles), fitted.to_bytes())
