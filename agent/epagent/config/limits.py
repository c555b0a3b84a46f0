"""Names the mistakes in a monitor's fixed limits."""

from collections.abc import Iterator

from epagent.ingest.limits.keys import Limit
from epagent.ingest.settings import Layout
from epagent.wording import nearest


def mistakes_in_limits(monitor: str, layout: Layout) -> Iterator[str]:
    for at, limit in enumerate(layout.limits):
        mistakes = [*limit.mistakes(), *_misfits(limit, layout)]
        if any(_clash(limit, earlier) for earlier in layout.limits[:at]):
            mistakes.append("another limit has this name; only limits of different recipes may share one")
        yield from (f"monitors.{monitor}.limits[{at}] ({limit.name!r}): {mistake}" for mistake in mistakes)


def _clash(one: Limit, other: Limit) -> bool:
    apart = one.recipes and other.recipes and set(one.recipes).isdisjoint(other.recipes)
    return one.name == other.name and not apart


def _misfits(limit: Limit, layout: Layout) -> Iterator[str]:
    if limit.sensor is not None and limit.sensor not in layout.sampled:
        yield f"no sensor {limit.sensor!r}; {nearest(limit.sensor, layout.sampled)}"
    if limit.recipes and layout.recipe is None:
        yield "`recipe` needs the monitor's own `recipe`, the field that names it"
    if limit.axis in layout.sampled:
        if limit.axis == limit.sensor and limit.along:
            yield "`along` is the sensor itself"
    elif limit.axis == "time":
        if layout.cycle.time is None and layout.resample != "time":
            yield 'the readings have no time; set `cycle.time`, or along = "samples"'
        if min(limit.at or 0, limit.end or 0) < 0:
            yield "time counts from 0, at the cycle's first reading"
    elif limit.axis != "samples":
        choices = ["samples", "time", *layout.sampled]
        yield f"`along` cannot be {limit.axis!r}; {nearest(limit.axis, choices)}"
    elif limit.along:
        yield from _misfits_along_samples(limit, layout)


def _misfits_along_samples(limit: Limit, layout: Layout) -> Iterator[str]:
    if layout.resample == "time" and any(
        map(layout.holds, [limit.sensor] if limit.sensor else layout.sensors)
    ):
        yield 'a sensor that is sent only on change has no samples to count; set along = "time"'
    if min(limit.at or 0, limit.end or 0) < 0:
        yield "samples count from 0"
    if layout.resample is None and layout.samples:
        if max(limit.at or 0, limit.start or 0) > layout.samples - 1:
            yield f"the position is past the last sample, which is {layout.samples - 1}"
        if limit.type == "duration":
            yield f"every cycle has {layout.samples} samples, so their number tells nothing"
