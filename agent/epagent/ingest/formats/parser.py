"""The interface that the parser of every format implements, and the registry of formats.

To add a format, put a module in this folder that calls `register`, and add its name and any keys of its own
to `Format` in format_settings.py. A format with one reading on each line only needs `LineParser.record`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

from epagent.ingest.format_settings import Format
from epagent.ingest.formats.framing import (
    CUT_LINE,
    NOISE_HINT,
    LineFramer,
    StreamState,
    has_controls,
    refuse_noise,
)
from epagent.ingest.formats.waiting import WaitingBytes, waiting_in
from epagent.ingest.message import Message, Refuse, excerpt, place
from epagent.ingest.settings import Field, Layout
from epagent.ingest.table import Table

PIECE_SIZE = 2**17  # characters that are parsed at a time

# A line number, and the records that begin there. The decoder gathers records into tables.
NumberedRecords = tuple[int, list[Any]]
Parsed = Table | NumberedRecords
State = TypeVar("State", bound=StreamState)


class ParserContext(NamedTuple):
    """What a parser is told about its source, and about the monitors that the source feeds."""

    settings: Format
    values: Collection[Field]  # the fields that hold readings
    others: Collection[Field]  # the other fields in use, such as ids and times
    refuse: Refuse
    layouts: Collection[Layout] = ()


class Parser(ABC, Generic[State]):
    """Reads one format for one source. A line that may hold a reading is either read or refused.

    Whatever it must remember goes into the stream's state, which is a `state_type`. The decoder stores the
    state with each commit, so a stream goes on after a restart exactly where it was.
    """

    state_type: type[State]
    remembers_topics = False  # whether the state lasts from one whole message to the next on its topic
    has_documents = False  # whether records that are yielded together form one message, as a JSON list does
    is_text = True  # a source of text also takes Excel, Parquet and TDMS files

    def __init__(self, context: ParserContext) -> None:
        self._settings, self._refuse = context.settings, context.refuse

    @abstractmethod
    def feed(self, stream: State, message: Message, *, final: bool) -> Iterable[Parsed]:
        """Reads the next bytes of a stream, which may be cut anywhere. `final` says that no more follow."""

    @abstractmethod
    def waiting(self, stream: State, origin: str) -> WaitingBytes | None:
        """Describes the bytes that the state holds back until the rest of a reading comes."""

    def whole_message(self, data: bytes) -> list[Any] | None:
        """An optional shortcut for a whole message: its records, or None to have it go through `feed`."""
        return None


class TextParser(Parser[State]):
    """The base of text formats. It handles encodings, line ends, `terminator` and `skip_lines`."""

    def __init__(self, context: ParserContext) -> None:
        super().__init__(context)
        names = [field for field in (*context.values, *context.others) if isinstance(field, str)]
        self._framer = LineFramer(self._settings.encoding, names, self._refuse, self._settings.terminator)

    @abstractmethod
    def parse(self, stream: State, text: str, message: Message, *, final: bool) -> Iterable[Parsed]:
        """Reads whole lines, each with a line feed. The first has the number `stream.line + 1`."""

    def end_message(self, stream: State, message: Message, *, final: bool) -> Iterable[Parsed]:
        """Is called after a message's lines, to decide on held lines that cannot wait any longer."""
        return ()

    def is_complete(self, stream: State, line: str) -> bool:
        """Whether a line is safe to read during a pause, although its line end has not come."""
        return False

    def first_piece_size(self, stream: State) -> int:
        return PIECE_SIZE

    def waiting(self, stream: State, origin: str) -> WaitingBytes | None:
        return waiting_in(stream, origin, self._settings.terminator)

    def feed(self, stream: State, message: Message, *, final: bool) -> Iterator[Parsed]:
        text = self._framer.lines(stream, message, final=final)
        start, size = 0, self.first_piece_size(stream)
        while (end := text.find("\n", start + size) + 1) and end < len(text):
            yield from self._parse_piece(stream, text[start:end], message, final=False)
            start, size = end, PIECE_SIZE
        yield from self._parse_piece(stream, text[start:], message, final=final)
        yield from self.end_message(stream, message, final=final)
        if message.ending == "idle" and stream.tail and not (stream.skipping or self._settings.terminator):
            line = self._framer.decode(stream, stream.tail).lstrip("\ufeff")
            if self.is_complete(stream, line):
                yield from self._parse_piece(stream, f"{line}\n", message, final=False)
                stream.line -= 1  # its line end is still to come
                stream.took_unended_line(line)

    def _parse_piece(self, stream: State, text: str, message: Message, *, final: bool) -> Iterator[Parsed]:
        if (skip := self._settings.skip_lines - stream.line) > 0:
            text = "\n" * min(skip, text.count("\n")) + text.split("\n", skip)[-1]
        yield from self.parse(stream, text, message, final=final)
        stream.line += text.count("\n")

    def _refuse_text(self, text: str, problem: str, where: str) -> None:
        if has_controls(text):
            refuse_noise(self._refuse, text, where)
            return
        garbled = sum(not character.isascii() for character in text[:100]) > len(text[:100]) / 3
        hint = f"; {NOISE_HINT}" if garbled else ""
        self._refuse("unreadable", f"{where}: {problem}: {excerpt(text)}{hint}")


class LineParser(TextParser[StreamState]):
    """The base of formats with one reading on each line. Lines that begin with # are comments."""

    state_type = StreamState
    problem: str  # what the user is told about a line that cannot be read
    longest_line: int | None = None  # in characters

    @abstractmethod
    def record(self, line: str) -> Mapping[str, object]:
        """The line's values by field. It is empty if the line cannot be read."""

    def is_comment(self, line: str) -> bool:
        """Is asked about each line that begins with #."""
        return True

    def parse(self, stream: StreamState, text: str, message: Message, *, final: bool) -> Iterator[Parsed]:
        origin, longest = message.origin, self.longest_line
        for number, line in enumerate(text.split("\n")[:-1], stream.line + 1):
            if number == stream.cut_line and line:
                self._refuse("unreadable", f"{place(origin, number)}: {CUT_LINE}")
            elif line.startswith("#") and self.is_comment(line):
                if self.record(line.lstrip("#")):
                    self._refuse("skipped", f"{place(origin, number)}: {excerpt(line)} is a comment")
            elif not line.strip():
                continue
            elif longest and len(line) > longest:
                self._refuse("too_large", f"{place(origin, number)}: longer than {longest} characters")
            elif record := self.record(line):
                yield number, [record]
            else:
                self._refuse_text(line, self.problem, place(origin, number))


MakeParser = Callable[[ParserContext], Parser[Any]]
PARSERS: dict[str, MakeParser] = {}  # by the value of a source's key `format`


def register(name: str, make: MakeParser) -> None:
    PARSERS[name] = make
