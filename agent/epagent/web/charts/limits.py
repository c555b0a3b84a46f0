"""Shows fixed limits as shapes on a chart, and in words."""

from collections.abc import Collection
from typing import Literal, NamedTuple

import msgspec

from epagent.ingest.cycles.limit_check import MeasuredValue, assess
from epagent.ingest.limits import Limit
from epagent.ingest.settings import Layout
from epagent.monitor.units import sensor_key
from epagent.monitor.verdicts import broke_a_limit
from epagent.plugin.outputs import CycleVerdict
from epagent.store import legacy
from epagent.web.charts.lines import amount, digits_to_tell

Outcome = Literal["kept", "broken", "not measured", ""]
_EXACT = 12  # digits


class LimitShape(msgspec.Struct, omit_defaults=True):
    """A fixed limit as the script draws it.

    `along` is the key of the axis that its positions are on. Without one, it applies to the whole curve.
    """

    name: str
    type: str
    sensor: str | None
    along: str | None
    low: float | None
    high: float | None
    start: float | None
    end: float | None
    broken: bool = False
    label: str = ""  # what the chart says after its name, if it was not kept
    side: Literal["low", "high"] | None = None  # the bound that the measured value lies beyond


class ShownLimit(NamedTuple):
    """A row of the table of fixed limits, and the limit's shape if it can be drawn."""

    name: str
    rule: str
    measured: str
    outcome: Outcome
    remark: str
    shape: LimitShape | None


def shown_limits(
    layout: Layout, recipe: str, axes: Collection[str], verdict: CycleVerdict | None = None
) -> list[ShownLimit]:
    """The recipe's limits, the broken ones first. `axes` are the keys of those that the chart can take."""
    limits = [limit for limit in layout.limits if not recipe or recipe in (limit.recipes or [recipe])]
    shown = [_shown(layout, limit, axes, verdict) for limit in limits]
    return sorted(shown, key=lambda limit: limit.outcome != "broken")


def _shown(layout: Layout, limit: Limit, axes: Collection[str], verdict: CycleVerdict | None) -> ShownLimit:
    unit = _unit(layout, limit.sensor or limit.axis)
    measured = verdict.measured or {} if verdict else {}
    value, outcome, remarks = measured.get(limit.name), _outcome(limit, verdict), []
    shape = _shape(layout, limit)
    if verdict and limit.name not in measured:
        remarks.append("It was not applied to this cycle.")
    elif value is not None and assess(limit, MeasuredValue(value)).outcome != outcome:
        # The chart has today's bounds, and the outcome was not about those.
        remarks.append("It has been changed since this cycle.")
    elif outcome == "not measured":
        shape.label = outcome
    elif outcome == "broken":
        shape.broken, shape.label = True, "not reached" if value is None else outcome
        if value is not None:
            shape.side = "low" if value < limit.bounds[0] else "high"
    if obstacle := _obstacle(layout, limit, shape, axes):
        remarks.append(f"Not drawn: {obstacle}.")
    text = "" if value is None else _measured_in_words(limit, value, unit)
    rule = _rule(limit, unit, _unit(layout, limit.axis))
    return ShownLimit(limit.name, rule, text, outcome, " ".join(remarks), None if obstacle else shape)


def _measured_in_words(limit: Limit, value: float, unit: str) -> str:
    """Formats the value with enough digits to show on which side of each bound it lies."""
    bounds = (bound for bound in (limit.low, limit.high) if bound is not None)
    return amount(value, unit, max(digits_to_tell(value, bound, 7) for bound in bounds))


def _outcome(limit: Limit, verdict: CycleVerdict | None) -> Outcome:
    """The limit's outcome when the cycle was judged, whatever its bounds are now."""
    if not verdict or not verdict.measured or limit.name not in verdict.measured:
        return ""
    if _was_broken(limit.name, verdict):
        return "broken"
    return "not measured" if verdict.measured[limit.name] is None else "kept"


def _was_broken(name: str, verdict: CycleVerdict) -> bool:
    if not (verdict.deviation and broke_a_limit(verdict)):
        return False
    if verdict.deviation.limits:
        return name in verdict.deviation.limits
    return legacy.names_broken_limit(verdict.reason, name)


def _shape(layout: Layout, limit: Limit) -> LimitShape:
    along = None
    if limit.along or limit.type == "duration":
        along = sensor_key(limit.axis) if limit.axis in layout.sampled else limit.axis
    start, end = (limit.start, limit.end) if limit.at is None else (limit.at, limit.at)
    return LimitShape(limit.name, limit.type, limit.sensor, along, limit.low, limit.high, start, end)


def _obstacle(layout: Layout, limit: Limit, shape: LimitShape, axes: Collection[str]) -> str:
    """Says why the limit cannot be drawn. It is empty if it can."""
    if limit.sensor and limit.sensor not in layout.sensors:
        return f"{limit.sensor} has no chart of its own"
    if shape.along == "samples" and layout.resample not in (None, "index"):
        return "it counts the readings as they came, and the curve is resampled"
    if shape.along and shape.along not in axes:
        return f"the curve was not stored over {limit.axis}"
    if limit.type == "duration" and limit.axis == layout.axis and layout.resample_range:
        return f"the curve shows a fixed range of {limit.axis}"
    return ""


def _unit(layout: Layout, name: str) -> str:
    return layout.channel(name).unit if name in layout.sampled else {"time": "s"}.get(name, "")


def _rule(limit: Limit, unit: str, axis_unit: str) -> str:
    if limit.low is not None and limit.high is not None:
        bounds = f"{amount(limit.low, '', _EXACT)} to {amount(limit.high, unit, _EXACT)}"
    elif limit.high is not None:
        bounds = f"at most {amount(limit.high, unit, _EXACT)}"
    else:
        bounds = f"at least {amount(limit.bounds[0], unit, _EXACT)}"
    subject = {
        "max": f"highest {limit.sensor}",
        "min": f"lowest {limit.sensor}",
        "value": limit.sensor,
        "window": f"{limit.sensor} passes through",
        "avoid": f"{limit.sensor} stays out of",
        "duration": f"length in {limit.axis}",
    }[limit.type]
    places = (("at", limit.at), ("from", limit.start), ("to", limit.end))
    where = " ".join(f"{word} {amount(place, '', _EXACT)}" for word, place in places if place is not None)
    return (
        f"{subject} {bounds}, {limit.axis} {where} {axis_unit}".rstrip() if where else f"{subject} {bounds}"
    )
