"""Finds the paths in a configuration that the service's sandbox blocks."""

from pathlib import Path

import msgspec

from epagent.config.settings import Config
from epagent.remedies import remedy_if_device_blocked, remedy_if_hidden, remedy_if_read_only
from epagent.unit import Unit


def barred_by_sandbox(config: Config, *, only_hidden: bool = False) -> list[str]:
    """Describes each blocked path and its remedy, if the installed unit runs this file."""
    unit, found = Unit(), []
    if not unit.runs(config.path):
        return []
    if state := state_barred_by_sandbox(config):
        found.append(state)
    tables: dict[str, msgspec.Struct] = {"web": config.web} if config.web else {}
    for kind, plugins in (("sources", config.sources), ("sinks", config.sinks)):
        tables |= {f"{kind}.{name}": plugin.settings for name, plugin in plugins.items()}
    for table, settings in tables.items():
        for key, value in msgspec.structs.asdict(settings).items():
            if not isinstance(value, Path) and not (isinstance(value, str) and value.startswith("/dev/")):
                continue
            path = Path(value)
            remedy = remedy_if_hidden(path, unit)
            if not remedy and not only_hidden:
                written = table.startswith("sinks.") and key == "path"
                if written:
                    remedy = remedy_if_read_only(path.parent, unit)
                else:
                    remedy = remedy_if_device_blocked(path, unit)
            if remedy:
                found.append(f"{table}.{key} is {path}, but {remedy}")
    return found


def state_barred_by_sandbox(config: Config) -> str:
    unit, folder = Unit(), config.agent.state_dir
    if not (folder and unit.runs(config.path)):
        return ""
    remedy = remedy_if_hidden(folder, unit) or remedy_if_read_only(folder, unit)
    return f"agent.state_dir is {folder}, but {remedy}" if remedy else ""
