"""The configuration's own keys. Those for formats and cycles are in `ingest`, and each plugin has its own."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Generic, Literal, TypeVar

from msgspec import Meta, Struct

from epagent.config.web import WebSettings
from epagent.core.checks.scales import CHECKS, Check
from epagent.core.checks.screening import ADVISED_CYCLES, MIN_CYCLES
from epagent.ingest.format_settings import Format
from epagent.ingest.settings import Layout, Seconds
from epagent.plugin import Settings, Sink, Source

MAX_LEARN = 500

P = TypeVar("P")


def require_name(name: str) -> None:
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise ValueError(f"{name!r} cannot be a name: use up to 64 letters, digits, '_', '-' and '.'")


def default_state_dir(config_path: Path) -> Path:
    """Returns the folder that systemd gives the service, or else "state" beside the configuration."""
    from_systemd = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    return Path(from_systemd or config_path.parent / "state")


class AgentSettings(Struct, frozen=True):
    """The keys of [agent]."""

    name: str
    state_dir: Path | None = None
    history_mb: Annotated[float, Meta(ge=0, le=10**6)] = 100.0
    outbox_limit: Annotated[int, Meta(ge=10, le=10**8)] = 100_000
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    # Some brokers send a message again after 20 s without its acknowledgement.
    commit_within: Annotated[float, Meta(ge=0, le=15)] = 5.0

    def __post_init__(self) -> None:
        require_name(self.name)


class AlarmSettings(Struct, frozen=True):
    """The keys of a monitor's `alarm`, which say when an alarm is raised and when it clears."""

    latch: bool = False
    clear_after: Annotated[int, Meta(ge=1)] = 3
    confirm: tuple[int, int] = (1, 1)

    def __post_init__(self) -> None:
        if not 1 <= self.confirm[0] <= self.confirm[1] <= 60:
            raise ValueError("`confirm` is [k, n]: k bad cycles among the last n, with 1 <= k <= n <= 60")


class MonitorSettings(Layout, frozen=True, kw_only=True):
    """The keys of [monitors.NAME]: how to cut cycles, and how to learn and judge them."""

    learn: Annotated[int, Meta(ge=MIN_CYCLES, le=MAX_LEARN)] = ADVISED_CYCLES
    sensitivity: Annotated[float, Meta(ge=0.1, le=10)] = 1.0
    checks_off: tuple[Check, ...] = ()
    method: Literal["full", "paper"] = "full"
    alarm: AlarmSettings = AlarmSettings()
    stale_after: Seconds = 300.0
    max_machines: Annotated[int, Meta(ge=1, le=100_000)] = 100
    max_recipes: Annotated[int, Meta(ge=1, le=1000)] = 20
    unknown_recipe: Literal["learn", "report"] = "learn"

    def __post_init__(self) -> None:
        super().__post_init__()
        if set(self.checks_off) >= ({"shape"} if self.method == "paper" else set(CHECKS)):
            raise ValueError("`checks_off` turns off every check; leave at least one on")


class SourceKeys(Format, frozen=True, kw_only=True):
    """The keys that every source has, whatever its plugin."""

    restart_after: Seconds | None = None


@dataclass(frozen=True)
class PluginConfig(Generic[P]):
    """One configured source or sink: its plugin class and its settings."""

    type_name: str
    plugin: type[P]
    settings: Settings


@dataclass(frozen=True)
class SourceConfig(PluginConfig[Source]):
    """One configured source, with the keys that the agent itself uses."""

    keys: SourceKeys


@dataclass(frozen=True)
class Config:
    """A whole configuration file that has passed all checks."""

    path: Path
    agent: AgentSettings
    sources: dict[str, SourceConfig]
    monitors: dict[str, MonitorSettings]
    sinks: dict[str, PluginConfig[Sink]]
    web: WebSettings | None

    @property
    def state_dir(self) -> Path:
        return self.agent.state_dir or default_state_dir(self.path)

    def monitors_of(self, source: str) -> dict[str, MonitorSettings]:
        return {name: monitor for name, monitor in self.monitors.items() if source in monitor.sources}

    def limit_names(self, monitor: str | None) -> list[str]:
        """Returns the names of the limits of MONITOR or MONITOR:MACHINE, or of all monitors."""
        wanted = (each for name, each in self.monitors.items() if name == (monitor or name).partition(":")[0])
        return list(dict.fromkeys(limit.name for settings in wanted for limit in settings.limits))

    def connection_of(self, source: str) -> object:
        """Returns all that a running source depends on. A reload restarts it only if this changes."""
        found = self.sources.get(source)
        if found is None:
            return None
        return (
            found.plugin,
            found.settings,
            found.keys.restart_after,
            found.keys.frame is None,
            self.takes_whole_cycles(source),
        )

    def takes_whole_cycles(self, source: str) -> bool:
        return any(monitor.cycle.by == "message" for monitor in self.monitors_of(source).values())
