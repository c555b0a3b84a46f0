"""The formats "json" and "jsonl".

Firmware often prints invalid JSON. It is repaired, so that one odd value does not lose the whole reading.
"""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np

from epagent.ingest import capacity
from epagent.ingest.formats.framing import StreamState
from epagent.ingest.formats.parser import NumberedRecords, ParserContext, TextParser, register
from epagent.ingest.formats.waiting import WaitingBytes, waiting_in
from epagent.ingest.message import Message, place
from epagent.ingest.values import looks_numeric

_STRING_PATTERN = r'"(?:[^"\\]++|\\.)*+"?'
_LITERAL = r"true|false|null|NaN|-?Infinity|-?(?:0|[1-9]\d{0,400}+)(?:\.\d++)?(?:[eE][+-]?\d++)?"
_VALUE_END = r"\s*+[,\]}]"
_ODD_VALUE = rf'(?!(?:{_LITERAL}){_VALUE_END})([^\s",:\[\]{{}}]++)(?={_VALUE_END})'
_LAST_COMMA = r",(?=\s*+[\]}])"  # as a loop prints it
_PART = re.compile(
    rf"(?P<string>{_STRING_PATTERN})|(?<=[:,\[])\s*+{_ODD_VALUE}|(?<=:)(?={_VALUE_END})|{_LAST_COMMA}",
    re.DOTALL | re.ASCII,
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NO_NUMBER = re.compile(r"(?i)[+-]?(nan(\(\w*\))?|inf(inity)?|ovf|1\.#\w+)|none|undefined")
_ESCAPE = re.compile(r'\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4})|(\\)')

_decode_strictly = msgspec.json.Decoder().decode
_STRING = re.compile(_STRING_PATTERN, re.DOTALL)
_NOT_BRACKETS = re.compile(r"[^\[\]{}]+")
_OPENS_LIST = re.compile(r"\[\s*($|[\[{])")


def parse_loosely(text: str) -> object:
    """Also takes `nan`, `ovf`, `12.`, `007`, missing values and control characters as values."""
    try:
        return json.loads(text, strict=False)
    except ValueError:
        if not text.lstrip().startswith("{") and "," not in text:  # such as [INFO]
            raise
    return json.loads(_PART.sub(_mended, text), strict=False)


def _mended(part: re.Match[str]) -> str:
    string, word = part.groups()
    if string:  # a lone backslash, as in a Windows path, stands for itself
        return _ESCAPE.sub(lambda escape: r"\\" if escape[1] else escape[0], string)
    if part[0] == ",":
        return ""
    if not word or _NO_NUMBER.fullmatch(word) or (looks_numeric(word) and not _NUMBER.fullmatch(word)):
        value = "NaN"  # also for a word that only resembles a number, such as 5-
    elif _NUMBER.fullmatch(word) and re.fullmatch(_LITERAL, unsigned := word.removeprefix("+")):
        value = unsigned
    else:
        value = json.dumps(word)  # as text, 007 stays 007 in an id, and is 7 in a sensor
    return part[0].removesuffix(word or "") + value


def _nesting(text: str) -> tuple[int, int]:
    """The deepest level and the level at the end."""
    brackets = np.frombuffer(_NOT_BRACKETS.sub("", _STRING.sub("", text)).encode(), np.uint8)
    levels = np.cumsum(np.where(brackets & 2, 1, -1), dtype=np.int32)  # that bit is set in [ and { alone
    return (int(levels.max()), int(levels[-1])) if len(levels) else (0, 0)


def parse_json(text: str) -> Any:
    """Raises OverflowError if the text is nested too deep, and ValueError if it is not JSON."""
    if text.count("[") + text.count("{") > capacity.JSON_DEPTH and _nesting(text)[0] > capacity.JSON_DEPTH:
        raise OverflowError(f"the JSON is nested deeper than {capacity.JSON_DEPTH} levels")
    try:
        return _decode_strictly(text)
    except msgspec.DecodeError:
        return parse_loosely(text)


def json_records(document: Any, columns: Sequence[str]) -> list[Any]:
    """The records in a document. A list of objects or of lists holds many, and anything else is one."""
    if isinstance(document, dict):
        return [document]
    if not isinstance(document, list):
        return [{"value": document}]
    records = document if document and isinstance(document[0], dict | list) else [document]
    if columns:
        return [dict(zip(columns, r, strict=False)) if isinstance(r, list) else r for r in records]
    return records


class JsonState(StreamState):
    """Remembers the lines so far of a document that spans several."""

    held: list[str] = msgspec.field(default_factory=list)
    held_bytes: int = 0
    depth: int = 0  # how many of its brackets are open

    def rejoin(self, *, mid_line: bool) -> None:
        super().rejoin(mid_line=mid_line)
        self.release()

    def release(self) -> str:
        """Returns the held text, and forgets it."""
        text, self.held, self.held_bytes, self.depth = "\n".join(self.held), [], 0, 0
        return text


class JsonParser(TextParser[JsonState]):
    """Reads JSON documents that follow each other, whether each takes one line or many."""

    state_type = JsonState
    has_documents = True

    def __init__(self, context: ParserContext) -> None:
        super().__init__(context)
        self._columns = self._settings.columns
        self._is_plain = not self._settings.encoding and not self._settings.skip_lines

    def whole_message(self, data: bytes) -> list[Any] | None:
        try:
            return json_records(parse_json(data.decode()), self._columns) if self._is_plain else None
        except (ValueError, OverflowError):
            return None

    def is_complete(self, stream: JsonState, line: str) -> bool:
        return line.rstrip().endswith(("}", "]")) and stream.depth + _nesting(line)[1] == 0

    def waiting(self, stream: JsonState, origin: str) -> WaitingBytes | None:
        return waiting_in(stream, origin, self._settings.terminator, held=stream.held, closer="bracket")

    def parse(
        self, stream: JsonState, text: str, message: Message, *, final: bool
    ) -> Iterator[NumberedRecords]:
        first, lines = stream.line + 1, text.split("\n")[:-1]
        for number, line in enumerate(lines, first):
            if stream.held and line.startswith("{") and self._stands_alone(stream):
                yield from self._held_document(stream, message.origin, number)
            if not stream.held and (record := _object_in(line)) is not None:
                yield number, [record]
            else:
                yield from self._json_line(stream, line, message.origin, number)
        if final and stream.held:
            yield from self._held_document(stream, message.origin, first + len(lines))

    def _held_document(self, stream: JsonState, origin: str, next_line: int) -> Iterator[NumberedRecords]:
        start = next_line - len(stream.held)
        return self._document(stream.release(), origin, start)

    def _json_line(self, stream: JsonState, line: str, origin: str, number: int) -> Iterator[NumberedRecords]:
        if not stream.held:
            line = line.strip()
            if not line:
                return
            if not (line[0] == "{" or _OPENS_LIST.match(line)) or number == stream.cut_line:
                yield from self._document(line, origin, number)
                return
        stream.held.append(line)
        stream.held_bytes += len(line) + 1
        stream.depth += _nesting(line)[1] if any(bracket in line for bracket in "[]{}") else 0
        start = number + 1 - len(stream.held)
        if stream.held_bytes > capacity.MESSAGE_BYTES:
            stream.release()
            self._refuse(
                "too_large", f"{place(origin, start)}: JSON longer than {capacity.MESSAGE_BYTES} bytes"
            )
        elif stream.depth <= 0:
            yield from self._document(stream.release(), origin, start)

    def _stands_alone(self, stream: JsonState) -> bool:
        """Whether an object at the margin begins a new record, which shows the held one was cut off."""
        before = stream.held[-1].rstrip()
        return not (before.endswith(("[", "},")) or (stream.held[0].startswith("[") and before[-1:] in ","))

    def _document(self, text: str, origin: str, number: int) -> Iterator[NumberedRecords]:
        try:
            document = parse_json(text)
        except OverflowError as error:
            self._refuse("too_large", f"{place(origin, number)}: {error}")
        except ValueError as error:
            yield from self._read_around_error(text, error, origin, number)
        else:
            yield number, json_records(document, self._columns)

    def _read_around_error(
        self, text: str, error: ValueError, origin: str, number: int
    ) -> Iterator[NumberedRecords]:
        """Refuses a broken document, and reads the whole objects on its later lines."""
        wrong_line = number + getattr(error, "lineno", 1) - 1 if "\n{" not in text else number
        self._refuse_text(text, f"not JSON ({getattr(error, 'msg', error)})", place(origin, wrong_line))
        for later, line in enumerate(text.split("\n")[1:], number + 1):
            if line.startswith("{") and (record := _object_in(line)) is not None:
                yield later, [record]


def _object_in(line: str) -> Any:
    """The object that fills the line, or else None."""
    line = line.strip()
    try:
        return parse_json(line) if line[:1] == "{" and line[-1] == "}" else None
    except (ValueError, OverflowError):
        return None


register("json", JsonParser)
register("jsonl", JsonParser)
