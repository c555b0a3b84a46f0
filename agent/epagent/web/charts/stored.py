"""Makes charts of the cycles in the history."""

import sqlite3
import threading
from collections.abc import Hashable, Sequence
from urllib.parse import urlencode

from cachetools import LRUCache

from epagent.config.settings import Config, MonitorSettings
from epagent.ingest.cycles.curves import Curves
from epagent.monitor.recipe import Recipe
from epagent.plugin.outputs import CycleVerdict
from epagent.store.keyvalue import State
from epagent.store.records import Design, HistoryEntry, StoredMonitor
from epagent.web.charts.band import Band
from epagent.web.charts.curves import MOST_OVERLAID, CurveChart, Drawn, cycle, overlay
from epagent.wording import counted

_bands: LRUCache[Hashable, Band | None] = LRUCache(32)  # each has at most 500 kB
_bands_lock = threading.Lock()


def curves_of(connection: sqlite3.Connection, config: Config, entry: HistoryEntry) -> Curves | str:
    """Returns the cycle's stored curves, or a sentence that says why there are none."""
    verdict, recording = entry.verdict, entry.recording
    settings = config.monitors.get(verdict.monitor.partition(":")[0])
    if not recording:
        return f"No curves are stored for cycle {verdict.cycle}."
    if not recording.is_intact:
        return f"The stored curves of cycle {verdict.cycle} are damaged."
    record = StoredMonitor(State(connection), verdict.monitor).record.get()
    if (
        not (settings and record)
        or record.predates_design(verdict)
        or recording.sensors != len(settings.sensors)
    ):
        return f"Cycle {verdict.cycle} was recorded with other sensors or settings than the present ones."
    return recording.curves


def stored_band(
    connection: sqlite3.Connection, settings: MonitorSettings, monitor: str, recipe: str
) -> Band | None:
    """The band of the baseline in force. It is cached until that baseline or its lessons change."""
    stored = StoredMonitor(State(connection), monitor).recipe(recipe)
    record = stored.record.get()
    if not record or not record.versions:
        return None
    fingerprint = stored.baseline_fingerprint(record.versions[-1])
    key = monitor, recipe, fingerprint, record.revision, Design.of(settings), settings.method
    with _bands_lock:
        if key not in _bands:
            _bands[key] = Band.of(settings, Recipe(recipe, settings, stored).good_cycles())
        return _bands[key]


def stored_cycle(
    connection: sqlite3.Connection,
    config: Config,
    entry: HistoryEntry,
    *,
    small: bool = False,
    sensor: str | None = None,
) -> CurveChart:
    verdict, curves = entry.verdict, curves_of(connection, config, entry)
    if isinstance(curves, str):
        return CurveChart(notes=[curves], small=small)
    settings = config.monitors[verdict.monitor.partition(":")[0]]
    band = stored_band(connection, settings, verdict.monitor, verdict.recipe)
    chart = cycle(settings, verdict, curves, band, small=small, sensor=sensor, address=_address(verdict))
    return chart._replace(notes=[*chart.notes, *_unmarked(verdict, curves)])


def stored_overlay(
    connection: sqlite3.Connection,
    config: Config,
    entries: Sequence[HistoryEntry],
    *,
    small: bool = False,
    sensor: str | None = None,
) -> CurveChart:
    """Lays stored cycles of one monitor over each other."""
    drawn, verdicts, notes = [], [], []
    for entry in entries[:MOST_OVERLAID]:
        verdict, curves = entry.verdict, curves_of(connection, config, entry)
        if isinstance(curves, str):
            notes.append(curves)
        else:
            drawn.append(Drawn(f"{verdict.cycle} ({verdict.result})", curves, _address(verdict)))
            verdicts.append(verdict)
            notes += _unmarked(verdict, curves)
    if not drawn:
        return CurveChart(notes=notes or ["There are no curves to show."], small=small)
    monitor, recipe = verdicts[0].monitor, verdicts[0].recipe
    settings = config.monitors[monitor.partition(":")[0]]
    sensor = sensor or next((verdict.deviation.sensor for verdict in verdicts if verdict.deviation), None)
    if all(verdict.recipe == recipe for verdict in verdicts):
        band = stored_band(connection, settings, monitor, recipe)
        chart = overlay(settings, drawn, band, small=small, sensor=sensor, recipe=recipe)
    else:
        notes.append("The cycles are of different recipes, so no band and no limits are drawn.")
        chart = overlay(settings, drawn, small=small, sensor=sensor)
    return chart._replace(notes=[*notes, *chart.notes])


def _unmarked(verdict: CycleVerdict, curves: Curves) -> list[str]:
    """A note for a cycle from an earlier release, which stored only how many values were filled in."""
    if not verdict.filled or curves.filled is not None:
        return []
    return [f"Cycle {verdict.cycle} had {counted(verdict.filled, 'value')} filled in, at unknown places."]


def _address(verdict: CycleVerdict) -> str:
    return "curve.json?" + urlencode({"name": verdict.monitor, "cycle": verdict.id})
