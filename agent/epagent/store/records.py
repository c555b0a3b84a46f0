"""The stored format: every record, and the key that it is stored under. schema.py has the tables.

Each keyed value ends in a checksum. Fields are stored by name.
One can be added with a default; any other change needs a migration.
"""

import re
import zlib
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self, get_args

import msgspec
import numpy as np

from epagent.ingest.account import SourceBook
from epagent.ingest.cycles.curves import Curves
from epagent.ingest.cycles.progress import REMEMBERED_CYCLES, Closed, Progress, Saved
from epagent.ingest.formats.decoder import StreamKey
from epagent.ingest.formats.framing import Stream
from epagent.ingest.limits import LimitFinding
from epagent.ingest.settings import Layout
from epagent.plugin.outputs import CycleVerdict, Result
from epagent.store import legacy
from epagent.store.keyvalue import BASELINES, Shelf, Slot, State

LessonKind = Literal["accept", "reject"]
MarkKind = Literal["notice", "accept", "reject", "undo", "learned", "imported", "rollback"]
MAX_NAMED = 200  # cycles or lessons in one request, and so in one Answer
_BASELINE_HEAD = 32_000  # bytes, which take in the time at which a baseline was made


class Design(msgspec.Struct, frozen=True):
    """All that gives a cycle's numbers their meaning."""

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
        """Empty if there is none."""
        for key in self.__struct_fields__:
            if getattr(self, key) != getattr(now, key):
                before, after = (msgspec.json.encode(getattr(design, key)).decode() for design in (self, now))
                return f"{'scale and offset' if key == 'scaling' else key} {before}, but now it is {after}"
        return ""

    @property
    def duration_unit(self) -> str:
        return {None: "samples", "index": "samples", "time": "s"}.get(self.resample, f"of {self.resample}")


class Recording(msgspec.Struct, frozen=True):
    """One cycle's curves, as little-endian doubles."""

    id: str
    sensors: int
    data: bytes
    duration: float | None = None
    accepted: bool = False  # only in a baseline from format 1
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
    accepted: list[int] = []  # the places in `cycles` of lessons that are fitted into the detector
    needs_refit: bool = False  # it judges, but must be fitted again before its lessons can change

    @property
    def learning_cycles(self) -> list[Recording]:
        return [cycle for at, cycle in enumerate(self.cycles) if at not in self.accepted]

    @property
    def fitted_lessons(self) -> list["Marked"]:
        cycles = (self.cycles[at] for at in self.accepted)
        return [Marked(LessonNote(n, "accept", cycle.id), cycle) for n, cycle in enumerate(cycles, 1)]


class LessonNote(msgspec.Struct, frozen=True):
    """Who said what of which cycle. `after` is the id of the last verdict that was given without it."""

    number: int
    kind: LessonKind
    cycle: str
    name: str | None = None
    verdict: str = ""
    by: str = ""
    time: str = ""
    after: str = ""


class StoredLesson(msgspec.Struct, frozen=True):
    note: LessonNote
    request: int  # the first lesson of the command that gave it; 0 if it came with the baseline
    taught: bytes  # the detector's own record of it


class Answer(msgspec.Struct, frozen=True):
    """Cycles that left the review queue together, by their verdicts' ids. Without lessons, by dismissal."""

    verdicts: list[str]
    lessons: list[int] = []
    version: int = 0  # of the baseline that has the lessons


class Marked(NamedTuple):
    """A lesson that has yet to be taught."""

    note: LessonNote
    cycle: Recording
    request: int = 0


class Material(NamedTuple):
    """What a baseline is made from. Faults are told apart from the `passed` cycles too."""

    cycles: Sequence[Recording]
    lessons: Sequence[Marked] = ()
    passed: Sequence[Recording] = ()

    @property
    def has_faults(self) -> bool:
        return any(marked.note.kind == "reject" for marked in self.lessons)


class RecipeRecord(msgspec.Struct, omit_defaults=True):
    versions: list[int] = []  # the last is in force
    made: int = 0
    learning: Design | None = None  # set while cycles are collected
    paused: bool = False  # the baseline in force does not judge meanwhile
    collected: int = 0
    failure: str = ""
    window: tuple[int, int] = (0, 0)  # the range of steps whose profiles are stored
    lessons_given: int = 0
    lesson_counts: dict[int, int] = {}  # by version, if it has any; this shows a list that has gone missing
    rebuilt: bool = False  # the record was lost, so the versions are those that were found

    @property
    def revision(self) -> str:
        """Changes with each baseline, lesson, undo and rollback, and as learning starts or ends."""
        counts = sorted(self.lesson_counts.items())
        facts = self.versions, self.made, self.lessons_given, counts, self.learning is not None
        return f"{zlib.crc32(msgspec.json.encode(facts)):08x}"


class AlarmSpan(msgspec.Struct):
    """An alarm's bad cycles, by their verdicts' ids."""

    raised_by: str
    last: str
    earlier: int = 0  # how many before `raised_by` went to confirm it
    ids: list[str] = []  # by which a command may name it; `raised_by` if there are none


class AlarmCause(msgspec.Struct):
    """A cycle for which an active alarm has asked for attention."""

    verdict: CycleVerdict
    symptoms: list[str]
    severity: float
    acknowledged: bool = False
    accepted: bool = False  # an operator has since said that it, or its like, was good


class AlarmRecord(msgspec.Struct):
    raised_by: CycleVerdict | None = None  # the cause that is shown, while an alarm is active
    latest_bad: str = ""  # a verdict's id, from format 1
    acknowledged: bool = False
    recent: int = 0  # a bit for each judged cycle, the newest lowest; 1 is bad
    good_run: int = 0
    shelved_until: float | None = None
    shelved_for: float = 0.0
    latest: AlarmSpan | None = None  # it stays when the alarm has cleared
    causes: list[AlarmCause] = []  # oldest first


class VerdictId(NamedTuple):
    """Written as MONITOR-NUMBER-CHECKSUM."""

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


class MonitorRecord(msgspec.Struct):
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
    source_books: dict[str, SourceBook] = {}  # see `source_books` below

    def predates_design(self, verdict: CycleVerdict) -> bool:
        return VerdictId.parse(verdict.id).number <= self.design_since


class WaitingCycle(msgspec.Struct, omit_defaults=True):
    id: str
    recipe: str
    problem: str
    recording: Recording | None
    filled: bytes | None = None  # a byte for each value, from releases whose recordings lacked it
    findings: tuple[LimitFinding, ...] = ()


class HistoryEntry(NamedTuple):
    """A row of the table `history`. The verdict is stored as JSON, and the recording as MessagePack."""

    verdict: CycleVerdict
    recording: Recording | None


class Tally(msgspec.Struct, frozen=True, array_like=True, gc=False):
    count: int
    total: float
    lowest: float
    highest: float


class Summary(msgspec.Struct, array_like=True):
    """A row of the table `trends`, as MessagePack with a checksum. Its fields are stored by place."""

    results: dict[Result, int] = {}
    score: Tally | None = None
    levels: dict[str, Tally] = {}  # by the sensor's name, with its scale and offset if it has any
    peaks: dict[str, Tally] = {}


class Mark(msgspec.Struct, frozen=True, omit_defaults=True):
    """A row of the table `marks`, as JSON."""

    time: str
    monitor: str
    recipe: str
    kind: MarkKind
    text: str = ""
    verdict: str = ""  # the id of one that it is about


class Action(msgspec.Struct):
    """A row of the table `actions`, as JSON."""

    time: str
    origin: str
    command: str
    monitor: str
    ok: bool
    message: str


class StoredMonitor:
    """`name` is MONITOR, or MONITOR:MACHINE."""

    def __init__(self, state: State, name: str) -> None:
        self._state, self._name = state, name
        self.record = Slot(state, f"monitor/{name}", "record", MonitorRecord, legacy.convert_monitor)
        self.recipe_names = Shelf(state, f"recipes/{name}", bytes)  # the values are empty
        # The keys are numbers, in the order of arrival.
        self.waiting = Shelf(state, f"waiting/{name}", WaitingCycle, convert=legacy.convert_waiting_cycle)
        self.open_cycles = StoredOpenCycles(state, f"cycles/{name}")

    @staticmethod
    def names(state: State) -> list[str]:
        return [owner.removeprefix("monitor/") for owner in state.owners("monitor/")]

    def recipe(self, name: str) -> "StoredRecipe":
        return StoredRecipe(self._state, self._name, name)


class StoredRecipe:
    """A monitor without recipes has one whose name is empty."""

    def __init__(self, state: State, monitor: str, name: str) -> None:
        self._state, self._monitor, self._name = state, monitor, name
        owner = f"recipe/{monitor}/{name}"
        self.record = Slot(state, owner, "record", RecipeRecord)
        self.collected = Shelf(state, owner, Recording, "learn/")  # by number, from 0
        self.window = Shelf(state, owner, bytes, "window/")  # by step, a profile as little-endian doubles
        self.trends = Slot(state, owner, "trends", bytes)  # from Detector.trends
        self.answers = Slot(state, owner, "answers", list[Answer])  # oldest first

    def baseline(self, version: int) -> Slot[Baseline]:
        key = f"{self._monitor}/{version}/{self._name}"
        return Slot(self._state, BASELINES, key, Baseline, legacy.convert_baseline)

    def baseline_mark(self, version: int) -> int | None:
        """Tells a committed baseline from others that had its number, without reading its cycles."""
        connection, key = self._state.connection, f"{self._monitor}/{version}/{self._name}"
        query = "SELECT rowid FROM baselines WHERE key = ?"
        if not connection or not (rows := connection.execute(query, (key,)).fetchall()):
            return None
        with connection.blobopen("baselines", "value", rows[0][0], readonly=True) as value:
            return zlib.crc32(value.read(_BASELINE_HEAD), len(value))

    def versions_found(self) -> list[int]:
        """Those whose baselines are committed, whatever the record says."""
        connection = self._state.connection
        keys = connection.execute("SELECT CAST(key AS BLOB) FROM baselines") if connection else ()
        pattern = re.escape(self._monitor.encode()) + rb"/(\d+)/" + re.escape(self._name.encode())
        return sorted(int(found[1]) for (key,) in keys if (found := re.fullmatch(pattern, key or b"")))

    def lesson_numbers(self, version: int) -> Slot[list[int]]:
        return Slot(self._state, BASELINES, f"{self._monitor}/{version}.lessons/{self._name}", list[int])

    def lesson(self, version: int, number: int) -> Slot[StoredLesson]:
        return Slot(self._state, BASELINES, f"{self._monitor}/{version}.{number}/{self._name}", StoredLesson)


class StoredOpenCycles:
    """What a monitor's assembler holds."""

    def __init__(self, state: State, owner: str) -> None:
        self._progress = Slot(state, owner, "state", Progress)
        self._pieces = Shelf(state, owner, bytes, "rows/")  # by CYCLE/PIECE, rows of doubles
        self._closed = Shelf(state, owner, Closed, "closed/")  # a ring

    def load(self) -> Saved:
        pieces: dict[tuple[int, int], bytes | None] = {}
        for key, rows in self._pieces.items().items():
            cycle, piece = key.split("/")
            pieces[int(cycle), int(piece)] = rows
        return Saved(self._progress.get() or Progress(), pieces, list(self._closed.items().values()))

    def save(self, changes: Saved) -> None:
        self._progress.put(changes.progress)
        for (cycle, piece), rows in changes.pieces.items():
            self._pieces.put(f"{cycle}/{piece}", rows)
        for closed in changes.closed:
            self._closed.put(closed.number % REMEMBERED_CYCLES, closed)

    def spoil_incomplete(self, problem: str, blank_row: bytes) -> None:
        """A cycle that lacks some of its rows keeps its place with blanks, and will not be judged."""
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
        for stray in names:
            self._pieces.put(stray, None)

    def clear(self) -> None:
        self._progress.put(None)
        self._pieces.clear()
        self._closed.clear()


class StoredStreams:
    """What a source's decoder holds. Another format starts afresh."""

    def __init__(self, state: State, source: str, format_name: str) -> None:
        self._streams = Shelf(state, f"decoder/{source}/{format_name}", Stream)  # by KIND/NAME

    def load(self, key: StreamKey) -> Stream | None:
        return self._streams.get("/".join(key))

    def save(self, changes: dict[StreamKey, Stream | None]) -> None:
        for key, stream in changes.items():
            self._streams.put("/".join(key), stream)


def machines(state: State, group: str) -> Shelf[bytes]:
    """The machines of a configured monitor. The values are empty."""
    return Shelf(state, f"machines/{group}", bytes)


def holds(state: State) -> Shelf[bytes]:
    """By configured monitor, why it must not learn unasked, in UTF-8."""
    return Shelf(state, "holds", bytes)


def source_books(state: State) -> Shelf[SourceBook]:
    """By source, its account, unless a monitor's record has a later copy."""
    return Shelf(state, "accounts", SourceBook)


def source_positions(state: State, source: str, type_name: str) -> Shelf[bytes]:
    """As MessagePack, under keys that the plugin chooses."""
    return Shelf(state, f"source/{source}/{type_name}", bytes)


def sink_cursors(state: State) -> Shelf[bytes]:
    """By sink, the number of the last event that it has had, in decimal digits."""
    return Shelf(state, "outbox", bytes)


# How the owner and the key start, for the values that are MessagePack.
_KINDS: tuple[tuple[str, str, Any], ...] = (
    ("recipe/", "record", RecipeRecord),
    ("recipe/", "learn/", Recording),
    ("recipe/", "answers", list[Answer]),
    ("cycles/", "state", Progress),
    ("cycles/", "closed/", Closed),
    ("monitor/", "record", MonitorRecord),
    ("waiting/", "", WaitingCycle),
    ("decoder/", "", Stream),
    ("source/", "", Any),
)


def check(owner: str, key: str, value: bytes) -> None:
    """Raises DecodeError or ValueError if it is not what belongs under this key."""
    if owner == "outbox":
        int(value)
    elif owner == "holds":
        value.decode()
    for owner_start, key_start, kind in _KINDS:
        if owner.startswith(owner_start) and key.startswith(key_start):
            msgspec.msgpack.decode(value, type=kind)
