"""Reads the TOML file, and names every mistake in it with its place."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import msgspec
import tomli

from epagent.config import conflicts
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
from epagent.plugin import PluginError, Settings, Sink, Source, Station, discovery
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


def _config_from(path: Path, document: Table) -> Config:
    converter = Converter(path.absolute().parent)
    plugins, problems = PluginTables(document, converter), converter.problems
    _check_top_level(document, plugins, problems)
    agent = converter.convert(document.get("agent", {}), AgentSettings, "agent")
    sources = {
        name: plugins.source(name, table) for name, table in _named_tables(document, "sources", problems)
    }
    sinks = {name: plugins.sink(name, table) for name, table in _named_tables(document, "sinks", problems)}
    monitors = {
        name: converter.convert(table, MonitorSettings, f"monitors.{name}")
        for name, table in _named_tables(document, "monitors", problems)
    }
    web = converter.convert(document["web"], WebSettings, "web") if "web" in document else None
    for name, monitor in _valid(monitors).items():
        problems += conflicts.limit_mistakes(name, monitor)
    if not monitors:
        problems.append("there is no monitor; add a table such as [monitors.press]")
    problems += conflicts.unknown_sources(_valid(monitors), sources)
    if not problems:  # a monitor with a mistake may be the one that uses the source
        problems += conflicts.unused_sources(_valid(monitors), sources)
    problems += conflicts.station_mistakes(_valid(sources), _valid(monitors))
    problems += conflicts.unknown_monitors(_valid(sinks), monitors)
    problems += conflicts.sink_conflicts(_valid(sinks))
    if problems or agent is None:
        raise ConfigError(path, problems)
    return Config(path.absolute(), agent, _valid(sources), _valid(monitors), _valid(sinks), web)


def _check_top_level(document: Table, plugins: "PluginTables", problems: list[str]) -> None:
    known = [*_SECTIONS, *plugins.type_names]
    for key, table in document.items():
        if key not in known:
            problems.append(f"unknown key {key!r}; {nearest(key, known)}")
        elif not isinstance(table, dict):
            problems.append(f"{key}: expected a table, as in [{key}]")
        elif key in plugins.type_names:
            plugins.check_shared(key, table)


def _named_tables(document: Table, section: str, problems: list[str]) -> Iterator[tuple[str, Table]]:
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


def _valid(items: dict[str, T | None]) -> dict[str, T]:
    """Leaves out the tables that had a mistake."""
    return {name: item for name, item in items.items() if item is not None}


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
        common_keys = {key: value for key, value in table.items() if key in common}
        keys = self._converter.convert(common_keys, SourceKeys, f"sources.{name}")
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
        """Loads a table's plugin and converts its keys. `common` are the keys that the agent takes itself."""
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
