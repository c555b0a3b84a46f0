"""Finds installed plugins by their entry points."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Literal

from epagent.plugin.base import Plugin, PluginError, Sink, Source

Kind = Literal["sources", "sinks"]


def installed(kind: Kind) -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group=f"epagent.{kind}")}


@cache
def load(kind: Kind, name: str) -> type[Plugin]:
    """Imports an installed plugin's class. Raises PluginError if that fails."""
    try:
        plugin = installed(kind)[name].load()
    except Exception as error:
        raise PluginError(f"the {name!r} plugin cannot be loaded: {error}") from error
    base = Source if kind == "sources" else Sink
    if not (isinstance(plugin, type) and issubclass(plugin, base)):
        raise PluginError(f"the {name!r} plugin is not a subclass of epagent.plugin.{base.__name__}")
    loaded: type[Plugin] = plugin
    return loaded
