"""A baseline: good cycles, the design that they were recorded under, and the detector fitted to them."""

from collections.abc import Callable, Sequence
from typing import Annotated, Literal, Self

import msgspec
import numpy as np

from epagent import Detector
from epagent.ingest.settings import Layout
from epagent.ingest.shaping import Shape
from epagent.runtime.clock import timestamp
from epagent.runtime.settings import MAX_LEARN, MonitorSettings

MAX_CYCLES = 2 * MAX_LEARN  # with those that operators accepted


class Design(msgspec.Struct, frozen=True):
    """All that gives a cycle's numbers their meaning."""

    sensors: tuple[str, ...]
    samples: int | None
    resample: str | None
    resample_range: tuple[float, float] | None
    scaling: tuple[tuple[float, float], ...]

    @classmethod
    def of(cls, layout: Layout) -> Self:
        channels = [layout.channel(name) for name in (*layout.sensors, layout.axis) if name]
        scaling = tuple((channel.scale, channel.offset) for channel in channels)
        return cls(layout.sensors, layout.samples, layout.resample, layout.resample_range, scaling)

    def difference(self, now: "Design") -> str:
        """Empty if there is none."""
        for key in self.__struct_fields__:
            if getattr(self, key) != getattr(now, key):
                before, after = (msgspec.json.encode(getattr(design, key)).decode() for design in (self, now))
                return f"{'scale and offset' if key == 'scaling' else key} {before}, but now it is {after}"
        return ""

    @property
    def duration_unit(self) -> str:
        return {None: "samples", "index": "samples", "time": "s"}.get(self.resample, f"of {self.resample}")


class Recording(msgspec.Struct, frozen=True):
    """One cycle's curves, as little-endian doubles."""

    id: str
    sensors: int
    data: bytes
    duration: float | None = None
    accepted: bool = False

    @classmethod
    def of(cls, cycle_id: str, shape: Shape) -> Self:
        return cls(cycle_id, shape.values.shape[1], shape.values.astype("<f8").tobytes(), shape.duration)

    @property
    def shape(self) -> Shape:
        return Shape(np.frombuffer(self.data, "<f8").reshape(-1, self.sensors), self.duration)


class Baseline(msgspec.Struct, frozen=True):
    design: Design
    method: str
    created: str
    origin: str
    cycles: list[Recording]
    detector: bytes


def calibrate(
    settings: MonitorSettings,
    cycles: Sequence[Recording],
    origin: str,
    progress: Callable[[float], object] | None = None,
) -> Baseline:
    design, shapes = Design.of(settings), [cycle.shape for cycle in cycles]
    detector = Detector.fit(
        [shape.values for shape in shapes],
        sensors=design.sensors,
        method=settings.method,
        samples=design.samples if design.resample else None,
        names=[cycle.id for cycle in cycles],
        durations=[len(s.values) if s.duration is None else s.duration for s in shapes],
        duration_unit=design.duration_unit,
        accepted=[at for at, cycle in enumerate(cycles) if cycle.accepted],
        progress=progress,
    )
    return Baseline(design, settings.method, timestamp(), origin, list(cycles), detector.to_bytes())


class ExportedCycle(msgspec.Struct):
    id: str
    values: Annotated[list[list[float]], msgspec.Meta(min_length=1)]
    duration: float | None = None
    accepted: bool = False


class Exported(msgspec.Struct):
    """A baseline as a file. It holds only cycles; the gateway that imports it calibrates for itself."""

    format: Literal["epagent baseline 1"]
    design: Design
    cycles: Annotated[list[ExportedCycle], msgspec.Meta(max_length=MAX_CYCLES)]

    @classmethod
    def of(cls, design: Design, cycles: Sequence[Recording]) -> Self:
        listed = [ExportedCycle(c.id, c.shape.values.tolist(), c.duration, c.accepted) for c in cycles]
        return cls("epagent baseline 1", design, listed)

    def recordings(self) -> list[Recording]:
        width = len(self.design.sensors)
        for cycle in self.cycles:
            if any(len(sample) != width for sample in cycle.values):
                raise ValueError(f"cycle {cycle.id} has a sample that is not {width} values")
        return [
            Recording(c.id, width, np.array(c.values, "<f8").tobytes(), c.duration, c.accepted)
            for c in self.cycles
        ]
