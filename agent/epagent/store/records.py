"""Defines every stored record, and the key that it is stored under. schema.py has the tables.

Fields are stored by name, so a field with a default can be added. Any other change needs a migration in
schema.py or a converter in legacy.py.
"""

import re
import zlib
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, Literal, NamedTuple, Self, get_args

import msgspec
import numpy as np

from epagent.ingest.account import SourceCounts
from epagent.ingest.cycles.curves import Curves
from epagent.ingest.cycles.progress import REMEMBERED_CYCLES, ClosedCycle, Progress, SavedCycles
from epagent.ingest.formats.decoder import StoredStream, StreamKey
from epagent.ingest.limits import LimitFinding
from epagent.ingest.settings import Layout
from epagent.plugin.outputs import AnswerCounts, Conflict, CycleVerdict, Result
from epagent.store import legacy
from epagent.store.keyvalue import BASELINES, RecordMap, Slot, State

AnswerKind = Literal["accept", "reject", "dismiss"]
# How an answer named its cycles. "import" is for those that came with a baseline.
Via = Literal["named", "group", "alarm", "inspection", "import"]
TrendEventKind = Literal["notice", "accept", "reject", "undo", "learned", "imported", "rollback"]
MAX_NAMED = 200  # cycles or lessons in one request
_BASELINE_HEAD = 32_000  # bytes, enough to include the time at which a baseline was made


class Design(msgspec.Struct, frozen=True):
    """The settings that give a cycle's numbers their meaning. A baseline fits only its own design."""

    sensors: tuple[str, ...]
    samples: int | None
    resample: str | None
    resample_range: tuple[float, float] | None
    scaling: tuple[tuple[float, float], ...]

    @classmethod
    def of(cls, layout: Layout) -> Self:
        channels = [layout.channel(name) for name in (*layout.sensors, layout.axis) if name]
        scaling = tuple((channel.scale, channel.offset) for channel in channels)
        return cls(layout.sensors, layout.samples, layout.resample, layout.resample_range, scaling)

    def difference(self, now: "Design") -> str:
        """Describes the first setting that differs, to follow "learned with". Empty if none does."""
        for key in ("sensors", "samples", "resample", "resample_range"):
            if (before := getattr(self, key)) != (after := getattr(now, key)):
                return f"{key} {_as_setting(before)}, but now it is {_as_setting(after)}"
        for name, before, after in zip_longest((*self.sensors, self.resample), self.scaling, now.scaling):
            if before != after:
                return f"scale and offset {_as_pair(before)} for {name}, but now they are {_as_pair(after)}"
        return ""

    @property
    def duration_unit(self) -> str:
        return {None: "samples", "index": "samples", "time": "s"}.get(self.resample, f"of {self.resample}")


def _as_setting(value: object) -> str:
    return "not set" if value is None else msgspec.json.encode(value).decode()


def _as_pair(scaling: tuple[float, float] | None) -> str:
    return "not set" if scaling is None else f"{scaling[0]:.12g} and {scaling[1]:.12g}"


class Recording(msgspec.Struct, frozen=True):
    """One cycle's curves, as little-endian doubles."""

    id: str
    sensors: int
    data: bytes
    duration: float | None = None
    checksum: int | None = None  # of `data`, for the history, whose rows have none
    span: tuple[float, float] | msgspec.UnsetType = msgspec.UNSET  # as in Curves
    filled: bytes | msgspec.UnsetType = msgspec.UNSET  # a bit for each value, set if it was filled in

    @classmethod
    def of(cls, cycle_id: str, curves: Curves) -> Self:
        data = curves.values.astype("<f8").tobytes()
        sensors, span = curves.values.shape[1], curves.span or msgspec.UNSET
        filled = msgspec.UNSET if curves.filled is None else np.packbits(curves.filled).tobytes()
        return cls(
            cycle_id, sensors, data, curves.duration, checksum=zlib.crc32(data), span=span, filled=filled
        )

    @property
    def is_intact(self) -> bool:
        if self.checksum is None:
            return self.sensors > 0 and len(self.data) % (8 * self.sensors) == 0
        return self.checksum == zlib.crc32(self.data)

    @property
    def curves(self) -> Curves:
        values = np.frombuffer(self.data, "<f8").reshape(-1, self.sensors)
        filled = None
        if self.filled:
            bits = np.unpackbits(np.frombuffer(self.filled, np.uint8), count=values.size)
            filled = bits.astype(bool).reshape(values.shape)
        return Curves(values, self.duration, filled=filled, span=self.span or None)


class Baseline(msgspec.Struct, frozen=True):
    """Good cycles, the design that they were recorded under, and the detector fitted to them."""

    design: Design
    method: str
    created: str
    origin: str
    cycles: list[Recording]
    detector: bytes  # from Detector.to_bytes, without the lessons
    accepted: list[int] = []  # in format 1, the places in `cycles` of lessons that were fitted in
    needs_refit: bool = False  # it judges, but must be fitted again before its lessons can change


class Answer(msgspec.Struct, frozen=True, gc=False, array_like=True):
    """What somebody said about one cycle. It is a row of the table `answers`, with its columns in this order.

    The rows of one command share their `number`. A cycle that has no verdict gets an id with the number 0.
    """

    monitor: str
    recipe: str
    verdict: str
    cycle: str
    result: str  # of the verdict; empty if this monitor gave none
    kind: AnswerKind
    name: str | None = None  # of the fault
    fails_limit: bool = False  # no lesson makes such a cycle pass
    teaches: bool = True  # not so a dismissal, or an inspection's result that only confirms a pass
    number: int = 0  # counts the monitor's answers
    lesson: int | None = None  # counts the recipe's lessons, which cycles may share; None for a dismissal
    via: Via = "named"
    by: str = ""
    time: str = ""
    after: str = ""  # the id of the last verdict that was given without this answer
    size: int = 1  # how many cycles the answer had
    replaced_by: int | None = None  # the number of a later answer, or None while this one is in force
    is_kept: bool = False  # the lessons hold its curves, so it outlasts its verdict
    # The number of the import that withdrew it, or 0 for a rollback or a restore, which is final.
    withdrawn_by: int | None = None

    @property
    def is_withdrawn(self) -> bool:
        """A withdrawn answer stays on record and in the counts, but teaches nothing any more."""
        return self.withdrawn_by is not None

    @property
    def is_binding(self) -> bool:
        """Whether a second answer for the cycle has to overrule this one."""
        return self.kind != "dismiss" and not self.is_withdrawn


def count_answers(counts: AnswerCounts, change: Counter[tuple[str, str]]) -> AnswerCounts:
    """Returns the counts after the rows in force have changed by so many, for each result and kind."""
    return AnswerCounts(
        escapes=max(0, counts.escapes + change["ok", "reject"]),
        false_alarms=max(0, counts.false_alarms + change["alarm", "accept"]),
        caught=max(0, counts.caught + change["alarm", "reject"]),
        passed=max(0, counts.passed + change["ok", "accept"]),
        changes=counts.changes + 1,
    )


class DerivedLessons(msgspec.Struct, frozen=True, omit_defaults=True):
    """What has been derived from a recipe's answers for one of its baselines."""

    taught: bytes = b""  # the detector's own record of its lessons
    answers_revision: int = 0  # they are out of date if the recipe's is another
    settings: str = ""  # those of the detector under which they hold; empty for any
    count: int = 0  # of the lessons that `lessons` lists
    has_faults: bool = False
    conflicts: list[Conflict] = []
    warnings: list[str] = []
    answered: dict[int, AnswerKind] = {}  # by the place in the baseline's cycles
    left_out: list[int] = []  # the places of the cycles that `refit` was made without
    refit: bytes = b""  # takes the place of the baseline's detector


class Material(NamedTuple):
    """The good cycles that a baseline is made from, and the answered cycles that come with it.

    `passed` are recent good cycles, from which the taught faults must also be told apart.
    """

    cycles: Sequence[Recording]
    answered: Sequence[tuple[Answer, Recording]] = ()
    passed: Sequence[Recording] = ()

    @property
    def has_faults(self) -> bool:
        return any(answer.kind == "reject" for answer, _ in self.answered)


class RecipeRecord(msgspec.Struct, omit_defaults=True):
    """Which baselines a recipe has, and how far its learning has come."""

    versions: list[int] = []  # the last is in force
    made: int = 0
    learning: Design | None = None  # set while cycles are collected
    paused: bool = False  # the baseline in force does not judge while cycles are collected
    collected: int = 0
    failure: str = ""
    window: tuple[int, int] = (0, 0)  # the range of steps whose profiles are stored
    skipped: dict[str, int] = {}  # by reason, the cycles that were not collected
    rebuilt: bool = False  # the record was lost, so the versions are those that were found
    lessons_given: int = 0  # the highest number that a lesson has had
    answers_revision: int = 0  # grows with each change of the answers that may change the lessons
    with_lessons: list[int] = []  # the versions that have lessons, so that a missing record shows
    first_answers: dict[int, int] = {}  # by version, the lowest number of an answer that was given later
    imports: dict[int, int] = {}  # by version, the number of the answer that came with it

    @property
    def revision(self) -> str:
        """Changes with each baseline, lesson, undo and rollback, and as learning starts or ends."""
        facts = self.versions, self.made, self.answers_revision, self.learning is not None
        return f"{zlib.crc32(msgspec.json.encode(facts)):08x}"


class AlarmSpan(msgspec.Struct):
    """The range of an alarm's bad cycles, by their verdicts' ids."""

    raised_by: str
    last: str
    earlier: int = 0  # how many bad cycles before `raised_by` counted towards confirming it
    ids: list[str] = []  # the ids by which a command may name the alarm; if empty, `raised_by`


class AlarmCause(msgspec.Struct):
    """A cycle that raised the active alarm, or raised it again with a different fault."""

    verdict: CycleVerdict
    symptoms: list[str]
    severity: float
    acknowledged: bool = False
    accepted: bool = False  # an operator has since said that it, or a similar cycle, was good


class AlarmRecord(msgspec.Struct):
    """The stored state of one monitor's alarm."""

    raised_by: CycleVerdict | None = None  # the cause that is shown, while an alarm is active
    acknowledged: bool = False
    recent: int = 0  # a bit for each judged cycle, the newest lowest; 1 is bad
    good_run: int = 0
    shelved_until: float | None = None
    shelved_for: float = 0.0
    latest: AlarmSpan | None = None  # it stays when the alarm has cleared
    causes: list[AlarmCause] = []  # oldest first


class VerdictId(NamedTuple):
    """The id of a verdict, which is written as MONITOR-NUMBER-CHECKSUM."""

    monitor: str
    number: int  # counts the monitor's cycles from 1
    checksum: int  # keeps ids apart when a gateway starts again from empty state

    @classmethod
    def of(cls, monitor: str, number: int, cycle_id: str, curves: Curves | None) -> Self:
        values = curves.values.tobytes() if curves else b""
        return cls(monitor, number, zlib.crc32(values, zlib.crc32(cycle_id.encode())))

    @classmethod
    def parse(cls, text: str) -> Self:
        monitor, number, checksum = text.rsplit("-", 2)
        return cls(monitor, int(number), int(checksum, 16))

    def __str__(self) -> str:
        return f"{self.monitor}-{self.number}-{self.checksum:08x}"


def cycle_mark(cycle: Recording) -> str:
    """The checksum with which the id of this cycle's verdict ends. It finds the cycle in a baseline."""
    return f"{zlib.crc32(cycle.data, zlib.crc32(cycle.id.encode())):08x}"


def mark_in(verdict_id: str) -> str:
    """The `cycle_mark` of a verdict's cycle."""
    return verdict_id[-8:]


def id_without_verdict(monitor: str, cycle: Recording) -> str:
    """Stands in for a verdict's id, for a cycle of a baseline or a file."""
    return f"{monitor}-0-{cycle_mark(cycle)}"


class MonitorRecord(msgspec.Struct):
    """The stored state of one monitor, apart from its recipes and open cycles."""

    cutting: bytes = b""  # the settings under which the open cycles were cut
    design: Design | None = None
    design_since: int = 0  # the count of cycles at which that design began
    cycles: int = 0
    results: dict[Result, int] = msgspec.field(default_factory=lambda: dict.fromkeys(get_args(Result), 0))
    recipe: str = ""  # of the latest cycle
    last: CycleVerdict | None = None
    unjudged: str = ""  # why the latest cycle was invalid, until that is acknowledged
    alarm: AlarmRecord = msgspec.field(default_factory=AlarmRecord)
    damage: str = ""  # what it lost with a damaged database, until that is acknowledged
    source_books: dict[str, SourceCounts] = {}  # see `source_counts` below
    answers: AnswerCounts = AnswerCounts()
    answers_given: int = 0  # the highest number that an answer has had

    def predates_design(self, verdict: CycleVerdict) -> bool:
        return VerdictId.parse(verdict.id).number <= self.design_since


class WaitingCycle(msgspec.Struct, omit_defaults=True):
    """A complete cycle that waits for its verdict until a calibration has ended."""

    id: str
    recipe: str
    problem: str
    recording: Recording | None
    findings: tuple[LimitFinding, ...] = ()


class HistoryEntry(NamedTuple):
    """A row of the table `history`. The verdict is stored as JSON, and the recording as MessagePack."""

    verdict: CycleVerdict
    recording: Recording | None


class Tally(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The count, sum and range of one figure over some cycles."""

    count: int
    total: float
    lowest: float
    highest: float


class Summary(msgspec.Struct, array_like=True):
    """The cycles of one step of a trend. It is a row of the table `trends`, with fields stored in order."""

    results: dict[Result, int] = {}
    score: Tally | None = None
    levels: dict[str, Tally] = {}  # by the sensor's name, with its scale and offset if it has any
    peaks: dict[str, Tally] = {}


class TrendEvent(msgspec.Struct, frozen=True, omit_defaults=True):
    """An event that is shown on the trends, such as a lesson. It is a row of the table `marks`, as JSON."""

    time: str
    monitor: str
    recipe: str
    kind: TrendEventKind
    text: str = ""
    verdict: str = ""  # the id of one that it is about


class Action(msgspec.Struct):
    """A command that somebody gave, and its outcome. It is a row of the table `actions`, as JSON."""

    time: str
    origin: str
    command: str
    monitor: str
    ok: bool
    message: str


class StoredMonitor:
    """Gives access to one monitor's records. `name` is MONITOR, or MONITOR:MACHINE."""

    def __init__(self, state: State, name: str) -> None:
        self._state, self._name = state, name
        self.record = Slot(state, f"monitor/{name}", "record", MonitorRecord, legacy.convert_monitor)
        self.recipe_names = RecordMap(state, f"recipes/{name}", bytes)  # the values are empty
        # The keys are numbers, in the order of arrival.
        self.waiting = RecordMap(state, f"waiting/{name}", WaitingCycle, convert=legacy.convert_waiting_cycle)
        self.open_cycles = StoredOpenCycles(state, f"cycles/{name}")

    @staticmethod
    def names(state: State) -> list[str]:
        return [owner.removeprefix("monitor/") for owner in state.owners("monitor/")]

    def recipe(self, name: str) -> "StoredRecipe":
        return StoredRecipe(self._state, self._name, name)


class StoredRecipe:
    """Gives access to one recipe's records. A monitor without recipes has one whose name is empty."""

    def __init__(self, state: State, monitor: str, name: str) -> None:
        self._state, self.monitor, self._name = state, monitor, name
        owner = f"recipe/{monitor}/{name}"
        self.record = Slot(state, owner, "record", RecipeRecord)
        self.collected = RecordMap(state, owner, Recording, "learn/")  # by number, from 0
        self.window = RecordMap(state, owner, bytes, "window/")  # by step, a profile as little-endian doubles
        self.trends = Slot(state, owner, "trends", bytes)  # from Detector.trends

    def baseline(self, version: int) -> Slot[Baseline]:
        key = f"{self.monitor}/{version}/{self._name}"
        return Slot(self._state, BASELINES, key, Baseline, legacy.convert_baseline)

    def baseline_fingerprint(self, version: int) -> int | None:
        """Returns a fingerprint that tells this baseline from earlier ones with its number, for caches."""
        connection, key = self._state.connection, f"{self.monitor}/{version}/{self._name}"
        query = "SELECT rowid FROM baselines WHERE key = ?"
        if not connection or not (rows := connection.execute(query, (key,)).fetchall()):
            return None
        with connection.blobopen("baselines", "value", rows[0][0], readonly=True) as value:
            return zlib.crc32(value.read(_BASELINE_HEAD), len(value))

    def versions_found(self) -> list[int]:
        """Returns the versions whose baselines are in the database, whatever the recipe's record says."""
        connection = self._state.connection
        keys = connection.execute("SELECT CAST(key AS BLOB) FROM baselines") if connection else ()
        pattern = re.escape(self.monitor.encode()) + rb"/(\d+)/" + re.escape(self._name.encode())
        return sorted(int(found[1]) for (key,) in keys if (found := re.fullmatch(pattern, key or b"")))

    @property
    def spare_lessons(self) -> Slot[DerivedLessons]:
        """Those that a rollback or a new method has displaced, until their cycles are taught again."""
        return self.lessons(0)

    def lessons(self, version: int) -> Slot[DerivedLessons]:
        return Slot(self._state, BASELINES, f"{self.monitor}/{version}.derived/{self._name}", DerivedLessons)


class StoredOpenCycles:
    """Loads and saves the unfinished cycles of one monitor."""

    def __init__(self, state: State, owner: str) -> None:
        self._progress = Slot(state, owner, "state", Progress)
        self._pieces = RecordMap(state, owner, bytes, "rows/")  # by CYCLE/PIECE, rows of doubles
        self._closed = RecordMap(state, owner, ClosedCycle, "closed/")  # a ring

    def load(self) -> SavedCycles:
        pieces: dict[tuple[int, int], bytes | None] = {}
        for key, rows in self._pieces.items().items():
            cycle, piece = key.split("/")
            pieces[int(cycle), int(piece)] = rows
        return SavedCycles(self._progress.get() or Progress(), pieces, list(self._closed.items().values()))

    def save(self, changes: SavedCycles) -> None:
        self._progress.put(changes.progress)
        for (cycle, piece), rows in changes.pieces.items():
            self._pieces.put(f"{cycle}/{piece}", rows)
        for closed in changes.closed:
            self._closed.put(closed.number % REMEMBERED_CYCLES, closed)

    def spoil_incomplete(self, problem: str, blank_row: bytes) -> None:
        """Fills a cycle that has lost rows with blanks, so that it ends as before but is not judged."""
        progress, names = self._progress.get(), set(self._pieces.names())
        for cycle in progress.open.values() if progress else ():
            own = {f"{cycle.number}/{piece}" for piece in range(cycle.pieces)}
            if own <= names:
                names -= own
            else:
                cycle.pieces, cycle.problem = 1, problem
                self._pieces.put(first := f"{cycle.number}/0", blank_row * cycle.count)
                names.discard(first)
                self._progress.put(progress)
        for unused in names:
            self._pieces.put(unused, None)

    def clear(self) -> None:
        self._progress.put(None)
        self._pieces.clear()
        self._closed.clear()


class StoredStreams:
    """Loads and saves the state of one source's decoder. A change of format starts with none."""

    def __init__(self, state: State, source: str, format_name: str) -> None:
        self._streams = RecordMap(state, f"decoder/{source}/{format_name}", StoredStream)  # by KIND/NAME

    def load(self, key: StreamKey) -> StoredStream | None:
        return self._streams.get("/".join(key))

    def save(self, changes: dict[StreamKey, StoredStream | None]) -> None:
        for key, stream in changes.items():
            self._streams.put("/".join(key), stream)


def machines(state: State, group: str) -> RecordMap[bytes]:
    """Lists the machines of a configured monitor, as keys with empty values."""
    return RecordMap(state, f"machines/{group}", bytes)


def holds(state: State) -> RecordMap[bytes]:
    """Holds, by configured monitor, the reason why it must not learn until it is told to, in UTF-8."""
    return RecordMap(state, "holds", bytes)


def source_counts(state: State) -> RecordMap[SourceCounts]:
    """Holds each source's counts of readings. A monitor's record may have a later copy."""
    return RecordMap(state, "accounts", SourceCounts)


def source_positions(state: State, source: str, type_name: str) -> RecordMap[bytes]:
    """Holds how far a source has read, as MessagePack under keys that its plugin chooses."""
    return RecordMap(state, f"source/{source}/{type_name}", bytes)


def sink_cursors(state: State) -> RecordMap[bytes]:
    """Holds, by sink, the number of the last event that it has taken, in decimal digits."""
    return RecordMap(state, "outbox", bytes)


# How the owner and the key start, for the values that are MessagePack.
_KINDS: tuple[tuple[str, str, Any], ...] = (
    ("recipe/", "record", RecipeRecord),
    ("recipe/", "learn/", Recording),
    ("cycles/", "state", Progress),
    ("cycles/", "closed/", ClosedCycle),
    ("monitor/", "record", MonitorRecord),
    ("waiting/", "", WaitingCycle),
    ("decoder/", "", StoredStream),
    ("source/", "", Any),
)


def check(owner: str, key: str, value: bytes) -> None:
    """Raises ValueError if the value is not of the type that belongs under this key."""
    if owner == "outbox":
        int(value)
    elif owner == "holds":
        value.decode()
    for owner_start, key_start, kind in _KINDS:
        if owner.startswith(owner_start) and key.startswith(key_start):
            msgspec.msgpack.decode(value, type=kind)
