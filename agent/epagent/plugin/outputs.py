"""The verdicts, alarms and status that the agent publishes. Their JSON form is the MQTT payloads."""

from collections.abc import Collection
from typing import Literal

from msgspec import UNSET, Struct, UnsetType

Result = Literal["learning", "ok", "alarm", "invalid"]
Change = Literal["raised", "acknowledged", "cleared"]
Outcome = Result | Change
Condition = Literal["learning", "ok", "alarm", "stale", "fault"]


class Deviation(Struct, frozen=True, gc=False, omit_defaults=True):
    """The check that alarmed, and where. A verdict that is no alarm has none. Samples count from 0.

    `code` says what was seen, such as "level" or "stuck", and `size` how much of it. `also_off` are the other
    sensors that failed a check, and `limits` the names of the fixed limits that were broken. These four are
    absent where they do not apply, and in verdicts that release 0.2.0 or an earlier one stored.
    """

    check: str
    sensor: str | None
    first_sample: int | None
    last_sample: int | None
    code: str = ""
    size: float | None = None
    also_off: tuple[str, ...] = ()
    limits: tuple[str, ...] = ()


class CycleVerdict(Struct, frozen=True, gc=False):
    """The verdict on one cycle. `score` is above 1 for an alarm, and null if it was not judged.

    `notice` tells of a slow change, on the one `ok` cycle at which that becomes certain. `fault` is the name
    of a taught fault that an alarm clearly resembles. `measured` has each fixed limit's value by its name, or
    null if that could not be measured. It is absent where no limit was applied.
    """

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
    notice: str = ""
    fault: str | None = None
    measured: dict[str, float | None] | UnsetType = UNSET


class AlarmChange(Struct, frozen=True):
    """A step in an alarm's life. `alarm` is the same in all steps of one alarm.

    A different or far worse fault raises another alarm beside one that is active. They are cleared together.
    """

    id: str
    monitor: str
    event: Change
    time: str
    alarm: str
    by: str
    verdict: CycleVerdict


class ActiveAlarm(Struct, frozen=True):
    """A monitor's alarm that has not been cleared. `reason` and `fault` are from the verdict that raised it.

    Of several alarms, this is the worst that is not acknowledged, or else the worst.
    """

    id: str
    since: str
    reason: str
    acknowledged: bool
    fault: str | None = None


class StateReason(Struct, frozen=True):
    """One reason why a monitor is not `ok`, and the state that this reason alone would give it."""

    state: Condition
    reason: str


class Learning(Struct, frozen=True, omit_defaults=True):
    """How far a monitor is with learning a recipe: it has `cycles` of the `needed` ones.

    `skipped` counts the cycles that it did not learn, by reason: "answered_bad", "taught_fault" or "limit".
    It is absent if there are none.
    """

    recipe: str
    cycles: int
    needed: int
    skipped: dict[str, int] = {}


class Question(Struct, frozen=True):
    """A learning cycle that was set aside, and awaits an answer. `accept` and `reject` take its `id`."""

    id: str
    cycle: str
    recipe: str
    reason: str


class Conflict(Struct, frozen=True):
    """An answered cycle that would not get the verdict that was answered. `answer` is the answer's number."""

    verdict: str
    cycle: str
    recipe: str
    answer: int
    kind: Literal["accept", "reject"]
    reason: str


class AnswerCounts(Struct, frozen=True):
    """A monitor's verdicts, compared with what people and inspections have said about the cycles.

    `escapes` passed and were bad, and `false_alarms` alarmed and were good. `caught` alarmed and were bad,
    and `passed` passed and were good. `changes` grows with each answer, dismissal and undo.
    """

    escapes: int = 0
    false_alarms: int = 0
    caught: int = 0
    passed: int = 0
    changes: int = 0


class SourceAccount(Struct, frozen=True):
    """A source's records, lines and frames, over all runs: `received` is `taken` plus all of `refused`.

    A message or line that does not parse counts as one. `taken` are those that at least one monitor took.
    """

    received: int = 0
    taken: int = 0
    refused: dict[str, int] = {}


class MonitorAccount(Struct, frozen=True):
    """The readings that a monitor took, over all runs: `received` is the sum of all the rest.

    A record with arrays counts once for each sample. `pending` are in cycles that are still open.
    `made_up_ids` is no part of that sum. It counts the cycles whose id was blank, missing or unusable.
    """

    received: int = 0
    in_cycles: int = 0
    between_cycles: int = 0
    pending: int = 0
    refused: dict[str, int] = {}
    made_up_ids: int = 0


class MonitorState(Struct, frozen=True):
    """A monitor's present state. `ready` says that it has a baseline, its sources are up, and it can judge.

    `notices` are those whose change still lasts. `lessons` counts those in force, over all recipes.
    `reasons` has every reason why the state is not `ok`. The first of them gives `state` and `reason`.
    `doubt` says why the baseline cannot be trusted until its `questions` are answered. `conflicts` counts the
    answers that do not hold, and `first_conflicts` lists a few.
    """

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
    notices: list[str] = []
    lessons: int = 0
    account: MonitorAccount | None = None
    reasons: list[StateReason] = []
    questions: list[Question] = []
    doubt: str = ""
    conflicts: int = 0
    first_conflicts: list[Conflict] = []
    answers: AnswerCounts = AnswerCounts()


class Link(Struct, frozen=True):
    """The state of a source or a sink. Counters are 0 when the agent starts.

    `rate` is the polls a second that a source reaches, if it polls a PLC without a handshake.
    """

    up: bool = False
    problem: str = ""
    restarts: int = 0
    rate: float | UnsetType = UNSET


class Health(Struct, frozen=True):
    """The state of the whole agent. `run` is new at every start. `started` says that every source was tried.

    `waiting_bytes` has, by source, the bytes that have arrived and are not yet a whole reading.
    """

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
    accounts: dict[str, SourceAccount] = {}
    waiting_bytes: dict[str, int] = {}


class Status(Struct, frozen=True):
    """The agent's health and each monitor's state, at one moment."""

    health: Health = Health()
    monitors: dict[str, MonitorState] = {}


class Event(Struct, frozen=True, gc=False):
    """A stored verdict or alarm change. Sent again, it has the same `id`. `payload` is JSON.

    `has_notice` marks an `ok` verdict that tells of a slow change.
    """

    id: str
    monitor: str
    outcome: Outcome
    payload: bytes
    has_notice: bool = False

    @property
    def kind(self) -> Literal["verdict", "alarm"]:
        return "alarm" if self.outcome in ("raised", "acknowledged", "cleared") else "verdict"

    def is_among(self, wanted: Collection[str]) -> bool:
        """For a sink's `on` key, which holds outcomes and may hold "notice"."""
        return self.outcome in wanted or (self.has_notice and "notice" in wanted)
