"""One machine's monitor: gives every cycle its verdict."""

import zlib
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol, Self, get_args

import msgspec
from msgspec import msgpack

from epagent.ingest.assembly import Cycle
from epagent.ingest.cutters import make_assembler
from epagent.ingest.shaping import Shape
from epagent.plugin.outputs import (
    AlarmChange,
    Condition,
    CycleVerdict,
    Deviation,
    Learning,
    MonitorState,
    Result,
)
from epagent.runtime.alarm import Alarm, AlarmRecord
from epagent.runtime.baseline import Baseline, Design, Recording, calibrate
from epagent.runtime.clock import timestamp
from epagent.runtime.logs import Refusals, log
from epagent.runtime.recipe import Recipe
from epagent.runtime.settings import MonitorSettings
from epagent.runtime.waiting import Waiting
from epagent.store.state import State

HOLDS = "holds"  # by configured monitor: why it must not learn unasked
_MOST_WAITING = 256  # then the pipeline waits for the calibration, which pushes back on the sources


class Output(Protocol):
    def verdict(self, verdict: CycleVerdict, shape: Shape | None) -> None: ...

    def alarm(self, change: AlarmChange) -> None: ...


@dataclass(frozen=True)
class Services:
    state: State
    output: Output
    refusals: Refusals
    background: Callable[[Callable[[], Baseline]], Future[Baseline]]


@dataclass(frozen=True)
class Calibration:
    recipe: Recipe
    result: Future[Baseline]
    ends_learning: bool  # then later cycles wait for it, so that timing decides no verdict
    installed: Future[None] = field(default_factory=Future)


class MonitorRecord(msgspec.Struct):
    cutting: bytes = b""  # the settings under which the open cycles were cut
    design: Design | None = None
    design_since: int = 0  # the count of cycles at which that design began
    cycles: int = 0
    results: dict[Result, int] = msgspec.field(default_factory=lambda: dict.fromkeys(get_args(Result), 0))
    recipe: str = ""  # of the latest cycle
    last: CycleVerdict | None = None
    unjudged: str = ""  # why the latest cycle was invalid, until that is acknowledged
    alarm: AlarmRecord = msgspec.field(default_factory=AlarmRecord)

    @classmethod
    def load(cls, state: State, monitor: str) -> Self:
        stored = state.get(f"monitor/{monitor}", "record")
        return msgpack.decode(stored, type=cls) if stored else cls()

    def predates_design(self, verdict: CycleVerdict) -> bool:
        return int(verdict.id.split("-")[-2]) <= self.design_since


class Monitor:
    def __init__(self, name: str, group: str, settings: MonitorSettings, services: Services) -> None:
        self.name, self.group, self.settings, self._services = name, group, settings, services
        self._state, self._owner = services.state, f"monitor/{name}"
        self.record = record = MonitorRecord.load(self._state, name)
        self.alarm = Alarm(settings.alarm, record.alarm, services.output.alarm)
        self.recipes = {
            recipe: Recipe(name, recipe, settings, self._state)
            for recipe in self._state.items(f"recipes/{name}")
        }
        self.calibration: Calibration | None = None
        self.silent_for = 0.0
        self._touched: set[Recipe] = set(self.recipes.values())
        self._waiting = Waiting(self._state, name)
        self._drop_cycles_cut_otherwise()
        if record.design != Design.of(settings):
            record.design, record.design_since = Design.of(settings), record.cycles
        refuse = partial(services.refusals.add, f"monitors.{group}")
        self.assembler = make_assembler(settings, refuse, self._state.items(f"cycles/{name}"))
        for recipe in self.recipes.values():
            if recipe.mismatch:
                log.error("baseline does not fit", monitor=name, recipe=recipe.name, problem=recipe.mismatch)

    def take(self, cycles: Iterable[Cycle]) -> None:
        for cycle in cycles:
            if self._holds_back:
                self._waiting.add(cycle)
                if len(self._waiting) >= _MOST_WAITING:
                    self.poll(wait=True)
            else:
                self._judge(cycle)

    def poll(self, *, wait: bool = False) -> None:
        """Installs a finished calibration, judges what waited for it, and starts one that is due."""
        while True:
            if self.calibration and (wait or self.calibration.result.done()):
                self._finish_calibration(self.calibration)
            elif not self.calibration and (
                due := next((r for r in self.recipes.values() if r.has_enough), None)
            ):
                self.recalibrate(due, due.collected(), "learned", ends_learning=True)
            elif self._waiting and not self._holds_back:
                self._judge(self._waiting.take(), polling=True)
            else:
                return

    def recalibrate(
        self, recipe: Recipe, cycles: Sequence[Recording], origin: str, *, ends_learning: bool
    ) -> Future[None]:
        result = self._services.background(partial(calibrate, self.settings, cycles, origin))
        self.calibration = Calibration(recipe, result, ends_learning)
        return self.calibration.installed

    def recipe(self, name: str) -> Recipe | None:
        """Adds the recipe if it is new. None if there is no room."""
        if name not in self.recipes:
            if len(self.recipes) >= self.settings.max_recipes:
                return None
            self.recipes[name] = Recipe(self.name, name, self.settings, self._state)
            self._state.put(f"recipes/{self.name}", name, b"")
        self._touched.add(self.recipes[name])
        return self.recipes[name]

    def forget(self, recipe: Recipe) -> None:
        recipe.erase()
        self._touched.discard(self.recipes.pop(recipe.name))
        self._state.put(f"recipes/{self.name}", recipe.name, None)

    def erase(self) -> None:
        for recipe in list(self.recipes.values()):
            self.forget(recipe)
        for owner in ("monitor", "cycles", "waiting"):
            self._state.clear(f"{owner}/{self.name}")

    def save(self) -> None:
        self._state.update(f"cycles/{self.name}", self.assembler.save())
        for recipe in self._touched:
            recipe.save()
        self._touched.clear()
        self._state.put(self._owner, "record", msgpack.encode(self.record))

    @property
    def is_silent(self) -> bool:
        return self.silent_for >= self.settings.stale_after

    def describe(self, outage: str) -> MonitorState:
        """`outage` names a source of this monitor that is down."""
        record, alarm = self.record, self.alarm.active
        # Until a cycle names a known recipe, any baseline shows that the monitor can judge.
        recipe = self.recipes.get(record.recipe) or next((r for r in self.recipes.values() if r.judge), None)
        fault = (recipe.problem if recipe else self._hold_reason()) or record.unjudged
        silence = f"no readings for over {self.settings.stale_after:g} s" if self.is_silent else ""
        learning = None
        if recipe is None or recipe.record.learning:
            learning = Learning(record.recipe, recipe.record.collected if recipe else 0, self.settings.learn)
        reasons: dict[Condition, str] = {
            "alarm": alarm.reason if alarm else "",
            "fault": fault,
            "stale": outage or silence,
            "learning": f"{learning.cycles} of {learning.needed} good cycles" if learning else "",
        }
        state: Condition = next((state for state, reason in reasons.items() if reason), "ok")
        warnings = [
            f"recipe {name}: {warning}" if name else warning
            for name, each in self.recipes.items()
            for warning in (*(each.detector.report.warnings if each.detector else ()), each.record.failure)
            if warning
        ]
        return MonitorState(
            state=state,
            reason=reasons.get(state, ""),
            ready=bool(recipe and recipe.judge) and not fault and not outage,
            cycles=record.cycles,
            results=record.results.copy(),
            alarm=alarm,
            shelved_until=self.alarm.shelved_until,
            learning=None if fault and not recipe else learning,
            warnings=warnings,
            last=record.last,
        )

    @property
    def _holds_back(self) -> bool:
        return self.calibration is not None and self.calibration.ends_learning

    def _judge(self, cycle: Cycle, *, polling: bool = False) -> None:
        self.record.recipe, shape = cycle.recipe, cycle.shape
        recipe = self._recipe_for(cycle) if shape else cycle.problem
        if shape is None or isinstance(recipe, str):
            self._conclude(cycle, "invalid", None, str(recipe))
            return
        if recipe.record.learning and not recipe.has_enough:
            recipe.collect(Recording.of(cycle.id, shape))
        if detector := recipe.judge:
            found = detector.judge(shape.values, shape.duration, shape.filled)
            deviation = (
                Deviation(found.check, found.sensor, *(found.samples or (None, None)))
                if found.alarm
                else None
            )
            self.alarm.observe(
                self._conclude(cycle, "alarm" if found.alarm else "ok", found.score, found.reason, deviation)
            )
        else:
            self._conclude(
                cycle, "learning", None, f"learning: {recipe.record.collected} of {self.settings.learn}"
            )
        if recipe.has_enough and not polling:
            self.poll()

    def _recipe_for(self, cycle: Cycle) -> Recipe | str:
        """The recipe that takes the cycle, or why there is none."""
        if cycle.recipe not in self.recipes:
            if self.settings.recipe and not cycle.recipe:
                return f"the cycle names no recipe in {self.settings.recipe!r}"
            if self.settings.recipe and self.settings.unknown_recipe == "report":
                return f"recipe {cycle.recipe!r} has no baseline; relearn or import one"
            if reason := self._hold_reason():
                return reason
            if not (new := self.recipe(cycle.recipe)):
                return f"no room for recipe {cycle.recipe!r}: max_recipes is {self.settings.max_recipes}"
            new.start_learning()
        recipe = self.recipes[cycle.recipe]
        self._touched.add(recipe)
        return recipe.problem or recipe

    def _hold_reason(self) -> str:
        return (self._state.get(HOLDS, self.group) or b"").decode()

    def _conclude(
        self,
        cycle: Cycle,
        result: Result,
        score: float | None,
        reason: str,
        deviation: Deviation | None = None,
    ) -> CycleVerdict:
        record, shape = self.record, cycle.shape
        record.cycles += 1
        record.results[result] += 1
        record.unjudged = f"cycle {cycle.id} could not be judged: {reason}" if result == "invalid" else ""
        filled = 0 if shape is None or shape.filled is None else int(shape.filled.sum())
        if filled:
            reason = f"{reason}{'; ' * bool(reason)}{filled} missing value{'s' * (filled > 1)} filled in"
        # The checksum keeps ids apart when a gateway starts again from empty state.
        checksum = zlib.crc32(shape.values.tobytes() if shape else b"", zlib.crc32(cycle.id.encode()))
        verdict_id = f"{self.name}-{record.cycles}-{checksum:08x}"
        record.last = verdict = CycleVerdict(
            verdict_id,
            self.name,
            cycle.id,
            timestamp(),
            result,
            score,
            reason,
            cycle.recipe,
            filled,
            deviation,
        )
        self._services.output.verdict(verdict, shape)
        return verdict

    def _finish_calibration(self, calibration: Calibration) -> None:
        recipe, self.calibration = calibration.recipe, None
        self._touched.add(recipe)
        if calibration.ends_learning:
            recipe.stop_learning()
        if error := calibration.result.exception():
            if calibration.ends_learning:
                recipe.record.failure = f"learning failed: {error}; relearn to try again"
            log.error("calibration failed", monitor=self.name, recipe=recipe.name, problem=str(error))
            calibration.installed.set_exception(error)
            return
        recipe.install(calibration.result.result())
        self.record.unjudged = ""
        assert recipe.detector
        where = {"monitor": self.name} | ({"recipe": recipe.name} if recipe.name else {})
        log.info("baseline ready", **where, summary=recipe.detector.report.summary)
        for warning in recipe.detector.report.warnings:
            log.warning("baseline warning", **where, warning=warning)
        calibration.installed.set_result(None)

    def _drop_cycles_cut_otherwise(self) -> None:
        settings, cut = self.settings, self.settings.cycle
        scaling = [
            (settings.channel(name).scale, settings.channel(name).offset) for name in settings.channels
        ]
        positions = cut.index is None, cut.time is None, cut.before, cut.length
        cutting = msgpack.encode(
            (settings.channels, settings.samples, settings.resample, scaling, cut.by, positions)
        )
        if self.record.cutting not in (b"", cutting):
            owner = f"cycles/{self.name}"
            if any(key.startswith("rows/") for key in self._state.items(owner)):
                detail = f"{self.name}: an unfinished cycle was cut under other settings"
                self._services.refusals.add(f"monitors.{self.group}", "lost", detail)
            self._state.clear(owner)
            self._waiting.spoil("the monitor's settings changed before it was judged")
        self.record.cutting = cutting
