"""Takes one source's messages to the monitors that it feeds, and counts what became of each reading."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from epagent.ingest.account import ReportBug, SourceCounts, reraise
from epagent.ingest.cycles.mapping import Mapper
from epagent.ingest.cycles.rows import Outcomes, RowOutcome, Run
from epagent.ingest.format_settings import Format
from epagent.ingest.formats.decoder import Decoder, Ended, Interrupted, StoredStream, StreamKey
from epagent.ingest.formats.waiting import WaitingBytes
from epagent.ingest.message import Message, Reason, Refuse, excerpt, place
from epagent.ingest.paths import topic_matches
from epagent.ingest.settings import Layout
from epagent.ingest.table import Records, Table

_CACHED_ORIGINS = 4096
_REASONS = {
    RowOutcome.NO_SENSOR: "missing_field",
    RowOutcome.INCOMPLETE: "missing_field",
    RowOutcome.TOO_LARGE: "too_large",
    RowOutcome.FAILED: "internal_error",
    RowOutcome.TOO_MANY_MACHINES: "too_many",
}


class Refusal(NamedTuple):
    """Describes refused input, and names the monitors that may have been waiting for it."""

    monitors: Sequence[str]
    reason: str
    detail: str
    origin: str = ""
    times: int = 1  # lines of a stream, or else messages and files
    in_stream: bool = False
    is_for_them: bool = False  # it names their sensors, and nobody else's


class Intake:
    """Decodes one source's messages, and gives each monitor its rows.

    `admits` says whether a monitor can take a run's machine. `refused_for` is told of each `Refusal`.
    `skipped` and `waiting` go to the Decoder.
    """

    def __init__(
        self,
        source: str,
        settings: Format,
        layouts: Mapping[str, Layout],
        refuse: Refuse,
        stored: Callable[[StreamKey], StoredStream | None] = lambda key: None,
        *,
        counts: SourceCounts | None = None,
        admits: Callable[[str, Run], bool] = lambda monitor, run: True,
        refused_for: Callable[[Refusal], None] = lambda refusal: None,
        report_bug: ReportBug = reraise,
        skipped: Callable[[str, int], None] = lambda detail, count: None,
        waiting: Callable[[str, WaitingBytes | None], None] = lambda stream, waiting: None,
    ) -> None:
        self._layouts, self._refuse, self._skipped = layouts, refuse, skipped
        self._admits, self._refused_for, self._report_bug = admits, refused_for, report_bug
        self.counts = counts or SourceCounts()
        self._mappers = {
            name: Mapper(layout, source, self._mapper_refused) for name, layout in layouts.items()
        }
        values = [field for layout in layouts.values() for field in dict.fromkeys(layout.value_fields)]
        self._values = list(dict.fromkeys(values))
        shared = {field for field in self._values if values.count(field) > 1}
        self._distinct = {name for name, layout in layouts.items() if shared.isdisjoint(layout.value_fields)}
        others = {field: None for layout in layouts.values() for field in layout.other_fields}
        by_message = any(layout.cycle.by == "message" for layout in layouts.values())
        # Where monitors have different topics, a shared table would make each search it for its own rows.
        mix = len({layout.topic for layout in layouts.values()}) == 1
        self.decoder = Decoder(
            settings,
            self._values,
            others,
            self._decoder_refused,
            mark_ends=by_message,
            mix_origins=mix,
            layouts=layouts.values(),
            stored=stored,
            report_bug=self._decoder_failed,
            skipped=self._count_skipped,
            waiting=waiting,
        )
        self._listeners: dict[str, list[str]] = {}
        self._message = Message(b"")  # the one being decoded
        self._last_failed: object = None  # the latest message or file that was reported as refused
        self._live: set[str] = set()  # the origins of this batch whose streams go on after it
        self._latest_refusal: tuple[str, str] | None = None  # the latest reason and detail from a mapper
        self.readings = 0

    def read(self, messages: Iterable[Message]) -> Iterator[tuple[str, Run | Ended | Interrupted]]:
        """Yields each run of rows, and each end or interruption, with the name of the monitor it is for."""
        for item in self.decoder.decode(self._tracked(messages)):
            if isinstance(item, Table):
                yield from self.distribute(item)
            else:
                names = self.listening_to(item.origin) if isinstance(item, Ended) else self._layouts
                yield from ((name, item) for name in names)

    def read_record(self, record: object, origin: str) -> Iterator[tuple[str, Run | Ended | Interrupted]]:
        """As `read`, for a message that is one record and has been decoded already."""
        self._message, table = Message(b"", origin), Records(None)
        table.add([record], origin, 0, self._message.arrived)
        yield from self.distribute(table)
        yield from ((name, Ended(origin)) for name in self.listening_to(origin))

    def distribute(self, table: Table) -> Iterator[tuple[str, Run]]:
        """Gives each monitor its rows of the table, and counts the rows that none takes."""
        self.readings += len(table)
        self.counts.received += len(table)
        outcomes: Outcomes = np.zeros(len(table), np.uint8)
        origins = dict.fromkeys(table.origins)
        for name in dict.fromkeys(name for origin in origins for name in self.listening_to(origin)):
            self._latest_refusal = None
            runs = self._runs(name, table, outcomes)
            for run in runs:
                yield name, run
            if self._latest_refusal and not runs and name in self._distinct:
                rows = np.flatnonzero(outcomes != RowOutcome.NO_SENSOR).tolist()
                self._report_rows(table, rows, *self._latest_refusal, owner=name)
        taken = outcomes.tobytes().count(RowOutcome.TAKEN)
        self.counts.taken += taken
        if taken < len(table):
            self._refuse_rest(table, outcomes)

    def listening_to(self, origin: str) -> list[str]:
        if origin not in self._listeners:
            if len(self._listeners) > _CACHED_ORIGINS:
                self._listeners.clear()
            self._listeners[origin] = [
                name
                for name, layout in self._layouts.items()
                if layout.topic is None or topic_matches(layout.topic, origin)
            ]
        return self._listeners[origin]

    def _tracked(self, messages: Iterable[Message]) -> Iterator[Message]:
        """Yields the messages, and notes which one is being decoded and which streams stay open."""
        self._live = set()
        ended = {m.stream for m in messages if m.ending == "end"} if isinstance(messages, Sequence) else ()
        for message in messages:
            self._message = message
            if message.stream is not None and message.stream not in ended:
                self._live.add(message.origin)
            yield message

    def _runs(self, name: str, table: Table, outcomes: Outcomes) -> list[Run]:
        """Maps a table for one monitor. If a row causes a bug, the other rows are still mapped."""
        before = outcomes.copy()
        try:
            return list(self._mappers[name].runs(table, outcomes, lambda run: self._admits(name, run)))
        except Exception as error:
            outcomes[:] = before
            if len(table) > 1:
                rows = range(len(table))
                return [run for at in rows for run in self._runs(name, table.only(at), outcomes[at : at + 1])]
            self._report_bug(error)
            self._latest_refusal = "internal_error", repr(error)
            np.maximum(outcomes, RowOutcome.FAILED.value, out=outcomes)
            return []

    def _refuse_rest(self, table: Table, outcomes: Outcomes) -> None:
        for outcome, count in enumerate(np.bincount(outcomes)[: RowOutcome.TAKEN].tolist()):
            if count:
                self.counts.refuse(_REASONS[RowOutcome(outcome)], count)
        refusal = self._latest_refusal
        if len(without_sensor := np.flatnonzero(outcomes == RowOutcome.NO_SENSOR)):
            row = int(without_sensor[0])
            where = place(table.origins[row], table.lines[row])
            problem = f"no monitor finds a sensor in {excerpt(table.row(row))}; looked for {self._values[:8]}"
            refusal = "missing_field", f"{where}: {problem}"
            self._refuse("missing_field", refusal[1], len(without_sensor))
        usable = np.flatnonzero(outcomes >= RowOutcome.TOO_MANY_MACHINES)
        if refusal:
            self._report_rows(table, range(usable[-1] + 1 if len(usable) else 0, len(table)), *refusal)

    def _report_rows(
        self, table: Table, rows: Iterable[int], reason: str, detail: str, owner: str = ""
    ) -> None:
        """Reports refused rows to the monitors that wait for their origin, or only to `owner`."""
        arrivals: dict[str, list[float]] = {}
        for row in rows:
            arrivals.setdefault(table.origins[row], []).append(table.arrivals[row])
        for origin, times in arrivals.items():
            live = origin in self._live
            if live:
                count = len(times)
            else:
                count = sum(self._is_first_failure(origin, time) for time in dict.fromkeys(times))
            monitors = [name for name in self._waiting_for(origin) if owner in ("", name)]
            if count:
                self._refused_for(Refusal(monitors, reason, detail, origin, count, live, bool(owner)))

    def _is_first_failure(self, origin: str, arrived: float) -> bool:
        """Whether this message or finished file has not failed before. Each counts once, however long."""
        stream = self._message.stream
        before, self._last_failed = self._last_failed, (origin, arrived if stream is None else stream)
        return before != self._last_failed

    def _waiting_for(self, origin: str) -> list[str]:
        """The monitors that listen to this origin, and take at least one channel from it."""
        return [name for name in self.listening_to(origin) if self._mappers[name].reads(origin)]

    def _mapper_refused(self, reason: Reason, detail: str, count: int = 1) -> None:
        if reason != "bad_value":  # such a row still goes into its cycle
            self._latest_refusal = reason, detail
        self._refuse(reason, detail, count)

    def _decoder_refused(self, reason: Reason, detail: str, count: int = 1) -> None:
        self._refuse(reason, detail, count)
        self._count_unread(reason, detail, count)

    def _count_skipped(self, detail: str, count: int) -> None:
        """Good files have skipped lines too, so they are counted but cause no warning."""
        self.counts.refuse_unread("skipped", count)
        self._skipped(detail, count)

    def _decoder_failed(self, error: Exception) -> None:
        self._report_bug(error)
        self._count_unread("internal_error", repr(error), 1)

    def _count_unread(self, reason: str, detail: str, count: int) -> None:
        self.counts.refuse_unread(reason, count)
        origin = self._message.origin
        live = origin in self._live
        if reason != "lost" and (live or self._is_first_failure(origin, self._message.arrived)):
            self._refused_for(
                Refusal(self._waiting_for(origin), reason, detail, origin, count if live else 1, live)
            )
