"""Fits a detector to recorded cycles."""

from collections.abc import Callable, Sequence

from epagent import Detector
from epagent.clock import timestamp
from epagent.config.settings import MonitorSettings
from epagent.store.records import Baseline, Design, Recording


def calibrate(
    settings: MonitorSettings,
    cycles: Sequence[Recording],
    origin: str,
    progress: Callable[[float], object] | None = None,
) -> Baseline:
    design, curves = Design.of(settings), [cycle.curves for cycle in cycles]
    detector = Detector.fit(
        [each.values for each in curves],
        sensors=design.sensors,
        method=settings.method,
        samples=design.samples if design.resample else None,
        names=[cycle.id for cycle in cycles],
        durations=[len(each.values) if each.duration is None else each.duration for each in curves],
        duration_unit=design.duration_unit,
        accepted=[at for at, cycle in enumerate(cycles) if cycle.accepted],
        progress=progress,
    )
    return Baseline(design, settings.method, timestamp(), origin, list(cycles), detector.to_bytes())
