"""Describes the bytes that a stream holds back until the rest of a reading comes."""

import re
from typing import NamedTuple

from epagent.ingest.format_settings import Format
from epagent.ingest.formats.framing import Stream, frame_end_in, terminator_hint
from epagent.ingest.message import excerpt

_DIGIT = re.compile(rb"\d")
_GROWING_PIECES = 3  # a file's line that has grown so often is more than a last line without its end
_BLOCK_ROW_BYTES = 2  # a delimiter and a line end


class WaitingBytes(NamedTuple):
    """Bytes that have arrived, and are in no count yet.

    `line` is where they begin, so it stays the same for as long as nothing is read. `problem` is what to tell
    the user if that lasts. It is empty where a long wait is ordinary.
    """

    origin: str
    line: int
    size: int
    may_be_reading: bool
    problem: str


def waiting_in(stream: Stream, origin: str, settings: Format) -> WaitingBytes | None:
    tail = stream.tail + stream.undecoded
    size = len(tail) + sum(len(line) + 1 for line in stream.held)
    # These wait for the lines that follow them, as a total below a table does.
    size += sum(len(line) + 1 for _, line in stream.doubtful)
    for rows in stream.blocks.values():
        size += sum(len(time) + len(value) + _BLOCK_ROW_BYTES for _, time, value in rows)
    if not size:
        return None
    if stream.has_stx:
        tail = tail[tail.find(b"\x02") :] if b"\x02" in tail else tail.strip()[2:]  # not the last checksum
    problem = _problem(stream, tail, settings)
    may_be_reading = bool(stream.held or (tail.strip() and not stream.skipping))
    return WaitingBytes(
        origin, stream.line - len(stream.held), size, may_be_reading, problem and f"{origin}: {problem}"
    )


def _problem(stream: Stream, tail: bytes, settings: Format) -> str:
    if stream.held:
        lacking = "closing quote" if settings.format == "csv" else "closing bracket"
        return f"{excerpt(stream.held[0])} and the lines after it wait for a {lacking}; check the sender"
    if settings.frame:
        return "a part of a frame waits for the rest; check the source's `frame`" if tail else ""
    if not _DIGIT.search(tail):
        return ""  # a prompt, or a stray byte
    may_rest = stream.skipping or (stream.line and not stream.live)
    if may_rest and stream.unended_pieces < _GROWING_PIECES and not frame_end_in(tail[-1024:])[0]:
        return ""  # many programs end a file's line only when they write the next
    start = excerpt(tail[:70].decode(errors="replace"))
    if settings.terminator:
        return f"{start} keeps waiting for the terminator {settings.terminator!r}; check `terminator`"
    return f"{start} keeps waiting for a line end; {terminator_hint(tail)}"
