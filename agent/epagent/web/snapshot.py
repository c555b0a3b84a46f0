"""What the pages and the metrics see of the running daemon. It can be imported without aiohttp."""

from dataclasses import dataclass

from epagent.config.settings import Config, MonitorSettings
from epagent.plugin import Status


@dataclass(frozen=True)
class Snapshot:
    """The daemon's configuration and status at one moment."""

    config: Config
    status: Status
    trouble: str  # why no cycle can be judged now, if so
    ages: dict[str, float | None]  # by source, the seconds since it last delivered
    readings: dict[str, int]  # by source
    outbox_depth: int | None  # None until the state is open
    history_end: int  # verdicts that are stored beyond it are not in the status yet

    def settings_of(self, monitor: str) -> MonitorSettings:
        """Returns the settings of MONITOR or MONITOR:MACHINE."""
        return self.config.monitors[monitor.partition(":")[0]]

    def has(self, monitor: str) -> bool:
        """Whether the monitor exists. During a reload, the status may name one that was removed."""
        return monitor in self.status.monitors and monitor.partition(":")[0] in self.config.monitors
