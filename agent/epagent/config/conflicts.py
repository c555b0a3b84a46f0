"""Finds the mistakes that lie between keys or tables, such as a monitor that names an unknown source."""

import itertools
from collections.abc import Collection, Iterator, Mapping

from epagent.config.settings import (
    MonitorSettings,
    PluginConfig,
    SourceConfig,
)
from epagent.ingest.limits import Limit
from epagent.ingest.paths import MISSING, is_origin_field, look_up
from epagent.ingest.settings import Layout
from epagent.plugin import Sink, StationSettings
from epagent.plugin.station.settings import overlap
from epagent.wording import nearest


def unknown_sources(monitors: Mapping[str, MonitorSettings], sources: Collection[str]) -> Iterator[str]:
    for name, monitor in monitors.items():
        for source in monitor.sources:
            if source not in sources:
                yield f"monitors.{name}.sources: no source {source!r}; {nearest(source, sources)}"


def unused_sources(monitors: Mapping[str, MonitorSettings], sources: Collection[str]) -> Iterator[str]:
    used = {source for monitor in monitors.values() for source in monitor.sources}
    for name in sources:
        if name not in used:
            yield f"sources.{name}: no monitor lists it, so its readings would be lost"


def unknown_monitors(sinks: Mapping[str, PluginConfig[Sink]], monitors: Collection[str]) -> Iterator[str]:
    for name, sink in sinks.items():
        for monitor in getattr(sink.settings, "monitors", ()):
            if monitor.partition(":")[0] not in monitors:
                yield f"sinks.{name}.monitors: no monitor {monitor!r}; {nearest(monitor, monitors)}"


def sink_conflicts(sinks: Mapping[str, PluginConfig[Sink]]) -> Iterator[str]:
    """Yields a mistake for each resource, such as a GPIO line, that two sinks use."""
    holders: dict[str, str] = {}
    for name, sink in sinks.items():
        for resource in sink.settings.held_alone():
            if holders.setdefault(resource, name) != name:
                yield f"sinks.{name}: sinks.{holders[resource]} uses {resource} too; give each its own"


def limit_mistakes(monitor: str, layout: Layout) -> Iterator[str]:
    for at, limit in enumerate(layout.limits):
        mistakes = [*limit.mistakes(), *_limit_conflicts_with_monitor(limit, layout)]
        if any(_share_a_name(limit, earlier) for earlier in layout.limits[:at]):
            mistakes.append("another limit has this name; only limits of different recipes may share one")
        yield from (f"monitors.{monitor}.limits[{at}] ({limit.name!r}): {mistake}" for mistake in mistakes)


def _share_a_name(one: Limit, other: Limit) -> bool:
    apart = one.recipes and other.recipes and set(one.recipes).isdisjoint(other.recipes)
    return one.name == other.name and not apart


def _limit_conflicts_with_monitor(limit: Limit, layout: Layout) -> Iterator[str]:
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
        yield from _sample_position_mistakes(limit, layout)


def _sample_position_mistakes(limit: Limit, layout: Layout) -> Iterator[str]:
    sensors = [limit.sensor] if limit.sensor else layout.sensors
    if layout.resample == "time" and any(map(layout.holds, sensors)):
        yield 'a sensor that is sent only on change has no samples to count; set along = "time"'
    if min(limit.at or 0, limit.end or 0) < 0:
        yield "samples count from 0"
    if layout.resample is None and layout.samples:
        if max(limit.at or 0, limit.start or 0) > layout.samples - 1:
            yield f"the position is past the last sample, which is {layout.samples - 1}"
        if limit.type == "duration":
            yield f"every cycle has {layout.samples} samples, so a limit on their number can never fail"


def station_mistakes(
    sources: Mapping[str, SourceConfig], monitors: Mapping[str, MonitorSettings]
) -> Iterator[str]:
    stations = {name: s.settings for name, s in sources.items() if isinstance(s.settings, StationSettings)}
    for source, station in stations.items():
        if sources[source].keys.format != "json":
            yield f"sources.{source}.format: a PLC's values have no format; leave it out"
        for name, monitor in monitors.items():
            if source in monitor.sources:
                yield from (
                    f"monitors.{name}: {mistake}"
                    for mistake in _station_conflicts_with_monitor(source, station, monitor)
                )
    for (one, first), (other, second) in itertools.combinations(stations.items(), 2):
        if first.device and type(first) is type(second) and first.device == second.device:
            for key, other_key in _overlapping_keys(first, second):
                yield f"sources.{one}.{key} and sources.{other}.{other_key} overlap in the same PLC"


def _overlapping_keys(one: StationSettings, other: StationSettings) -> Iterator[tuple[str, str]]:
    """Two stations may read the same place, but neither may write where the other reads or writes."""
    pairs = itertools.product(one.places().items(), other.places().items())
    for (key, place), (other_key, other_place) in pairs:
        is_written = key.startswith("write.") or other_key.startswith("write.")
        if is_written and overlap(place, other_place):
            yield key, other_key


def _station_conflicts_with_monitor(
    source: str, station: StationSettings, monitor: MonitorSettings
) -> Iterator[str]:
    if station.trigger is not None:
        if monitor.cycle.by != "message":
            yield f'source {source} has a trigger, and gives whole cycles; set cycle.by = "message"'
        if len(monitor.sources) > 1:
            yield f"source {source} has a trigger, and must be the monitor's only source"
        for key in ("long", "hold", "topic"):
            if getattr(monitor, key):
                yield f"`{key}` does not go with source {source}, which has a trigger"
    if len(monitor.sources) == 1:
        names = [name for name in station.read if name not in station.inputs]
        record = dict.fromkeys(names if station.trigger else [*names, "time"], 0)
        for field in (*monitor.value_fields, *monitor.other_fields):
            if not is_origin_field(field) and look_up(record, field) is MISSING:
                yield f"sources.{source}.read has no value {field!r}; {nearest(str(field), names)}"
