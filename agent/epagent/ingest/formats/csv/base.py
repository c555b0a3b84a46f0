"""What the parsers of the three CSV layouts have in common."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import TypeVar

from epagent.ingest.formats.csv.headers import Headers
from epagent.ingest.formats.csv.state import CsvState
from epagent.ingest.formats.parser import PIECE_SIZE, ParserContext, TextParser
from epagent.ingest.message import Message
from epagent.ingest.table import Table

State = TypeVar("State", bound=CsvState)


class CsvParser(TextParser[State]):
    """The base of the CSV parsers. The rows of a spreadsheet skip the framing, and enter at `read`."""

    remembers_topics = True  # a header holds for the messages that follow it

    def __init__(self, context: ParserContext) -> None:
        super().__init__(context)
        self._headers = Headers(context.settings.delimiter, context.values, context.others)

    @abstractmethod
    def read(self, stream: State, lines: Iterable[tuple[int, str]], message: Message) -> Iterator[Table]:
        """Reads lines that come with their numbers."""

    @abstractmethod
    def end_message(self, stream: State, message: Message, *, final: bool) -> Iterable[Table]: ...

    def parse(self, stream: State, text: str, message: Message, *, final: bool) -> Iterable[Table]:
        return self.read(stream, enumerate(text.split("\n")[:-1], stream.line + 1), message)

    def first_piece_size(self, stream: State) -> int:
        # The header is found row by row, which is slow, so it gets a small piece of its own.
        return PIECE_SIZE if stream.has_data else 1024
