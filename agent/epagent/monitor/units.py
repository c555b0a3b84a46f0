"""Finds a cycle's units and its real axis in the monitor's settings, for reasons and for charts."""

from epagent.core.checks.units import Axis, Units
from epagent.ingest.cycles.curves import Curves
from epagent.ingest.settings import Layout


def sensor_key(name: str) -> str:
    """The key of an axis that is a sensor. It has a prefix, since a sensor may be named "time"."""
    return f"sensor:{name}"


def units_of(layout: Layout) -> dict[str, str]:
    """Each sensor's unit by its name."""
    return {name: layout.channel(name).unit for name in layout.sensors}


def axis_of(layout: Layout, curves: Curves) -> Axis:
    """The cycle's real axis, or one that counts samples if no real axis was stored."""
    samples = len(curves.values)
    if layout.axis:
        unit = layout.channel(layout.axis).unit
        if curves.span:
            return Axis(sensor_key(layout.axis), layout.axis, unit, *curves.span, samples)
        if curves.duration and not layout.resample_range:
            return Axis("covered", f"{layout.axis} covered", unit, 0, curves.duration, samples)
    elif seconds := curves.span[1] if curves.span else curves.duration:
        return Axis("time", "time", "s", 0, seconds, samples)
    return Axis("samples", "sample", "", 0, samples - 1, samples)


def cycle_units(layout: Layout, curves: Curves) -> Units:
    """The units in which the detector words its reasons for this cycle."""
    axis = axis_of(layout, curves)
    duration = f"{layout.channel(layout.axis).unit} of {layout.axis}".lstrip() if layout.axis else ""
    return Units(units_of(layout), None if axis.key == "samples" else axis, duration)
