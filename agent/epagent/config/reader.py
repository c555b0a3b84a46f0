"""Reads the TOML file, and names every mistake in it with its place."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import tomli

from epagent.config.limits import mistakes_in_limits
from epagent.config.plugin_tables import PluginTables
from epagent.config.settings import (
    AgentSettings,
    Config,
    MonitorSettings,
    PluginConfig,
    require_name,
)
from epagent.config.stations import mistakes_in_stations
from epagent.config.tables import Converter, Table
from epagent.config.web import WebSettings
from epagent.ingest.formats.framing import decode_file
from epagent.plugin import Sink
from epagent.remedies import with_remedy
from epagent.wording import nearest

MAX_BYTES = 4 * 2**20
_SECTIONS = ("agent", "sources", "monitors", "sinks", "web")

T = TypeVar("T")


class ConfigError(Exception):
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
    """As if a file at `path` held `data`."""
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
    """What a file with mistakes still says of `agent.state_dir`."""
    with suppress(OSError, ValueError), path.open("rb") as file:
        text = decode_file(file.read(MAX_BYTES))
        for setting in re.finditer(r"""^[^#\n]*?\b(state_dir\s*=\s*(?:".*?"|'.*?'))""", text, re.MULTILINE):
            return path.absolute().parent / str(tomli.loads(setting[1])["state_dir"])
    return None


def _syntax_hint(text: str, error: ValueError) -> str:
    """Never quotes the line, which may hold a password."""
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
    sources = {name: plugins.source(name, table) for name, table in _named(document, "sources", problems)}
    sinks = {name: plugins.sink(name, table) for name, table in _named(document, "sinks", problems)}
    monitors = {
        name: converter.convert(table, MonitorSettings, f"monitors.{name}")
        for name, table in _named(document, "monitors", problems)
    }
    web = converter.convert(document["web"], WebSettings, "web") if "web" in document else None
    for name, monitor in _valid(monitors).items():
        problems += mistakes_in_limits(name, monitor)
    problems += _unknown_sources(monitors, sources)
    if not problems:
        problems += _unused_sources(_valid(monitors), sources)
    problems += mistakes_in_stations(_valid(sources), _valid(monitors))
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
    """The tables [section.NAME]."""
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


def _valid(items: dict[str, T | None]) -> dict[str, T]:
    return {name: item for name, item in items.items() if item is not None}
