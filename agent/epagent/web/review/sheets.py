"""What the baseline and lessons in force make of a recipe's queued cycles. Each is measured only once."""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from epagent import Detector
from epagent.config.settings import MonitorSettings
from epagent.core.arrays import Floats
from epagent.core.detector import scoring_of
from epagent.core.groups import Likeness
from epagent.monitor.learned import as_recorded
from epagent.monitor.recipe import Recipe
from epagent.plugin.outputs import CycleVerdict
from epagent.store.records import Design, Recording, StoredRecipe

_KEPT_SHEETS = 16
_KEPT_GAUGES = 2  # each is a whole detector


class Measured(NamedTuple):
    deviation: Floats
    is_settled: bool  # it would now get the other verdict


class Gauge:
    """A copy of the recipe's detector, so that the pipeline's own is never touched."""

    def __init__(self, detector: Detector, baseline: list[Recording]) -> None:
        self._scoring = scoring_of(detector)
        self._likeness = Likeness(self._scoring, map(as_recorded, baseline))
        self.room = self._likeness.room

    def measure(self, verdict: CycleVerdict, recording: Recording) -> Measured:
        cycle = as_recorded(recording)
        (score,) = self._scoring.scores_alone([cycle])
        if verdict.filled:  # it was judged with other values than were stored
            is_settled = False
        elif verdict.result == "ok":
            is_settled = score > 1
        elif verdict.deviation and verdict.deviation.check == "shape":
            # The chart may have alarmed at a run of cycles, each of which passes alone.
            is_settled = score <= 1 < self._scoring.scores_alone([cycle], with_examples=False)[0]
        else:
            is_settled = score <= 1
        return Measured(self._likeness.deviation(cycle).astype(np.float32), is_settled)


@dataclass
class Sheet:
    key: Hashable
    since: str  # when the baseline was made; empty without one
    taught: set[str]  # the verdicts' ids
    names: list[str]  # of the taught faults
    room: Floats | None  # None if there is no detector
    measured: dict[str, Measured | None] = field(default_factory=dict)  # None if the curves are of no use
    grouped: dict[tuple[str, ...], list[list[int]]] = field(default_factory=dict)


class Sheets:
    """For the page's one thread."""

    def __init__(self) -> None:
        self._sheets: OrderedDict[tuple[str, str], Sheet] = OrderedDict()
        self._gauges: OrderedDict[Hashable, Gauge] = OrderedDict()

    def sheet(self, monitor: str, name: str, settings: MonitorSettings, stored: StoredRecipe) -> Sheet:
        record = stored.record.get()
        state = record and (record.revision, [stored.baseline_mark(each) for each in record.versions[-1:]])
        judging = Design.of(settings), settings.method, settings.sensitivity, tuple(settings.checks_off)
        key = monitor, name, repr(state), judging
        sheet = self._sheets.pop((monitor, name), None)
        if sheet is None or sheet.key != key:
            recipe = Recipe(name, settings, stored)
            baseline = recipe.baseline()
            gauge = self._new_gauge(key, recipe)
            names = sorted({note.name for note in recipe.notes if note.name})
            taught = {note.verdict for note in recipe.notes}
            sheet = Sheet(
                key, baseline.created if baseline else "", taught, names, gauge.room if gauge else None
            )
        self._sheets[monitor, name] = sheet
        if len(self._sheets) > _KEPT_SHEETS:
            self._sheets.popitem(last=False)
        return sheet

    def gauge(self, sheet: Sheet, name: str, settings: MonitorSettings, stored: StoredRecipe) -> Gauge | None:
        """Call it in the transaction that gave the sheet."""
        if sheet.room is None:
            return None
        return self._gauges.get(sheet.key) or self._new_gauge(sheet.key, Recipe(name, settings, stored))

    def _new_gauge(self, key: Hashable, recipe: Recipe) -> Gauge | None:
        if not (recipe.detector and (baseline := recipe.baseline())):
            return None
        self._gauges[key] = gauge = Gauge(recipe.detector, baseline.cycles)
        if len(self._gauges) > _KEPT_GAUGES:
            self._gauges.popitem(last=False)
        return gauge
