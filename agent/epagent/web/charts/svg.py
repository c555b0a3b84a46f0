"""The geometry of the charts. templates/parts.html turns it into SVG."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.numpy_checks import stretch
from epagent.plugin.outputs import CycleVerdict

_MOST_POINTS = 400
_TOP_SCORE = 3.0  # higher scores are drawn at the top, so that the limit stays in view


class Frame(NamedTuple):
    width: int
    height: int
    left: int = 52
    top: int = 12

    @property
    def right(self) -> int:
        return self.width - 14

    @property
    def bottom(self) -> int:
        return self.height - 26

    def x(self, share: float) -> float:
        return round(self.left + share * (self.right - self.left), 1)

    def y(self, share: float) -> float:
        return round(self.bottom - share * (self.bottom - self.top), 1)


class Tick(NamedTuple):
    at: float
    label: str


class Mark(NamedTuple):
    x: float
    y: float
    verdict: CycleVerdict


class ControlChart(NamedTuple):
    frame: Frame
    marks: list[Mark]
    limit: float
    x_ticks: list[Tick]
    y_ticks: list[Tick]


class SensorChart(NamedTuple):
    frame: Frame
    sensor: str
    curve: str
    band: str
    marked: tuple[float, float] | None  # the left edge and the width of the deviation
    outside: list[tuple[float, float]]  # the points that leave the band there
    x_ticks: list[Tick]
    y_ticks: list[Tick]


def control_chart(verdicts: Sequence[CycleVerdict]) -> ControlChart:
    frame, count = Frame(960, 220), len(verdicts)
    marks = [
        Mark(frame.x((at + 0.5) / count), frame.y(min(verdict.score or 0, _TOP_SCORE) / _TOP_SCORE), verdict)
        for at, verdict in enumerate(verdicts)
    ]
    x_ticks = [Tick(mark.x, mark.verdict.cycle[-12:]) for mark in marks[:: max(1, math.ceil(count / 8))]]
    y_ticks = [Tick(frame.y(score / _TOP_SCORE), label) for score, label in enumerate(["0", "1", "2", "3+"])]
    return ControlChart(frame, marks, frame.y(1 / _TOP_SCORE), x_ticks, y_ticks)


def sensor_charts(
    sensors: Sequence[str], cycle: Floats, baseline: Sequence[Floats], verdict: CycleVerdict
) -> list[SensorChart]:
    """Each sensor's curve, over the range that the baseline's cycles cover."""
    frame, length = Frame(320, 170), len(cycle)
    points = min(length, _MOST_POINTS)
    mean, high, low = stretch(cycle, points)
    known = np.array([stretch(good, points) for good in baseline]).reshape(-1, 3, len(sensors), points)
    xs = [frame.x(share) for share in np.linspace(0, 1, points)]
    x_ticks = [
        Tick(frame.x(at / max(length - 1, 1)), str(at)) for at in _round_numbers(0, length - 1, whole=True)
    ]
    charts = []
    for at, sensor in enumerate(sensors):
        # Where a point stands for several readings, it is the furthest of them, so that no spike is lost.
        curve = np.where(high[at] - mean[at] > mean[at] - low[at], high[at], low[at])
        edges = [known[:, 1, at].max(axis=0), known[:, 2, at].min(axis=0)] if len(known) else []
        lowest, highest = np.min([curve, *edges]), np.max([curve, *edges])
        margin = 0.06 * (highest - lowest) or max(1.0, 0.01 * abs(highest))
        lowest, highest = lowest - margin, highest + margin
        ys = [[frame.y(share) for share in (line - lowest) / (highest - lowest)] for line in (curve, *edges)]
        band = _points(xs + xs[::-1], ys[1] + ys[2][::-1]) if edges else ""
        marked, outside, found = None, [], verdict.deviation
        if (
            found
            and found.sensor == sensor
            and found.first_sample is not None
            and found.last_sample is not None
        ):
            shares = np.clip(
                np.array([found.first_sample - 0.5, found.last_sample + 0.5]) / max(length - 1, 1), 0, 1
            )
            left, right = frame.x(shares[0]) - 1, frame.x(shares[1]) + 1
            marked = left, round(right - left, 1)
            beyond = np.flatnonzero((curve > edges[0]) | (curve < edges[1])).tolist() if edges else []
            outside = [(xs[point], ys[0][point]) for point in beyond if left <= xs[point] <= right]
        values = _round_numbers(lowest, highest)
        y_ticks = [Tick(frame.y((value - lowest) / (highest - lowest)), f"{value:.6g}") for value in values]
        charts.append(SensorChart(frame, sensor, _points(xs, ys[0]), band, marked, outside, x_ticks, y_ticks))
    return charts


def _points(xs: Sequence[float], ys: Sequence[float]) -> str:
    return " ".join(f"{x},{y}" for x, y in zip(xs, ys, strict=True))


def _round_numbers(low: float, high: float, *, whole: bool = False) -> list[float]:
    rough = max((high - low) / 5, 1 if whole else 1e-300)
    power = 10 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
    return [count * step for count in range(math.ceil(low / step), math.floor(high / step) + 1)]
