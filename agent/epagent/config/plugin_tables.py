"""Reads the tables of sources and sinks, whose keys their plugins define."""

from pathlib import Path
from typing import Any, cast

import msgspec

from epagent.config.settings import PluginConfig, SourceConfig, SourceKeys
from epagent.config.tables import Converter, Table, keys_of
from epagent.plugin import PluginError, Settings, Sink, Source, Station, discovery
from epagent.wording import nearest

_KINDS: tuple[discovery.Kind, ...] = ("sources", "sinks")
# A PLC's values are not decoded. `format` is let through for a message of its own.
_COMMON_TO_STATIONS = ["restart_after", "sequence", "format"]


class PluginTables:
    """A table named after a plugin type, such as [mqtt], holds keys for all of that type."""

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
