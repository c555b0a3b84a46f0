"""Turns one source's messages into tables, and remembers where each stream stands."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from typing import Literal, NamedTuple

from epagent.ingest import capacity
from epagent.ingest.account import Survive, reraise
from epagent.ingest.csv_hints import Signs
from epagent.ingest.format_settings import Format
from epagent.ingest.formats.binary import BinaryParser
from epagent.ingest.formats.blocks import BlockParser
from epagent.ingest.formats.cells import split_cells
from epagent.ingest.formats.curve_lines import CurveLineParser
from epagent.ingest.formats.delimited import CsvParser
from epagent.ingest.formats.framing import LineFramer, Stream
from epagent.ingest.formats.headers import Headers
from epagent.ingest.formats.records import RecordParser
from epagent.ingest.formats.typed import TableParser, TypedParser
from epagent.ingest.formats.waiting import WaitingBytes, waiting_in
from epagent.ingest.message import Message, Reason, Refuse, place
from epagent.ingest.settings import Field
from epagent.ingest.table import Records, Table
from epagent.ingest.typed_rows import is_typed
from epagent.ingest.values import to_number

_CACHED_STREAMS = 2048
_REORDER_SPAN = 1024  # a sequence number this little behind is a late or repeated one, not a restart
_TABLE_ROWS = 4096
_TABLE_BYTES = 2**15  # of messages; a table is read once for each field, so it should fit in the cache
_PIECE_BYTES = 2**17


class Ended(NamedTuple):
    """A message or a file is over."""

    origin: str


class Interrupted(NamedTuple):
    """An unknown number of readings is missing here."""

    why: str


Decoded = Table | Ended | Interrupted
# A byte stream by its source's key for it, or an origin's CSV header or sequence number.
StreamKey = tuple[Literal["stream", "topic", "sequence"], str]


def _table_parser(
    settings: Format, values: Collection[Field], others: Collection[Field], refuse: Refuse, signs: Signs
) -> TableParser:
    headers = Headers(settings.delimiter, values, others)
    if settings.curves:
        return CurveLineParser(settings, headers, refuse)
    if settings.blocks:
        return BlockParser(settings, headers, refuse)
    return CsvParser(settings, headers, refuse, signs)


class Decoder:
    """`values` are the fields that hold readings and `others` the rest, by which a CSV header is found.

    With `mark_ends`, every message and file is followed by `Ended`. Without, small messages share a table;
    those from different origins only with `mix_origins`.

    `skipped` is told of lines that may hold readings but are taken for something else, such as a property.
    Sound files have these too. After each batch, `waiting` is told what each of its streams holds back.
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
        signs: Signs | None = None,
        stored: Callable[[StreamKey], Stream | None] = lambda key: None,
        survive: Survive = reraise,
        skipped: Callable[[str, int], None] = lambda detail, count: None,
        waiting: Callable[[str, WaitingBytes | None], None] = lambda stream, waiting: None,
    ) -> None:
        self._survive, self._skipped, self._waiting = survive, skipped, waiting
        self._settings, self._refuse, self._mark_ends, self._stored = settings, refuse, mark_ends, stored
        self._mix_origins = mix_origins
        others = [*others, settings.sequence] if settings.sequence else others
        names = [field for field in (*values, *others) if isinstance(field, str)]
        self._framer = LineFramer(settings.encoding, names, refuse, settings.terminator)
        self._binary = BinaryParser(settings.frame, refuse) if settings.frame else None
        parser_for = partial(
            _table_parser, values=values, others=others, refuse=self._leave_out, signs=signs or Signs()
        )
        self._csv = parser_for(settings) if settings.format == "csv" else None
        self._typed = TypedParser(settings, Headers(None, values, others), refuse, parser_for)
        self._parser = RecordParser(settings, self._leave_out)
        self._streams: dict[StreamKey, Stream | None] = {}  # None once it has ended
        self._changed: set[StreamKey] = set()
        self._records = Records(settings.decimal)

    def decode(self, messages: Iterable[Message]) -> Iterator[Decoded]:
        gathered, origins = 0, {}
        for message in messages:
            if gathered >= _TABLE_BYTES:
                yield from self._flush()
                gathered = 0
            gathered += len(message.data)
            if message.lost or message.opening:
                yield from self._flush()
                if message.lost:
                    self._refuse("lost", f"{message.origin}: {message.lost}")
                yield Interrupted(message.lost or "the line was opened again")
            try:
                if message.stream is not None:
                    origins[message.stream] = message.origin
                    yield from self._piece(("stream", message.stream), message)
                elif len(message.data) > capacity.MESSAGE_BYTES:
                    self._refuse(
                        "too_large", f"{message.origin}: a message over {capacity.MESSAGE_BYTES} bytes"
                    )
                elif message.data:
                    yield from self._whole(message)
            except Exception as error:
                self._survive(error)
            if self._mark_ends and (message.stream is None or message.ending == "end"):
                yield from self._flush()
                yield Ended(message.origin)
        yield from self._flush()
        for key, origin in origins.items():
            stream = self._streams.get(("stream", key))
            self._waiting(key, waiting_in(stream, origin, self._settings) if stream else None)

    def _leave_out(self, reason: Reason, detail: str, count: int = 1) -> None:
        if reason == "skipped":
            self._skipped(detail, count)
        else:
            self._refuse(reason, detail, count)

    def save(self) -> dict[StreamKey, Stream | None]:
        """What changed since the last call. It must be stored before more is decoded."""
        changes = {key: self._streams[key] for key in self._changed}
        self._changed.clear()
        if len(self._streams) > _CACHED_STREAMS:
            self._streams.clear()
        return changes

    def _stream(self, key: StreamKey) -> Stream:
        if key not in self._streams:
            self._streams[key] = self._stored(key)
        stream = self._streams[key] = self._streams.get(key) or Stream()
        self._changed.add(key)
        return stream

    def _whole(self, message: Message) -> Iterator[Decoded]:
        plain = not self._settings.encoding and not self._settings.skip_lines
        records = self._parser.whole_document(message.data) if plain else None
        if records is not None:
            yield from self._add(records, message, 0)
            return
        # Of a topic, only a CSV header outlives a message.
        is_csv = self._csv and not is_typed(message.data)
        stream = self._stream(("topic", message.origin)) if is_csv else Stream()
        stream.rejoin(mid_line=False)
        stream.codec, stream.line, stream.strays, stream.after_cr = "", 0, 0, False
        stream.notes, stream.section, stream.header_line, stream.above_strays = {}, "", 0, ""
        yield from self._advance(stream, message, final=True)

    def _piece(self, key: StreamKey, message: Message) -> Iterator[Decoded]:
        stream = self._stream(key)
        if message.follows is not None:
            earlier = self._stream(("stream", message.follows))
            stream.header, stream.delimiter = earlier.header, earlier.delimiter
            stream.decimal = earlier.decimal
        if message.opening:
            if (left := waiting_in(stream, message.origin, self._settings)) and left.may_be_reading:
                self._refuse("unreadable", f"{message.origin}: the line closed in the middle of a reading")
            stream.rejoin(mid_line=message.opening == "busy")
            stream.live = True
        yield from self._advance(stream, message, final=message.ending == "end")
        if message.ending == "end":
            self._streams[key] = None

    def _advance(self, stream: Stream, message: Message, *, final: bool) -> Iterator[Decoded]:
        if self._binary:
            yield from self._add(self._binary.records(stream, message, final=final), message, 0)
            return
        if self._typed.reads(stream, message):
            yield from self._flush()
            yield from self._pass_on(self._typed.tables(stream, message, final=final), message)
            return
        text = self._framer.lines(stream, message, final=final)
        # The header is found row by row, so it gets a small block of its own.
        start, size = 0, _PIECE_BYTES if stream.has_data else 1024
        while (end := text.find("\n", start + size) + 1) and end < len(text):
            yield from self._parse(stream, text[start:end], message, final=False)
            start, size = end, _PIECE_BYTES
        yield from self._parse(stream, text[start:], message, final=final)
        if self._csv:
            yield from map(self._sequenced, self._csv.settle(stream, message, final=final))
        if message.ending == "idle" and stream.tail and not (stream.skipping or self._settings.terminator):
            line = self._framer.decode(stream, stream.tail).lstrip("\ufeff")
            if (self._csv or self._parser).is_complete(stream, line):
                yield from self._parse(stream, f"{line}\n", message, final=False)
                stream.line -= 1  # its line end is still to come
                stream.tail, stream.unended_pieces = b"", 0
                if self._csv:  # cells that nobody uses may follow; after JSON, the next document may
                    stream.skipping = True
                    stream.spare_cells = len(stream.header) - len(split_cells(line, stream.delimiter))

    def _parse(self, stream: Stream, text: str, message: Message, *, final: bool) -> Iterator[Decoded]:
        if (skip := self._settings.skip_lines - stream.line) > 0:
            text = "\n" * min(skip, text.count("\n")) + text.split("\n", skip)[-1]
        if self._csv:
            yield from self._pass_on(self._csv.tables(stream, text, message, final=final), message)
        else:
            for line, records in self._parser.records(stream, text, message.origin, final=final):
                yield from self._add(records, message, line)
                if self._mark_ends and len(records) > 1:  # a list of samples is a message of its own
                    yield from self._flush()
                    yield Ended(message.origin)
        stream.line += text.count("\n")

    def _pass_on(self, tables: Iterable[Table], message: Message) -> Iterator[Decoded]:
        for table in tables:
            yield self._sequenced(table)
            if self._mark_ends and table.ends_message:
                yield Ended(message.origin)

    def _add(self, records: Iterable[object], message: Message, line: int) -> Iterator[Table]:
        if not self._mix_origins and self._records.origins[-1:] != [message.origin]:
            yield from self._flush()
        for at, record in enumerate(records):
            continues = at > 0 and not self._binary
            if len(self._records.origins) >= _TABLE_ROWS and not continues:
                yield from self._flush()
            self._records.add(record, message.origin, line, message.arrived, continues=continues)

    def _flush(self) -> Iterator[Table]:
        if len(self._records):
            table, self._records = self._records, Records(self._settings.decimal)
            yield self._sequenced(table)

    def _sequenced(self, table: Table) -> Table:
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
            stream = self._stream(("sequence", origin))
            step = 1 if stream.sequence is None else number - stream.sequence
            if step == 0 or (-_REORDER_SPAN < step < 0 and number > 1 and -step < number):
                table.losses[row] = -1
                continue
            if step > 1:
                table.losses[row] = step - 1
                jump = f"the sequence number jumps from {stream.sequence} to {number}"
                self._refuse("lost", f"{place(origin, table.lines[row])}: {jump}", step - 1)
            stream.sequence = number
        return table
