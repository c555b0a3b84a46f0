"""A baseline that is being fitted in the background."""

from concurrent.futures import Future
from functools import partial

from epagent.config.settings import MonitorSettings
from epagent.logs import log
from epagent.monitor.baseline import calibrate
from epagent.monitor.learned import Learned
from epagent.monitor.recipe import Recipe
from epagent.monitor.services import Background
from epagent.store.records import Material


class Calibration:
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
        """Waits for the baseline, and puts it in force. False if there is none."""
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
