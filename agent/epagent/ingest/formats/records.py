"""Mends JSON as firmware prints it, so that one odd value costs no other field of its reading."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np

from epagent.ingest import capacity
from epagent.ingest.format_settings import Format
from epagent.ingest.formats.framing import NOISE_HINT, Stream, has_controls, refuse_noise
from epagent.ingest.formats.text import TextLines
from epagent.ingest.message import Refuse, excerpt, place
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
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = re.compile(r"[^\[\]{}]+")
_OPENS_LIST = re.compile(r"\[\s*($|[\[{])")
_BETWEEN = r" \t\xa0\u2000-\u200a\u202f\u3000,;|&"  # \s would take some control characters too
_PAIR = re.compile(
    rf'(?<![^{_BETWEEN}])([^={_BETWEEN}]++)\s*+=[ ]*+(?:"([^"]*+)"|((?:[^={_BETWEEN}]|,(?=\d))*+)(?!=))'
)
_EXPECTED = {
    "number": "a number",
    "keyvalue": "key=value pairs",
    "text": "label:value or a number; else set `pattern`",
}

Numbered = Iterator[tuple[int, list[Any]]]  # a line number, and the records of what begins there


def parse_loosely(text: str) -> object:
    """Takes `nan`, `ovf`, `12.`, `007`, a missing value and a control character, in a sound structure."""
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
    if text.count("[") + text.count("{") > capacity.JSON_DEPTH and _nesting(text)[0] > capacity.JSON_DEPTH:
        raise OverflowError(f"the JSON is nested deeper than {capacity.JSON_DEPTH} levels")
    try:
        return _decode_strictly(text)
    except msgspec.DecodeError:
        return parse_loosely(text)


def json_records(document: Any, columns: Sequence[str]) -> list[Any]:
    """A list of objects or of lists holds many records. Anything else is one."""
    if isinstance(document, dict):
        return [document]
    if not isinstance(document, list):
        return [{"value": document}]
    records = document if document and isinstance(document[0], dict | list) else [document]
    if columns:
        return [dict(zip(columns, r, strict=False)) if isinstance(r, list) else r for r in records]
    return records


class RecordParser:
    def __init__(self, settings: Format, refuse: Refuse) -> None:
        self._kind, self._columns, self._refuse = settings.format, settings.columns, refuse
        self._text = TextLines(settings.units or {}, settings.pattern)
        self._has_pattern = settings.pattern is not None

    def whole_document(self, data: bytes) -> list[Any] | None:
        """The quick way for the usual message: one JSON document in UTF-8."""
        try:
            return json_records(parse_json(data.decode()), self._columns) if "json" in self._kind else None
        except (ValueError, OverflowError):
            return None

    def is_complete(self, stream: Stream, line: str) -> bool:
        """Whether a line that has not ended cannot be the beginning of a longer one."""
        if "json" not in self._kind or not line.rstrip().endswith(("}", "]")):
            return False
        return stream.depth + _nesting(line)[1] == 0

    def records(self, stream: Stream, text: str, origin: str, *, final: bool) -> Numbered:
        first = stream.line + 1
        for number, line in enumerate(text.split("\n")[:-1], first):
            if "json" in self._kind:
                yield from self._json_line(stream, line, origin, number)
            elif number == stream.cut_line and line:
                self._refuse("unreadable", f"{place(origin, number)}: joined in the middle of this line")
            elif line.startswith("#") and not (self._has_pattern and self._text.record(line)):
                if self._record(line.lstrip("#")):
                    self._refuse("skipped", f"{place(origin, number)}: {excerpt(line)} is a comment")
            elif line.strip():
                yield from self._plain_line(line, origin, number)
        if final and stream.held:
            start = first + text.count("\n") - len(stream.held)
            yield from self._document("\n".join(stream.release()), origin, start)

    def _plain_line(self, line: str, origin: str, number: int) -> Numbered:
        if self._kind == "text" and len(line) > capacity.TEXT_LINE:
            self._refuse("too_large", f"{place(origin, number)}: longer than {capacity.TEXT_LINE} characters")
        elif record := self._record(line):
            yield number, [record]
        elif self._has_pattern:
            self._unreadable(line, "`pattern` does not match the whole line", origin, number)
        else:
            self._unreadable(line, f"expected {_EXPECTED[self._kind]}", origin, number)

    def _record(self, line: str) -> dict[str, str]:
        """Empty if the line cannot be read."""
        if self._kind == "text":
            return self._text.record(line)
        if self._kind == "number":
            word = line.strip(" \t").strip('"')
            readable = looks_numeric(word) or word.lower() in ("true", "false", "on", "off", "nan")
            return {"value": word} if readable else {}
        return {key: quoted or bare for key, quoted, bare in _PAIR.findall(line)}

    def _json_line(self, stream: Stream, line: str, origin: str, number: int) -> Numbered:
        if stream.held and line.startswith("{") and self._stands_alone(stream):
            start = number - len(stream.held)
            yield from self._document("\n".join(stream.release()), origin, start)
        if not stream.held:
            line = line.strip()
            if not line:
                return
            if line[0] == "{" and line[-1] == "}" and (records := self.whole_document(line.encode())):
                yield number, records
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
            yield from self._document("\n".join(stream.release()), origin, start)

    def _stands_alone(self, stream: Stream) -> bool:
        """Whether an object at the margin begins a new record, which shows the held one was cut off."""
        before = stream.held[-1].rstrip()
        return not (before.endswith(("[", "},")) or (stream.held[0].startswith("[") and before[-1:] in ","))

    def _document(self, text: str, origin: str, number: int) -> Numbered:
        try:
            document = parse_json(text)
        except OverflowError as error:
            self._refuse("too_large", f"{place(origin, number)}: {error}")
        except ValueError as error:
            yield from self._salvage(text, error, origin, number)
        else:
            yield number, json_records(document, self._columns)

    def _salvage(self, text: str, error: ValueError, origin: str, number: int) -> Numbered:
        """A line that was cut off must not take with it the whole lines that follow."""
        wrong_line = number + getattr(error, "lineno", 1) - 1 if "\n{" not in text else number
        self._unreadable(text, f"not JSON ({getattr(error, 'msg', error)})", origin, wrong_line)
        for later, line in enumerate(text.split("\n")[1:], number + 1):
            if line.startswith("{") and (records := self.whole_document(line.encode())):
                yield later, records

    def _unreadable(self, text: str, problem: str, origin: str, number: int) -> None:
        if has_controls(text):
            refuse_noise(self._refuse, text, place(origin, number))
            return
        garbled = sum(not character.isascii() for character in text[:100]) > len(text[:100]) / 3
        hint = f"; {NOISE_HINT}" if garbled else ""
        self._refuse("unreadable", f"{place(origin, number)}: {problem}: {excerpt(text)}{hint}")
