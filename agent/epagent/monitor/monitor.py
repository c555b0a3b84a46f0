"""One machine's monitor: leads each cycle to its recipe, and each verdict to its alarm."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future
from functools import partial

from msgspec import msgpack

from epagent.config.settings import MonitorSettings
from epagent.ingest.cycles.assembly import Cycle
from epagent.ingest.cycles.cutters import make_assembler
from epagent.logs import log
from epagent.monitor.alarm import Alarm
from epagent.monitor.calibration import Calibration
from epagent.monitor.learned import Learned
from epagent.monitor.recipe import Recipe
from epagent.monitor.recipes import Recipes
from epagent.monitor.revision import Revised, Revision
from epagent.monitor.services import Services
from epagent.monitor.verdicts import Judgement, conclude, judge_curves
from epagent.monitor.waiting import Waiting
from epagent.store import records
from epagent.store.records import Design, Material, MonitorRecord, Recording, StoredMonitor

_MOST_WAITING = 256  # then the pipeline waits for the calibration, which pushes back on the sources


class Monitor:
    def __init__(self, name: str, group: str, settings: MonitorSettings, services: Services) -> None:
        self.name, self.group, self.settings, self._services = name, group, settings, services
        self._stored = stored = StoredMonitor(services.state, name)
        self.record = record = stored.record.get() or MonitorRecord()
        self.alarm = Alarm(settings.alarm, record.alarm, services.output.alarm)
        self.recipes = Recipes(group, settings, stored, records.holds(services.state))
        self.calibration: Calibration | Revision | None = None
        self.silent_for = 0.0
        self._waiting = Waiting(stored.waiting)
        self._refuse = partial(services.refusals.add, f"monitors.{group}")
        if record.cutting not in (b"", _cutting(settings)):
            self._drop_unjudged_cycles()
        record.cutting = _cutting(settings)
        if record.design != Design.of(settings):
            record.design, record.design_since = Design.of(settings), record.cycles
        self.assembler = make_assembler(settings, self._refuse, stored.open_cycles.load())
        for recipe in self.recipes.values():
            if recipe.mismatch:
                log.error("baseline does not fit", monitor=name, recipe=recipe.name, problem=recipe.mismatch)

    def judge(self, cycles: Iterable[Cycle]) -> None:
        """Each gets its verdict now, or once the calibration that it has to wait for is done."""
        for cycle in cycles:
            if self._holds_back:
                self._waiting.add(cycle)
                if len(self._waiting) >= _MOST_WAITING:
                    self.poll(wait=True)
            else:
                self._judge_now(cycle)
                if (recipe := self.recipes.get(cycle.recipe)) and recipe.has_enough:
                    self.poll()

    def poll(self, *, wait: bool = False) -> None:
        """Installs a finished calibration, judges what waited for it, and starts one that is due."""
        while True:
            if self.calibration and (wait or self.calibration.is_done):
                self._install(self.calibration)
            elif not self.calibration and (due := self._recipe_with_enough()):
                self.recalibrate(
                    due, Material(due.collected()), "learned", ends_learning=True, keeps_faults=True
                )
            elif self._waiting and not self._holds_back:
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

    def revise(self, recipe: Recipe, work: Callable[[], Revised]) -> Future[Revised]:
        self.calibration = revision = Revision(recipe, self._services.background(work))
        return revision.installed

    def save(self) -> None:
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
    def _holds_back(self) -> bool:
        return self.calibration is not None and self.calibration.ends_learning

    def _recipe_with_enough(self) -> Recipe | None:
        return next((recipe for recipe in self.recipes.values() if recipe.has_enough), None)

    def _judge_now(self, cycle: Cycle) -> None:
        verdict = conclude(self.name, self.record, cycle, self._judgement(cycle))
        self._services.output.verdict(verdict, cycle.curves)
        if verdict.result in ("ok", "alarm"):
            self.alarm.observe(verdict)

    def _judgement(self, cycle: Cycle) -> Judgement:
        if cycle.curves is None:
            return Judgement("invalid", cycle.problem)
        recipe = self.recipes.for_cycle(cycle.recipe)
        if isinstance(recipe, str):
            return Judgement("invalid", recipe)
        if recipe.record.learning and not recipe.has_enough:
            recipe.collect(Recording.of(cycle.id, cycle.curves))
        if detector := recipe.active_detector:
            return judge_curves(detector, cycle.curves)
        return Judgement("learning", f"learning: {recipe.record.collected} of {self.settings.learn}")

    def _install(self, calibration: Calibration | Revision) -> None:
        self.calibration = None
        self.recipes.edit(calibration.recipe.name)
        if calibration.install(self.name):
            self.record.unjudged = ""

    def _drop_unjudged_cycles(self) -> None:
        if self._stored.open_cycles.load().pieces:
            self._refuse("lost", f"{self.name}: an unfinished cycle was cut under other settings")
        self._stored.open_cycles.clear()
        self._waiting.spoil("the monitor's settings changed before it was judged")


def _cutting(settings: MonitorSettings) -> bytes:
    """All the settings that an open cycle's rows depend on."""
    cut, channels = settings.cycle, map(settings.channel, settings.channels)
    scaling = [(channel.scale, channel.offset) for channel in channels]
    positions = cut.index is None, cut.time is None, cut.before, cut.length
    return msgpack.encode(
        (settings.channels, settings.samples, settings.resample, scaling, cut.by, positions)
    )
