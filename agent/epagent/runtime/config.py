"""Reads the TOML file, and names every mistake in it with its place."""

import difflib
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import msgspec
import tomli
from msgspec import inspect

from epagent.ingest.framing import decode_file
from epagent.plugin import PluginError, Secret, Settings, Sink, Source, discovery
from epagent.runtime.settings import (
    AgentSettings,
    Config,
    MonitorSettings,
    PluginConfig,
    SourceConfig,
    SourceKeys,
    WebSettings,
    require_name,
)

MAX_BYTES = 4 * 2**20
_SECTIONS = ("agent", "sources", "monitors", "sinks", "web")
_TYPE_WORDS = {
    "int": "a whole number",
    "float": "a number",
    "str": "text in quotes",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
}

T = TypeVar("T")
Table = dict[str, Any]


class ConfigError(Exception):
    def __init__(self, path: Path, problems: list[str]) -> None:
        super().__init__("\n".join(f"{path}: {problem}" for problem in dict.fromkeys(problems)))


def nearest(word: str, choices: Collection[str]) -> str:
    """The tail of a message about a word that is not among the choices."""
    if not choices:
        return "there is none"
    close = difflib.get_close_matches(word.lower(), choices, 1, 0.6)
    if close:
        return f"did you mean {close[0]!r}?"
    best = difflib.get_close_matches(word.lower(), choices, 1, 0)[0]
    return f"the nearest is {best!r}, of {', '.join(sorted(choices)[:30])}"


def load_config(path: Path) -> Config:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise ConfigError(path, [f"the file is larger than {MAX_BYTES >> 20} MiB"])
        text = decode_file(data)
        document = tomli.loads(text)
    except OSError as error:
        raise ConfigError(path, [f"cannot be read: {error.strerror}"]) from None
    except RecursionError:
        raise ConfigError(path, ["the file is nested too deeply"]) from None
    except ValueError as error:
        raise ConfigError(path, [f"not valid TOML: {error}{_syntax_hint(text, error)}"]) from None
    return _Reader(path, document).config()


def _syntax_hint(text: str, error: ValueError) -> str:
    """Never quotes the line, which may hold a password."""
    number = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    if re.search("[\u2018-\u201e]", line):
        return '; use straight quotes (") in place of curly ones'
    if re.search("[\xa0\u200b\u3000]", line):
        return "; the line has an invisible special space, so type it again"
    return "; put text with backslashes in single quotes" if "\\" in line else ""


def _keys(kind: type) -> list[str]:
    return [field.encode_name for field in msgspec.structs.fields(kind)]


class _Reader:
    def __init__(self, path: Path, document: Table) -> None:
        self._path, self._document = path, document
        self._folder = path.absolute().parent
        self._problems: list[str] = []
        self._installed = {kind: discovery.installed(kind) for kind in ("sources", "sinks")}
        self._types: dict[type, inspect.Type] = {}

    def config(self) -> Config:
        self._check_top_level()
        agent = self._convert(self._document.get("agent", {}), AgentSettings, "agent")
        sources = {name: self._source(name, table) for name, table in self._tables("sources")}
        sinks = {name: self._sink(name, table) for name, table in self._tables("sinks")}
        monitors = {
            name: self._convert(table, MonitorSettings, f"monitors.{name}")
            for name, table in self._tables("monitors")
        }
        web = self._convert(self._document["web"], WebSettings, "web") if "web" in self._document else None
        self._check_wiring(sources, monitors)
        for name, sink in _valid(sinks).items():
            for monitor in getattr(sink.settings, "monitors", ()):
                if monitor.partition(":")[0] not in monitors:
                    self._problems.append(
                        f"sinks.{name}.monitors: no monitor {monitor!r}; {nearest(monitor, monitors)}"
                    )
        if self._problems or agent is None:
            raise ConfigError(self._path, self._problems)
        return Config(self._path.absolute(), agent, _valid(sources), _valid(monitors), _valid(sinks), web)

    def _check_top_level(self) -> None:
        """A table named after a plugin type, such as [mqtt], holds keys for all of that type."""
        types = {name for plugins in self._installed.values() for name in plugins}
        for key, table in self._document.items():
            if key not in (*_SECTIONS, *types):
                self._problems.append(f"unknown key {key!r}; {nearest(key, [*_SECTIONS, *types])}")
            elif not isinstance(table, dict):
                self._problems.append(f"{key}: expected a table, as in [{key}]")
            elif key in types:
                kinds = cast(
                    "list[discovery.Kind]", [k for k, found in self._installed.items() if key in found]
                )
                plugins = [plugin for kind in kinds if (plugin := self._plugin(kind, key, key))]
                if plugins:
                    self._only_known(table, [k for p in plugins for k in _keys(p.settings_type)], key)

    def _check_wiring(self, sources: Collection[str], monitors: dict[str, MonitorSettings | None]) -> None:
        if not monitors:
            self._problems.append("there is no monitor; add a table such as [monitors.press]")
        used = {source for monitor in _valid(monitors).values() for source in monitor.sources}
        for name, monitor in _valid(monitors).items():
            for source in (source for source in monitor.sources if source not in sources):
                self._problems.append(
                    f"monitors.{name}.sources: no source {source!r}; {nearest(source, sources)}"
                )
        if not self._problems:
            unused = (name for name in sources if name not in used)
            self._problems += (
                f"sources.{name}: no monitor lists it, so its readings would be lost" for name in unused
            )

    def _tables(self, section: str) -> Iterator[tuple[str, Table]]:
        tables = self._document.get(section, {})
        for name, table in tables.items() if isinstance(tables, dict) else ():
            try:
                require_name(name)
            except ValueError as error:
                self._problems.append(f"{section}: {error}")
            if isinstance(table, dict):
                yield name, table
            else:
                self._problems.append(f"{section}.{name}: expected a named table, as in [{section}.my_name]")

    def _source(self, name: str, table: Table) -> SourceConfig | None:
        common = _keys(SourceKeys)
        keys = self._convert({k: v for k, v in table.items() if k in common}, SourceKeys, f"sources.{name}")
        found = self._plugin_and_settings("sources", name, table, common)
        return (
            SourceConfig(table["type"], cast("type[Source]", found[0]), found[1], keys)
            if found and keys
            else None
        )

    def _sink(self, name: str, table: Table) -> PluginConfig[Sink] | None:
        found = self._plugin_and_settings("sinks", name, table, [])
        return PluginConfig(table["type"], cast("type[Sink]", found[0]), found[1]) if found else None

    def _plugin_and_settings(
        self, kind: discovery.Kind, name: str, table: Table, common: list[str]
    ) -> tuple[type, Settings] | None:
        where, type_name, types = f"{kind}.{name}", table.get("type"), self._installed[kind]
        if not isinstance(type_name, str):
            self._problems.append(f"{where}: `type` is missing; it is one of {', '.join(sorted(types))}")
        elif type_name not in types:
            self._problems.append(
                f"{where}.type: no plugin {type_name!r} is installed; {nearest(type_name, types)}"
            )
        elif plugin := self._plugin(kind, type_name, where):
            own, shared = _keys(plugin.settings_type), self._document.get(type_name)
            shared = shared if isinstance(shared, dict) else {}
            self._only_known(table, ["type", *own, *common], where)
            merged = {key: value for key, value in (shared | table).items() if key in own}
            for field in msgspec.structs.fields(plugin.settings_type):
                if isinstance(field.default, Path):
                    merged.setdefault(field.encode_name, str(field.default))
            inherited = dict.fromkeys(shared.keys() - table.keys(), type_name)
            settings = self._convert(merged, plugin.settings_type, where, inherited)
            return None if settings is None else (plugin, settings)
        return None

    def _plugin(self, kind: discovery.Kind, type_name: str, where: str) -> Any:
        try:
            return discovery.load(kind, type_name)
        except PluginError as error:
            self._problems.append(f"{where}: {error}")
            return None

    def _only_known(self, table: Table, known: Collection[str], where: str) -> None:
        self._problems += (
            f"{where}: unknown key {key!r}; {nearest(key, known)}" for key in table if key not in known
        )

    def _check_words(self, value: Any, kind: inspect.Type, where: str) -> None:
        """Unknown keys and unknown choices, at any depth."""
        if isinstance(kind, inspect.UnionType):
            for member in kind.types:
                self._check_words(value, member, where)
        elif isinstance(kind, inspect.StructType) and isinstance(value, dict):
            fields = {field.encode_name: field.type for field in kind.fields}
            self._only_known(value, fields, where)
            for key in fields.keys() & value.keys():
                self._check_words(value[key], fields[key], f"{where}.{key}")
        elif isinstance(kind, inspect.DictType) and isinstance(value, dict):
            for key, item in value.items():
                self._check_words(item, kind.value_type, f"{where}.{key}")
        elif isinstance(kind, inspect.CollectionType) and isinstance(value, list):
            for item in value:
                self._check_words(item, kind.item_type, where)
        elif isinstance(kind, inspect.LiteralType) and isinstance(value, str) and value not in kind.values:
            self._problems.append(
                f"{where}: {value!r} is not a choice; {nearest(value, list(map(str, kind.values)))}"
            )

    def _convert(
        self, table: Any, kind: type[T], where: str, inherited: dict[str, str] | None = None
    ) -> T | None:
        before = len(self._problems)
        if kind not in self._types:
            self._types[kind] = inspect.type_info(kind)
        self._check_words(table, self._types[kind], where)
        if len(self._problems) > before:
            return None
        try:
            return msgspec.convert(table, kind, dec_hook=self._custom)
        except msgspec.ValidationError as error:
            problem, _, path = str(error).partition(" - at `$")
            path = path.rstrip("`")
            where = (inherited or {}).get(path.lstrip("."), where)
            self._problems.append(f"{where}{path}: {_in_plain_words(problem)}")
            return None

    def _custom(self, kind: type, value: object) -> object:
        if not isinstance(value, str) or "\0" in value:
            raise ValueError("expected text in quotes")
        if kind is Secret:
            return Secret(value)
        if kind is Path and value:
            return self._folder / value
        raise ValueError("expected a path")


def _valid(items: dict[str, T | None]) -> dict[str, T]:
    return {name: item for name, item in items.items() if item is not None}


def _in_plain_words(problem: str) -> str:
    if missing := re.fullmatch(r"Object missing required field (.*)", problem):
        return f"{missing[1]} is missing"
    if not problem.startswith("Expected"):
        return problem

    def words(match: re.Match[str]) -> str:
        return " or ".join(_TYPE_WORDS.get(name, name) for name in match[1].split(" | ") if name != "null")

    return "e" + re.sub(r"`([\w |]+)`", words, problem[1:])
