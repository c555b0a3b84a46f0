"""Reads the TOML file, and names every mistake in it with its place."""

import itertools
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import msgspec
import tomli

from epagent.config.settings import (
    AgentSettings,
    Config,
    MonitorSettings,
    PluginConfig,
    SourceConfig,
    SourceKeys,
    require_name,
)
from epagent.config.tables import Converter, Table, keys_of
from epagent.config.web import WebSettings
from epagent.ingest.formats.framing import decode_file
from epagent.ingest.limits import Limit
from epagent.ingest.paths import MISSING, is_origin_field, look_up
from epagent.ingest.settings import Layout
from epagent.plugin import PluginError, Settings, Sink, Source, Station, StationSettings, discovery
from epagent.plugin.station.settings import overlap
from epagent.remedies import with_remedy
from epagent.wording import nearest

_KINDS: tuple[discovery.Kind, ...] = ("sources", "sinks")
# A PLC's values are not decoded. `format` is accepted here, and refused later with a clearer message.
_COMMON_TO_STATIONS = ["restart_after", "sequence", "format"]

MAX_BYTES = 4 * 2**20
_SECTIONS = ("agent", "sources", "monitors", "sinks", "web")

T = TypeVar("T")


class ConfigError(Exception):
    """A configuration cannot be used. The message has a line for each mistake."""

    def __init__(self, path: Path, problems: list[str]) -> None:
        super().__init__("\n".join(f"{path}: {problem}" for problem in dict.fromkeys(problems)))


def load_config(path: Path) -> Config:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(path, [with_remedy(f"cannot be read: {error.strerror}")]) from None
    return parse_config(data, path)


def parse_config(data: bytes, path: Path) -> Config:
    """Reads `data` as if it were the file at `path`."""
    if len(data) > MAX_BYTES:
        raise ConfigError(path, [f"the file is larger than {MAX_BYTES >> 20} MiB"])
    text = decode_file(data)
    try:
        document = tomli.loads(text)
    except RecursionError:
        raise ConfigError(path, ["the file is nested too deeply"]) from None
    except ValueError as error:
        raise ConfigError(path, [f"not valid TOML: {error}{_syntax_hint(text, error)}"]) from None
    return _config_from(path, document)


def state_dir_in(path: Path) -> Path | None:
    """Finds `agent.state_dir` even in a file that has mistakes."""
    with suppress(OSError, ValueError), path.open("rb") as file:
        text = decode_file(file.read(MAX_BYTES))
        for setting in re.finditer(r"""^[^#\n]*?\b(state_dir\s*=\s*(?:".*?"|'.*?'))""", text, re.MULTILINE):
            return path.absolute().parent / str(tomli.loads(setting[1])["state_dir"])
    return None


def _syntax_hint(text: str, error: ValueError) -> str:
    """Suggests the cause of a syntax error. It never quotes the line, which may hold a password."""
    number = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    if re.search("[\u2018-\u201e]", line):
        return '; use straight quotes (") in place of curly ones'
    if re.search("[\xa0\u200b\u3000]", line):
        return "; the line has an invisible special space, so type it again"
    return "; put text with backslashes in single quotes" if "\\" in line else ""


class PluginTables:
    """Converts the tables of sources and sinks to their plugins' settings.

    A table named after a plugin type, such as [mqtt], holds keys for all plugins of that type.
    """

    def __init__(self, document: Table, converter: Converter) -> None:
        self._document, self._converter = document, converter
        self._installed = {kind: discovery.installed(kind) for kind in _KINDS}
        self.type_names = {name for plugins in self._installed.values() for name in plugins}

    def check_shared(self, type_name: str, table: Table) -> None:
        kinds = [kind for kind in _KINDS if type_name in self._installed[kind]]
        plugins = [plugin for kind in kinds if (plugin := self._plugin(kind, type_name, type_name))]
        if plugins:
            known = [key for plugin in plugins for key in keys_of(plugin.settings_type)]
            self._converter.refuse_unknown_keys(table, known, type_name)

    def source(self, name: str, table: Table) -> SourceConfig | None:
        common = keys_of(SourceKeys)
        keys = self._converter.convert(
            {k: v for k, v in table.items() if k in common}, SourceKeys, f"sources.{name}"
        )
        found = self._plugin_and_settings("sources", name, table, common)
        if found is None or keys is None:
            return None
        return SourceConfig(table["type"], cast("type[Source]", found[0]), found[1], keys)

    def sink(self, name: str, table: Table) -> PluginConfig[Sink] | None:
        found = self._plugin_and_settings("sinks", name, table, [])
        return PluginConfig(table["type"], cast("type[Sink]", found[0]), found[1]) if found else None

    def _plugin_and_settings(
        self, kind: discovery.Kind, name: str, table: Table, common: list[str]
    ) -> tuple[type, Settings] | None:
        where, type_name, types = f"{kind}.{name}", table.get("type"), self._installed[kind]
        if not isinstance(type_name, str):
            self._converter.problems.append(
                f"{where}: `type` is missing; it is one of {', '.join(sorted(types))}"
            )
        elif type_name not in types:
            self._converter.problems.append(
                f"{where}.type: no plugin {type_name!r} is installed; {nearest(type_name, types)}"
            )
        elif plugin := self._plugin(kind, type_name, where):
            own, shared = keys_of(plugin.settings_type), self._document.get(type_name)
            shared = shared if isinstance(shared, dict) else {}
            common = _COMMON_TO_STATIONS if issubclass(plugin, Station) else common
            self._converter.refuse_unknown_keys(table, ["type", *own, *common], where)
            merged = {key: value for key, value in (shared | table).items() if key in own}
            for field in msgspec.structs.fields(plugin.settings_type):
                if isinstance(field.default, Path):
                    merged.setdefault(field.encode_name, str(field.default))
            merged = plugin.settings_type.spell_out(merged)
            inherited = dict.fromkeys(shared.keys() - table.keys(), type_name)
            settings = self._converter.convert(merged, plugin.settings_type, where, inherited)
            return None if settings is None else (plugin, settings)
        return None

    def _plugin(self, kind: discovery.Kind, type_name: str, where: str) -> Any:
        try:
            return discovery.load(kind, type_name)
        except PluginError as error:
            self._converter.problems.append(f"{where}: {error}")
            return None


def _config_from(path: Path, document: Table) -> Config:
    converter = Converter(path.absolute().parent)
    plugins, problems = PluginTables(document, converter), converter.problems
    _check_top_level(document, plugins, problems)
    agent = converter.convert(document.get("agent", {}), AgentSettings, "agent")
    sources = {name: plugins.source(name, table) for name, table in _named(document, "sources", problems)}
    sinks = {name: plugins.sink(name, table) for name, table in _named(document, "sinks", problems)}
    monitors = {
        name: converter.convert(table, MonitorSettings, f"monitors.{name}")
        for name, table in _named(document, "monitors", problems)
    }
    web = converter.convert(document["web"], WebSettings, "web") if "web" in document else None
    for name, monitor in _valid(monitors).items():
        problems += _limit_mistakes(name, monitor)
    problems += _unknown_sources(monitors, sources)
    if not problems:
        problems += _unused_sources(_valid(monitors), sources)
    problems += _station_mistakes(_valid(sources), _valid(monitors))
    problems += _unknown_monitors(_valid(sinks), monitors)
    problems += _used_twice(_valid(sinks))
    if problems or agent is None:
        raise ConfigError(path, problems)
    return Config(path.absolute(), agent, _valid(sources), _valid(monitors), _valid(sinks), web)


def _check_top_level(document: Table, plugins: PluginTables, problems: list[str]) -> None:
    known = [*_SECTIONS, *plugins.type_names]
    for key, table in document.items():
        if key not in known:
            problems.append(f"unknown key {key!r}; {nearest(key, known)}")
        elif not isinstance(table, dict):
            problems.append(f"{key}: expected a table, as in [{key}]")
        elif key in plugins.type_names:
            plugins.check_shared(key, table)


def _named(document: Table, section: str, problems: list[str]) -> Iterator[tuple[str, Table]]:
    """Yields the name and the table of each [section.NAME]."""
    tables = document.get(section)
    if not isinstance(tables, dict):
        return
    for name, table in tables.items():
        try:
            require_name(name)
        except ValueError as error:
            problems.append(f"{section}: {error}")
        if isinstance(table, dict):
            yield name, table
        else:
            problems.append(f"{section}.{name}: expected a named table, as in [{section}.my_name]")


def _unknown_sources(monitors: dict[str, MonitorSettings | None], sources: Collection[str]) -> Iterator[str]:
    if not monitors:
        yield "there is no monitor; add a table such as [monitors.press]"
    for name, monitor in _valid(monitors).items():
        for source in monitor.sources:
            if source not in sources:
                yield f"monitors.{name}.sources: no source {source!r}; {nearest(source, sources)}"


def _unused_sources(monitors: Mapping[str, MonitorSettings], sources: Collection[str]) -> Iterator[str]:
    used = {source for monitor in monitors.values() for source in monitor.sources}
    for name in sources:
        if name not in used:
            yield f"sources.{name}: no monitor lists it, so its readings would be lost"


def _unknown_monitors(sinks: Mapping[str, PluginConfig[Sink]], monitors: Collection[str]) -> Iterator[str]:
    for name, sink in sinks.items():
        for monitor in getattr(sink.settings, "monitors", ()):
            if monitor.partition(":")[0] not in monitors:
                yield f"sinks.{name}.monitors: no monitor {monitor!r}; {nearest(monitor, monitors)}"


def _used_twice(sinks: Mapping[str, PluginConfig[Sink]]) -> Iterator[str]:
    holders: dict[str, str] = {}
    for name, sink in sinks.items():
        for thing in sink.settings.held_alone():
            if holders.setdefault(thing, name) != name:
                yield f"sinks.{name}: sinks.{holders[thing]} uses {thing} too; give each its own"


def _limit_mistakes(monitor: str, layout: Layout) -> Iterator[str]:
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
            yield f"every cycle has {layout.samples} samples, so a limit on their number can never fail"


def _station_mistakes(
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


def _valid(items: dict[str, T | None]) -> dict[str, T]:
    return {name: item for name, item in items.items() if item is not None}
