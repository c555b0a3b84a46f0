"""One recipe of one monitor: its baseline, earlier baselines, and the cycles collected for the next."""

import msgspec
import numpy as np
from msgspec import msgpack

from epagent import Detector
from epagent.core.arrays import Floats
from epagent.runtime.baseline import Baseline, Design, Recording, calibrate
from epagent.runtime.settings import MonitorSettings
from epagent.store.state import BASELINES, State

KEPT_BASELINES = 5


class RecipeRecord(msgspec.Struct):
    versions: list[int] = []  # the last is in force
    made: int = 0
    learning: Design | None = None  # set while cycles are collected
    paused: bool = False  # the baseline in force does not judge meanwhile
    collected: int = 0
    failure: str = ""
    window: tuple[int, int] = (0, 0)  # the range of steps whose profiles are stored


class Recipe:
    def __init__(self, monitor: str, name: str, settings: MonitorSettings, state: State) -> None:
        self.name, self._monitor, self._settings, self._state = name, monitor, settings, state
        self._owner = f"recipe/{monitor}/{name}"
        self.design = Design.of(settings)
        stored = state.get(self._owner, "record")
        self.record = msgpack.decode(stored, type=RecipeRecord) if stored else RecipeRecord()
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
    def judge(self) -> Detector | None:
        return None if self.record.paused else self.detector

    @property
    def has_enough(self) -> bool:
        return self.record.learning is not None and self.record.collected >= self._settings.learn

    def baseline(self) -> Baseline | None:
        if not self.record.versions:
            return None
        return msgpack.decode(
            self._state.get(BASELINES, self._key(self.record.versions[-1])) or b"", type=Baseline
        )

    def good_curves(self) -> list[Floats]:
        """The cycles of the baseline in force, without those that were set aside."""
        baseline, report = self.baseline(), self.detector and self.detector.report
        if not baseline or not report:
            return []
        return [cycle.shape.values for at, cycle in enumerate(baseline.cycles) if at not in report.set_aside]

    def start_learning(self, *, paused: bool = False) -> None:
        self.stop_learning()
        self.record.learning, self.record.paused, self.record.failure = self.design, paused, ""

    def stop_learning(self) -> None:
        self._state.update(self._owner, ((f"learn/{at}", None) for at in range(self.record.collected)))
        self.record.learning, self.record.paused, self.record.collected = None, False, 0

    def collect(self, cycle: Recording) -> None:
        self._state.put(self._owner, f"learn/{self.record.collected}", msgpack.encode(cycle))
        self.record.collected += 1

    def collected(self) -> list[Recording]:
        stored = (self._state.get(self._owner, f"learn/{at}") for at in range(self.record.collected))
        return [msgpack.decode(cycle or b"", type=Recording) for cycle in stored]

    def install(self, baseline: Baseline) -> None:
        record = self.record
        record.made += 1
        record.versions.append(record.made)
        record.failure = ""
        self._state.put(BASELINES, self._key(record.made), msgpack.encode(baseline))
        if len(record.versions) > KEPT_BASELINES:
            self._state.put(BASELINES, self._key(record.versions.pop(0)), None)
        self._start_afresh()

    def roll_back(self) -> None:
        self._state.put(BASELINES, self._key(self.record.versions.pop()), None)
        self._start_afresh()

    def erase(self) -> None:
        self._state.update(BASELINES, ((self._key(version), None) for version in self.record.versions))
        self._state.clear(self._owner)

    def save(self) -> None:
        """Writes each of the window's profiles once."""
        if self.detector:
            steps, profiles = self.detector.checkpoint()
            before, now = range(*self.record.window), range(steps - len(profiles), steps)
            self._state.update(self._owner, ((f"window/{step}", None) for step in before if step not in now))
            for step, profile in zip(now, profiles, strict=True):
                if step not in before:
                    self._state.put(self._owner, f"window/{step}", profile.astype("<f8").tobytes())
            self.record.window = now.start, now.stop
        self._state.put(self._owner, "record", msgpack.encode(self.record))

    def _key(self, version: int) -> str:
        return f"{self._monitor}/{version}/{self.name}"

    def _start_afresh(self) -> None:
        self._state.update(self._owner, ((f"window/{step}", None) for step in range(*self.record.window)))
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
        stored = (self._state.get(self._owner, f"window/{step}") for step in range(*self.record.window))
        self.detector.restore(self.record.window[1], [np.frombuffer(row or b"", "<f8") for row in stored])

    def _refit(self, baseline: Baseline) -> None:
        """The same cycles, under the method that is now configured."""
        try:
            refitted = calibrate(self._settings, baseline.cycles, baseline.origin)
        except ValueError as error:
            self.mismatch = f"the baseline does not suit method {self._settings.method!r}: {error}"
        else:
            self._state.put(BASELINES, self._key(self.record.versions[-1]), msgpack.encode(refitted))
            self._start_afresh()
