"""Turns one source's messages into tables, and remembers where each stream stands."""

import importlib
import math
import pkgutil
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property
from typing import Any, Literal, NamedTuple

import msgspec

from epagent.ingest import capacity, formats
from epagent.ingest.account import ReportBug, reraise
from epagent.ingest.format_settings import Format
from epagent.ingest.formats.framing import StreamState
from epagent.ingest.formats.parser import PARSERS, Parser, ParserContext
from epagent.ingest.formats.typed import TypedParser, begins_typed_rows
from epagent.ingest.formats.waiting import WaitingBytes
from epagent.ingest.message import Message, Reason, Refuse, place
from epagent.ingest.settings import Field, Layout
from epagent.ingest.table import Records, Table
from epagent.ingest.typed_rows import is_typed
from epagent.ingest.values import to_number

_CACHED_STREAMS = 2048
_REORDER_SPAN = 1024  # a sequence number this little behind is a late or repeated one, not a restart
_TABLE_ROWS = 4096
_TABLE_BYTES = 2**15  # of messages; a table is read once for each field, so it should fit in the cache


class Ended(NamedTuple):
    """Marks the end of a message or a file."""

    origin: str


class Interrupted(NamedTuple):
    """Marks a place where an unknown number of readings is missing."""

    why: str


Decoded = Table | Ended | Interrupted
# A byte stream by its source's key for it, or an origin's CSV header or sequence number.
StreamKey = tuple[Literal["stream", "topic", "sequence"], str]
StoredStream = dict[str, Any]  # a state as plain data; only its parser knows its fields


class _SequenceState(msgspec.Struct, omit_defaults=True):
    """The latest sequence number from one origin."""

    sequence: int | None = None


def _find_parser(context: ParserContext) -> Parser[Any]:
    name = context.settings.format
    for module in pkgutil.iter_modules(formats.__path__) if name not in PARSERS else ():
        importlib.import_module(f"{formats.__name__}.{module.name}")  # it registers its formats
    return PARSERS[name](context)


class Decoder:
    """Runs the parser of a source's format on its messages, and keeps the state of each stream.

    `values` are the fields that hold readings, and `others` are the other fields in use.

    With `mark_ends`, every message and file is followed by `Ended`. Without it, small messages share a table.
    Messages from different origins share one only with `mix_origins`.

    `skipped` is told of lines that may hold readings but are taken for something else, such as a property.
    Good files have these too. After each batch, `waiting` is told what each of its streams holds back.
    """

    def __init__(
        self,
        settings: Format,
        values: Collection[Field],
        others: Collection[Field],
        refuse: Refuse,
        *,
        mark_ends: bool = False,
        mix_origins: bool = True,
        layouts: Collection[Layout] = (),
        stored: Callable[[StreamKey], StoredStream | None] = lambda key: None,
        report_bug: ReportBug = reraise,
        skipped: Callable[[str, int], None] = lambda detail, count: None,
        waiting: Callable[[str, WaitingBytes | None], None] = lambda stream, waiting: None,
    ) -> None:
        self._report_bug, self._skipped, self._waiting = report_bug, skipped, waiting
        self._settings, self._refuse, self._mark_ends, self._stored = settings, refuse, mark_ends, stored
        self._mix_origins = mix_origins
        others = [*others, settings.sequence] if settings.sequence else others
        self._context = ParserContext(settings, values, others, self._leave_out, layouts)
        self._parser = _find_parser(self._context)
        self._states: dict[StreamKey, Any] = {}  # None once a stream has ended
        self._changed: set[StreamKey] = set()
        self._records = Records(settings.decimal)

    @cached_property
    def _typed_parser(self) -> TypedParser:
        return TypedParser(self._context)

    def decode(self, messages: Iterable[Message]) -> Iterator[Decoded]:
        gathered, origins = 0, {}
        for message in messages:
            if gathered >= _TABLE_BYTES:
                yield from self._flush()
                gathered = 0
            gathered += (size := len(message.data))
            if message.lost or message.opening:
                yield from self._flush()
                if message.lost:
                    self._refuse("lost", f"{message.origin}: {message.lost}")
                yield Interrupted(message.lost or "the connection was opened again")
            try:
                if message.stream is not None:
                    origins[message.stream] = message.origin
                    yield from self._stream_piece(("stream", message.stream), message)
                elif size > capacity.MESSAGE_BYTES:
                    self._refuse(
                        "too_large", f"{message.origin}: the message is over {capacity.MESSAGE_BYTES} bytes"
                    )
                elif size and (records := self._parser.whole_message(message.data)) is not None:
                    if table := self._add(records, message, 0):
                        yield table
                elif size:
                    yield from self._whole_message(message)
            except Exception as error:
                self._report_bug(error)
            if self._mark_ends and (message.stream is None or message.ending == "end"):
                yield from self._flush()
                yield Ended(message.origin)
        yield from self._flush()
        for key, origin in origins.items():
            stream = self._states.get(("stream", key))
            self._waiting(key, self._parser_of(stream).waiting(stream, origin) if stream else None)

    def save(self) -> dict[StreamKey, StoredStream | None]:
        """Returns the states that changed since the last call. Store them before decoding more."""
        changes = {key: _as_stored(self._states[key]) for key in self._changed}
        self._changed.clear()
        if len(self._states) > _CACHED_STREAMS:
            self._states.clear()
        return changes

    def _leave_out(self, reason: Reason, detail: str, count: int = 1) -> None:
        if reason == "skipped":
            self._skipped(detail, count)
        else:
            self._refuse(reason, detail, count)

    def _parser_of(self, stream: StreamState) -> Parser[Any]:
        return self._typed_parser if stream.typed else self._parser

    def _state(self, key: StreamKey, origin: str) -> Any:
        """The state under a key, which counts as changed from now on."""
        if (state := self._states.get(key)) is None:
            stored = {} if key in self._states else self._stored(key) or {}
            parser = self._typed_parser if stored.get("typed") else self._parser
            kind = _SequenceState if key[0] == "sequence" else parser.state_type
            try:
                state = msgspec.convert(stored, kind)
            except msgspec.ValidationError as error:  # format 1 stored it without a checksum
                self._refuse("lost", f"{origin}: the stored position in the input is damaged ({error})")
                state = kind()
            self._states[key] = state
        self._changed.add(key)
        return state

    def _whole_message(self, message: Message) -> Iterator[Decoded]:
        parser = self._typed_parser if self._parser.is_text and is_typed(message.data) else self._parser
        if parser.remembers_topics:
            stream = self._state(("topic", message.origin), message.origin)
            stream.next_message()
        else:
            stream = parser.state_type()
        return self._feed(parser, stream, message, final=True)

    def _stream_piece(self, key: StreamKey, message: Message) -> Iterator[Decoded]:
        stream = self._state(key, message.origin)
        parser = self._parser_of(stream)
        if not stream.codec and parser.is_text and begins_typed_rows(stream, message):
            parser = self._typed_parser
            stream = self._states[key] = msgspec.convert(_as_stored(stream), parser.state_type)
        if message.follows is not None:
            stream.follow(self._state(("stream", message.follows), message.origin))
        if message.opening:
            if (left := parser.waiting(stream, message.origin)) and left.may_be_reading:
                self._refuse(
                    "unreadable", f"{message.origin}: the connection closed in the middle of a reading"
                )
            stream.rejoin(mid_line=message.opening == "busy")
            stream.live = True
        yield from self._feed(parser, stream, message, final=message.ending == "end")
        if message.ending == "end":
            self._states[key] = None

    def _feed(self, parser: Parser[Any], stream: Any, message: Message, *, final: bool) -> Iterator[Decoded]:
        for parsed in parser.feed(stream, message, final=final):
            if isinstance(parsed, tuple):
                line, records = parsed
                if table := self._add(records, message, line):
                    yield table
                if self._mark_ends and len(records) > 1 and parser.has_documents:
                    yield from self._flush()
                    yield Ended(message.origin)
            else:
                yield from self._flush()
                yield self._mark_losses(parsed)
                if self._mark_ends and parsed.ends_message:
                    yield Ended(message.origin)

    def _add(self, records: list[Any], message: Message, line: int) -> Table | None:
        """Gathers records. If they begin a new table, returns the one before."""
        origins, full = self._records.origins, None
        if len(origins) >= _TABLE_ROWS or (
            not self._mix_origins and origins and origins[-1] != message.origin
        ):
            (full,) = self._flush()
        self._records.add(records, message.origin, line, message.arrived, self._parser.has_documents)
        return full

    def _flush(self) -> tuple[Table, ...]:
        if not self._records.origins:
            return ()
        table, self._records = self._records, Records(self._settings.decimal)
        return (self._mark_losses(table),)

    def _mark_losses(self, table: Table) -> Table:
        """Marks the rows at which the sequence number jumps."""
        field = self._settings.sequence
        for row, cell in enumerate(table.cells(field) or () if field else ()):
            try:
                number = to_number(cell)
            except ValueError:
                continue
            if math.isnan(number) or not 0 <= number < 2**63:
                continue
            origin, number = table.origins[row], int(number)
            latest = self._state(("sequence", origin), origin)
            step = 1 if latest.sequence is None else number - latest.sequence
            if step == 0 or (-_REORDER_SPAN < step < 0 and number > 1 and -step < number):
                table.losses[row] = -1
                continue
            if step > 1:
                table.losses[row] = step - 1
                jump = f"the sequence number jumps from {latest.sequence} to {number}"
                self._refuse("lost", f"{place(origin, table.lines[row])}: {jump}", step - 1)
            latest.sequence = number
        return table


def _as_stored(state: msgspec.Struct | None) -> Any:
    return msgspec.to_builtins(state, builtin_types=(bytes,))
