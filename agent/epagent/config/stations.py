"""Names the mistakes that show only when a station is seen with its monitors and with other stations."""

import itertools
from collections.abc import Iterator, Mapping

from epagent.config.settings import MonitorSettings, SourceConfig
from epagent.ingest.paths import MISSING, is_origin_field, look_up
from epagent.plugin import StationSettings
from epagent.plugin.station.settings import overlap
from epagent.wording import nearest


def mistakes_in_stations(
    sources: Mapping[str, SourceConfig], monitors: Mapping[str, MonitorSettings]
) -> Iterator[str]:
    stations = {name: s.settings for name, s in sources.items() if isinstance(s.settings, StationSettings)}
    for source, station in stations.items():
        if sources[source].keys.format != "json":
            yield f"sources.{source}.format: a PLC's values have no format; leave it out"
        for name, monitor in monitors.items():
            if source in monitor.sources:
                yield from (f"monitors.{name}: {mistake}" for mistake in _misfits(source, station, monitor))
    for (one, first), (other, second) in itertools.combinations(stations.items(), 2):
        if first.device and type(first) is type(second) and first.device == second.device:
            for key, other_key in _clashes(first, second):
                yield f"sources.{one}.{key} and sources.{other}.{other_key} overlap in the same PLC"


def _clashes(one: StationSettings, other: StationSettings) -> Iterator[tuple[str, str]]:
    """Two stations may read the same place, but neither may write where the other reads or writes."""
    pairs = itertools.product(one.places().items(), other.places().items())
    for (key, place), (other_key, other_place) in pairs:
        is_written = key.startswith("write.") or other_key.startswith("write.")
        if is_written and overlap(place, other_place):
            yield key, other_key


def _misfits(source: str, station: StationSettings, monitor: MonitorSettings) -> Iterator[str]:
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
