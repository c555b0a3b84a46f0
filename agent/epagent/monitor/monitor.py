"""Cuts one machine's readings into cycles, judges each by its recipe, and passes the verdicts on."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

from msgspec import msgpack

from epagent.config.settings import MonitorSettings
from epagent.ingest.account import RefusalStreak
from epagent.ingest.cycles import pieces
from epagent.ingest.cycles.curves import Cycle
from epagent.ingest.cycles.cutters import make_assembler
from epagent.ingest.cycles.progress import Progress, SavedCycles
from epagent.ingest.cycles.rows import Run
from epagent.ingest.formats.decoder import Ended
from epagent.ingest.message import Reason
from epagent.logs import log
from epagent.monitor import refusals
from epagent.monitor.alarm import Alarm
from epagent.monitor.baseline import Learned
from epagent.monitor.jobs import Calibration, LessonJob, LessonResult, WaitingCycles
from epagent.monitor.recipe import Recipe, Recipes, TrendEventWriter
from epagent.monitor.services import Services
from epagent.monitor.verdicts import Judgement, conclude, judge_curves, judge_objected, objections
from epagent.store import records
from epagent.store.records import Design, Material, MonitorRecord, Recording, StoredMonitor

T = TypeVar("T")

_MOST_WAITING = 256  # then the pipeline waits for the calibration, which pushes back on the sources


class Monitor:
    """Watches one machine. `group` is its name in the configuration, which many machines may share."""

    def __init__(self, name: str, group: str, settings: MonitorSettings, services: Services) -> None:
        self.name, self.group, self.settings, self._services = name, group, settings, services
        self._stored = stored = StoredMonitor(services.state, name)
        self.record = record = stored.record.get() or MonitorRecord()
        self.alarm = Alarm(settings.alarm, record.alarm, services.output.alarm)
        self.recipes = Recipes(
            group,
            settings,
            stored,
            records.holds(services.state),
            TrendEventWriter(name, services.add_trend_event),
        )
        self.calibration: Calibration | LessonJob | None = None
        record.source_books = {}  # the pipeline has read them, and a backup's counts do not apply here
        self._waiting = WaitingCycles(stored.waiting)
        self._report = partial(services.refusals.add, f"monitors.{group}")
        self._survive = partial(services.refusals.survive, f"monitors.{group}")
        self._latest_repeat = ""
        saved = stored.open_cycles.load()
        if record.cutting not in (b"", _cutting_settings(settings)):
            saved = self._drop_unjudged_cycles(saved)
        record.cutting = _cutting_settings(settings)
        if record.design != Design.of(settings):
            record.design, record.design_since = Design.of(settings), record.cycles
        self.assembler = make_assembler(settings, self._refuse, saved, self._survive)
        self._counts = self.assembler.counts
        self.silent_for = self._counts.silent_for
        for recipe in self.recipes.values():
            if recipe.mismatch:
                log.error("baseline does not fit", monitor=name, recipe=recipe.name, problem=recipe.mismatch)

    def feed(self, run: Run) -> None:
        if self.silent_for and self.assembler.has_new_rows(run) and not self._keeps_being_refused:
            self.silent_for = 0.0
        self.cut(self.assembler.feed, run)

    def cut(self, step: Callable[[T], list[Cycle]], argument: T) -> None:
        """Takes a step of the assembler, and judges the cycles that it closes."""
        between = self._counts.between_cycles
        try:
            cycles = step(argument)
        except Exception as error:
            self._survive(error)
            self._extend_streak("internal_error", repr(error), refusals.MESSAGE)
            cycles = self.assembler.recover()
        if cycles or self._counts.between_cycles != between:
            self._counts.streak = None
            if self.silent_for and isinstance(argument, Run | Ended):  # a timeout is no sign of life
                self.silent_for = 0.0
            self.judge(cycles)

    def pass_time(self, seconds: float) -> bool:
        """Counts time without readings. Returns True if the monitor has just become stale."""
        if self._counts.streak:
            self._counts.streak.seconds += seconds
        before, self.silent_for = self.silent_for, self.silent_for + seconds
        return before < self.settings.stale_after <= self.silent_for

    def judge(self, cycles: Iterable[Cycle]) -> None:
        """Judges each cycle now, or queues it until the baseline that it needs is fitted."""
        for cycle in cycles:
            if self.cycles_must_wait:
                self._waiting.add(cycle)
                if len(self._waiting) >= _MOST_WAITING:
                    self.poll(wait=True)
            else:
                self._judge_now(cycle)
                if (recipe := self.recipes.get(cycle.recipe)) and recipe.has_enough:
                    self.poll()

    def judge_waiting(self) -> None:
        """Judges the queued cycles without waiting for the baseline, as a station must answer now."""
        while self._waiting:
            self._judge_now(self._waiting.pop())

    def judge_unusable(self, cycle_id: str, recipe: str, problem: str) -> None:
        """Gives the verdict `invalid` to a cycle that is known to have run, but sent no usable readings."""
        self.silent_for = 0.0
        for cycle in self.assembler.invalid_cycle(cycle_id, recipe, problem):
            self._judge_now(cycle)

    def poll(self, *, wait: bool = False) -> None:
        """Installs a finished calibration, judges what waited for it, and starts one that is due."""
        while True:
            if self.calibration and (wait or self.calibration.is_done):
                self._install(self.calibration)
            elif not self.calibration and (due := self._recipe_with_enough()):
                self.recalibrate(
                    due, Material(due.collected()), "learned", ends_learning=True, keeps_faults=True
                )
            elif self._waiting and not self.cycles_must_wait:
                self._judge_now(self._waiting.pop())
            else:
                return

    def recalibrate(
        self, recipe: Recipe, material: Material, origin: str, *, ends_learning: bool, keeps_faults: bool
    ) -> Future[Learned]:
        self.calibration = calibration = Calibration(
            recipe,
            self.settings,
            material,
            origin,
            self._services.background,
            ends_learning=ends_learning,
            keeps_faults=keeps_faults,
        )
        return calibration.installed

    def revise(self, recipe: Recipe, work: Callable[[], LessonResult]) -> Future[LessonResult]:
        self.calibration = job = LessonJob(recipe, self._services.background(work))
        return job.installed

    def save(self) -> None:
        self._counts.silent_for = self.silent_for
        self._stored.open_cycles.save(self.assembler.save())
        self.recipes.save()
        self._stored.record.put(self.record)

    def erase(self) -> None:
        for recipe in list(self.recipes.values()):
            self.recipes.forget(recipe)
        self._stored.open_cycles.clear()
        self._stored.waiting.clear()
        self._stored.record.put(None)

    @property
    def _keeps_being_refused(self) -> bool:
        return bool(self._counts.streak and self._counts.streak.problem)

    def _refuse(self, reason: Reason, detail: str, count: int = 1) -> None:
        self._report(reason, detail, count)
        if reason not in ("too_many", "unusable_id"):  # these refuse no reading
            # The same refusal again adds no weight. It may be one cycle that is polled many times.
            is_another, self._latest_repeat = detail != self._latest_repeat, detail
            self._extend_streak(reason, detail, refusals.REPEAT if is_another else 0)

    def _extend_streak(self, reason: str, detail: str, weight: int) -> None:
        self._counts.streak = streak = self._counts.streak or RefusalStreak()
        refusals.extend_streak(streak, reason, detail, weight, self.settings.stale_after)

    @property
    def cycles_must_wait(self) -> bool:
        """Whether cycles wait for a baseline that is being fitted, or whose fit is next in line."""
        if self.calibration is None:
            return False
        return self.calibration.ends_learning or self._recipe_with_enough() is not None

    def _recipe_with_enough(self) -> Recipe | None:
        return next((recipe for recipe in self.recipes.values() if recipe.has_enough), None)

    def _judge_now(self, cycle: Cycle) -> None:
        try:
            judgement = self._judgement(cycle)
        except Exception as error:
            self._survive(error)
            judgement = Judgement("invalid", f"internal error: {error!r}")
        verdict = conclude(self.name, self.record, cycle, judgement)
        self._services.output.verdict(verdict, cycle.curves)
        if verdict.result in ("ok", "alarm"):
            self.alarm.observe(verdict, judgement.symptoms)
        elif verdict.result == "learning" or (
            verdict.measured and not objections(cycle.findings_for(cycle.recipe))
        ):
            self.alarm.observe_unjudged(verdict)

    def _judgement(self, cycle: Cycle) -> Judgement:
        if (
            cycle.problem == pieces.SPLIT
            and (known := self.recipes.get(cycle.recipe))
            and known.record.learning
        ):
            self.recipes.edit(known.name)
            known.uncollect(cycle.id)  # its first piece was taken for a whole cycle
        if cycle.curves is None:
            return Judgement("invalid", cycle.problem)
        recipe = self.recipes.for_cycle(cycle.recipe)
        if cycle.findings and objections(findings := cycle.findings_for(cycle.recipe)):
            return judge_objected(
                findings,
                None if isinstance(recipe, str) else recipe.active_detector,
                cycle.curves,
                self.settings,
            )
        if isinstance(recipe, str):
            return Judgement("invalid", recipe)
        if recipe.record.learning and not recipe.has_enough:
            recipe.collect(Recording.of(cycle.id, cycle.curves))
        if detector := recipe.active_detector:
            return judge_curves(detector, cycle.curves, self.settings)
        return Judgement("learning", f"learning: {recipe.record.collected} of {self.settings.learn}")

    def _install(self, calibration: Calibration | LessonJob) -> None:
        self.calibration = None
        self.recipes.edit(calibration.recipe.name)
        if calibration.install(self.name):
            self.record.unjudged = ""

    def _drop_unjudged_cycles(self, saved: SavedCycles) -> SavedCycles:
        """Drops the open and the waiting cycles, and returns only the counters."""
        if saved.pieces:
            self._report("lost", f"{self.name}: an unfinished cycle was dropped, as the settings changed")
        if book := saved.progress.counts:
            book.refuse_unexplained("lost", pending=0)
        self._stored.open_cycles.clear()
        self._waiting.invalidate("the monitor's settings changed before it was judged")
        return SavedCycles(Progress(counts=book), {}, [])


def _cutting_settings(settings: MonitorSettings) -> bytes:
    """All the settings that an open cycle's rows depend on."""
    cut, channels = settings.cycle, map(settings.channel, settings.channels)
    scaling = [(channel.scale, channel.offset) for channel in channels]
    positions = cut.index is None, cut.time is None, cut.before, cut.length
    hexadecimal = [(name, form) for name in settings.channels if (form := settings.channel(name).hex)]
    return msgpack.encode(
        (settings.channels, settings.samples, settings.resample, scaling, cut.by, positions, *hexadecimal)
    )
