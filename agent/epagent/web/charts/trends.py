"""Charts the score, the alarm rate, and each sensor's level and peak over a span of time."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from epagent.core.arrays import Floats
from epagent.store.history import Point, TrendEvent, ValueSpread
from epagent.web.charts.lines import amount, amounts, as_json, rounded

MOST_SENSORS = 12  # that are drawn at once
_FEWEST_STEPS = 8  # to tell a move from noise
_CLEAR_MOVE = 3  # times the usual difference between one step and the next
_MARK_OF_EVENT = {"notice": "notice", "accept": "answer", "reject": "answer", "undo": "answer"}


class TrendSeries(NamedTuple):
    """One line of the chart. `early` and `late` are the medians of its first and its last quarter."""

    key: str
    name: str
    unit: str
    spreads: list[ValueSpread | None]
    early: float
    late: float
    move: float  # the change, divided by the least that stands out from the noise; 0 if it is less

    @property
    def change(self) -> str:
        if not self.move:
            return ""
        size = amount(abs(self.late - self.early), self.unit, 2)
        return f"↗ up {size}" if self.late > self.early else f"↘ down {size}"

    @property
    def in_words(self) -> str:
        return amounts(self.early, self.late, self.unit, 4, "→")


class SensorTrend(NamedTuple):
    """The two lines of one sensor."""

    name: str
    level: TrendSeries
    peak: TrendSeries


class TrendChart(NamedTuple):
    """The chart of trends as JSON for the script, and its lines for the table beside it."""

    drawing: str
    overall: list[TrendSeries]
    sensors: list[SensorTrend]  # those that have moved most come first
    drawn: int  # how many of the sensors


def trend_chart(
    points: Sequence[Point],
    events: Sequence[TrendEvent],
    units: Mapping[str, str],
    until: float,
    step: int,
    first: str | None = None,
) -> TrendChart:
    """Charts the points, of which there must be at least one.

    `units` names the sensors to show, and `first` is drawn in any case.
    """
    score = _series("score", "Score", "", [point.score for point in points])
    rate = _series("rate", "Alarm rate", "%", [_alarm_rate(point) for point in points])
    overall, sensors = [series for series in (score, rate) if series], []
    for name, unit in units.items():
        level = _series(f"level:{name}", f"{name} level", unit, [point.levels.get(name) for point in points])
        peak = _series(f"peak:{name}", f"{name} peak", unit, [point.peaks.get(name) for point in points])
        if level and peak:
            sensors.append(SensorTrend(name, level, peak))
    sensors.sort(key=lambda sensor: (sensor.name != first, -max(sensor.level.move, sensor.peak.move)))
    drawn = [
        *overall,
        *(series for sensor in sensors[:MOST_SENSORS] for series in (sensor.level, sensor.peak)),
    ]
    starts = [point.start for point in points]
    # A machine whose cycles take longer than a step has not stopped between them.
    usual_pause = float(np.median(np.diff(starts))) if len(starts) >= _FEWEST_STEPS else step
    marked = [
        (datetime.fromisoformat(event.time).timestamp(), _MARK_OF_EVENT.get(event.kind, "baseline"))
        for event in events
    ]
    # The axis begins with the first cycle or event. Otherwise a new machine's cycles would be hard to see.
    until = max(until, starts[-1] + step)
    since = min(starts[0], until - _FEWEST_STEPS * step, *(time for time, _ in marked))
    drawing = {
        "kind": "trends",
        "since": since,
        "until": until,
        "step": step,
        "longestPause": 1.5 * min(usual_pause, 10 * step),
        "starts": starts,
        "cycles": [sum(point.results.values()) for point in points],
        "marks": marked,
        "series": [_drawing(series) for series in drawn],
    }
    return TrendChart(as_json(drawing), overall, sensors, min(len(sensors), MOST_SENSORS))


def _alarm_rate(point: Point) -> ValueSpread | None:
    if not (judged := point.results["ok"] + point.results["alarm"]):
        return None
    percent = 100 * point.results["alarm"] / judged
    return ValueSpread(percent, percent, percent)


def _series(key: str, name: str, unit: str, spreads: list[ValueSpread | None]) -> TrendSeries | None:
    means = np.array([spread.typical for spread in spreads if spread])
    if not len(means):
        return None
    quarter = max(len(means) // 4, 1)
    early, late = float(np.median(means[:quarter])), float(np.median(means[-quarter:]))
    return TrendSeries(key, name, unit, spreads, early, late, _move(means, late - early))


def _move(means: Floats, change: float) -> float:
    if len(means) < _FEWEST_STEPS or not change:
        return 0
    steps = np.abs(np.diff(means))
    size = abs(change) / (_CLEAR_MOVE * float(np.median(steps) or steps.mean()))
    return size if size > 1 else 0


def _drawing(series: TrendSeries) -> dict[str, Any]:
    known = iter(rounded(np.array([spread for spread in series.spreads if spread]).T.ravel()))
    drawing: dict[str, Any] = {
        "key": series.key,
        "name": series.name,
        "unit": series.unit,
        "change": series.change,
    }
    for side in ("typical",) if series.key == "rate" else ("typical", "low", "high"):
        drawing[side] = [next(known) if spread else None for spread in series.spreads]
    return drawing
