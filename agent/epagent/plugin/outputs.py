"""What the agent tells the world. The JSON form of these is the MQTT payloads."""

from typing import Literal

from msgspec import Struct

Result = Literal["learning", "ok", "alarm", "invalid"]
Change = Literal["raised", "acknowledged", "cleared"]
Outcome = Result | Change
Condition = Literal["learning", "ok", "alarm", "stale", "fault"]


class Deviation(Struct, frozen=True, gc=False):
    """The check that came nearest to its limit or went furthest past it. Samples count from 0."""

    check: str
    sensor: str | None
    first_sample: int | None
    last_sample: int | None


class CycleVerdict(Struct, frozen=True, gc=False):
    """The verdict on one cycle. `score` is above 1 for an alarm, and null if it was not judged."""

    id: str
    monitor: str
    cycle: str
    time: str
    result: Result
    score: float | None
    reason: str
    recipe: str = ""
    filled: int = 0
    deviation: Deviation | None = None


class AlarmChange(Struct, frozen=True):
    """A step in an alarm's life. `alarm` is the same in all steps of one alarm."""

    id: str
    monitor: str
    event: Change
    time: str
    alarm: str
    by: str
    verdict: CycleVerdict


class ActiveAlarm(Struct, frozen=True):
    id: str
    since: str
    reason: str
    acknowledged: bool


class Learning(Struct, frozen=True):
    recipe: str
    cycles: int
    needed: int


class MonitorState(Struct, frozen=True):
    """`ready` says that the monitor has a baseline, its sources are up, and nothing is at fault."""

    state: Condition
    reason: str
    ready: bool = False
    cycles: int = 0
    results: dict[Result, int] = {}
    alarm: ActiveAlarm | None = None
    shelved_until: str | None = None
    learning: Learning | None = None
    warnings: list[str] = []
    last: CycleVerdict | None = None


class Link(Struct, frozen=True):
    """A source or a sink. Counters start at 0 with the daemon."""

    up: bool = False
    problem: str = ""
    restarts: int = 0


class Health(Struct, frozen=True):
    """The agent as a whole. `run` is new at every start. `started` says that every source has been tried."""

    version: str = ""
    host: str = ""
    instance: str = ""
    run: str = ""
    started: bool = False
    fault: str = ""
    sources: dict[str, Link] = {}
    sinks: dict[str, Link] = {}
    refused: dict[str, dict[str, int]] = {}
    warnings: list[str] = []


class Status(Struct, frozen=True):
    health: Health = Health()
    monitors: dict[str, MonitorState] = {}


class Event(Struct, frozen=True, gc=False):
    """A stored verdict or alarm change. Sent again, it has the same `id`. `payload` is JSON."""

    id: str
    monitor: str
    outcome: Outcome
    payload: bytes

    @property
    def kind(self) -> Literal["verdict", "alarm"]:
        return "alarm" if self.outcome in ("raised", "acknowledged", "cleared") else "verdict"
