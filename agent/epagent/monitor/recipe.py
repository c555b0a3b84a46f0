"""One recipe of one monitor: its baseline, earlier baselines, and the cycles collected for the next."""

import numpy as np

from epagent import Detector
from epagent.config.settings import MonitorSettings
from epagent.core.arrays import Floats
from epagent.monitor.baseline import calibrate
from epagent.store.records import Baseline, Design, RecipeRecord, Recording, StoredRecipe

KEPT_BASELINES = 5


class Recipe:
    def __init__(self, name: str, settings: MonitorSettings, stored: StoredRecipe) -> None:
        self.name, self._settings, self._stored = name, settings, stored
        self.design = Design.of(settings)
        self.record = stored.record.get() or RecipeRecord()
        self.detector: Detector | None = None
        self.mismatch = ""
        if self.record.learning not in (None, self.design):
            self.start_learning(paused=self.record.paused)
        self._load()

    @property
    def problem(self) -> str:
        """Why it can neither judge nor learn, if so."""
        if self.detector or self.record.learning:
            return ""
        return self.mismatch or self.record.failure or "there is no baseline; relearn or import one"

    @property
    def active_detector(self) -> Detector | None:
        """The one that judges the next cycle."""
        return None if self.record.paused else self.detector

    @property
    def has_enough(self) -> bool:
        return self.record.learning is not None and self.record.collected >= self._settings.learn

    def baseline(self) -> Baseline | None:
        if not self.record.versions:
            return None
        return self._stored.baseline(self.record.versions[-1]).get()

    def good_curves(self) -> list[Floats]:
        """The cycles of the baseline in force, without those that were set aside."""
        baseline, report = self.baseline(), self.detector and self.detector.report
        if not baseline or not report:
            return []
        return [cycle.curves.values for at, cycle in enumerate(baseline.cycles) if at not in report.set_aside]

    def start_learning(self, *, paused: bool = False) -> None:
        self.stop_learning()
        self.record.learning, self.record.paused, self.record.failure = self.design, paused, ""

    def stop_learning(self) -> None:
        self._stored.collected.clear()
        self.record.learning, self.record.paused, self.record.collected = None, False, 0

    def collect(self, cycle: Recording) -> None:
        self._stored.collected.put(self.record.collected, cycle)
        self.record.collected += 1

    def collected(self) -> list[Recording]:
        return [self._stored.collected[at] for at in range(self.record.collected)]

    def install(self, baseline: Baseline) -> None:
        record = self.record
        record.made += 1
        record.versions.append(record.made)
        record.failure = ""
        self._stored.baseline(record.made).put(baseline)
        if len(record.versions) > KEPT_BASELINES:
            self._stored.baseline(record.versions.pop(0)).put(None)
        self._start_afresh()

    def roll_back(self) -> None:
        self._stored.baseline(self.record.versions.pop()).put(None)
        self._start_afresh()

    def erase(self) -> None:
        for version in self.record.versions:
            self._stored.baseline(version).put(None)
        self._stored.collected.clear()
        self._stored.window.clear()
        self._stored.record.put(None)

    def save(self) -> None:
        """Writes each of the window's profiles once."""
        if self.detector:
            steps, profiles = self.detector.checkpoint()
            before, now = range(*self.record.window), range(steps - len(profiles), steps)
            for step in before:
                if step not in now:
                    self._stored.window.put(step, None)
            for step, profile in zip(now, profiles, strict=True):
                if step not in before:
                    self._stored.window.put(step, profile.astype("<f8").tobytes())
            self.record.window = now.start, now.stop
        self._stored.record.put(self.record)

    def _start_afresh(self) -> None:
        self._stored.window.clear()
        self.record.window = 0, 0
        self._load()

    def _load(self) -> None:
        self.detector, self.mismatch = None, ""
        baseline, settings = self.baseline(), self._settings
        if baseline is None:
            return
        if difference := baseline.design.difference(self.design):
            self.mismatch = f"the baseline was learned with {difference}; relearn, or restore the setting"
            return
        if baseline.method != settings.method:
            self._refit(baseline)
            return
        self.detector = Detector.from_bytes(
            baseline.detector, sensitivity=settings.sensitivity, checks_off=settings.checks_off
        )
        stored = (self._stored.window[step] for step in range(*self.record.window))
        self.detector.restore(self.record.window[1], [np.frombuffer(row, "<f8") for row in stored])

    def _refit(self, baseline: Baseline) -> None:
        """The same cycles, under the method that is now configured."""
        try:
            refitted = calibrate(self._settings, baseline.cycles, baseline.origin)
        except ValueError as error:
            self.mismatch = f"the baseline does not suit method {self._settings.method!r}: {error}"
        else:
            self._stored.baseline(self.record.versions[-1]).put(refitted)
            self._start_afresh()
