"""Describes the bytes that a stream holds back until the rest of a reading comes."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from epagent.ingest.formats.framing import StreamState, frame_end_in, terminator_hint
from epagent.ingest.message import excerpt

_DIGIT = re.compile(rb"\d")
_GROWING_PIECES = 3  # a file's line that has grown so often is more than a last line without its end


class WaitingBytes(NamedTuple):
    """Describes bytes that have arrived, but are not yet counted as read or refused.

    `line` is where they begin, so it stays the same for as long as nothing is read. `problem` is what to tell
    the user if that lasts. It is empty where a long wait is ordinary.
    """

    origin: str
    line: int
    size: int
    may_be_reading: bool
    problem: str


def waiting_in(
    stream: StreamState,
    origin: str,
    terminator: str | None,
    *,
    held: Sequence[str] = (),
    closer: str = "",
    parsed_size: int = 0,
) -> WaitingBytes | None:
    """Describes what a stream of text holds back, or returns None if that is nothing.

    `held` are the lines of a reading that lacks its closing `closer`, such as "quote". `parsed_size` counts
    the bytes of whole rows that wait for the lines after them, which is ordinary.
    """
    tail = stream.tail + stream.undecoded
    size = len(tail) + sum(map(len, held)) + len(held) + parsed_size
    if not size:
        return None
    if stream.has_stx:
        tail = tail[tail.find(b"\x02") :] if b"\x02" in tail else tail.strip()[2:]  # not the last checksum
    if held:
        problem = f"{excerpt(held[0])} and the lines after it wait for a closing {closer}; check the sender"
    else:
        problem = _problem(stream, tail, terminator)
    may_be_reading = bool(held or (tail.strip() and not stream.skipping))
    return WaitingBytes(
        origin, stream.line - len(held), size, may_be_reading, problem and f"{origin}: {problem}"
    )


def _problem(stream: StreamState, tail: bytes, terminator: str | None) -> str:
    if not _DIGIT.search(tail):
        return ""  # a prompt, or a stray byte
    may_rest = stream.skipping or (stream.line and not stream.live)
    if may_rest and stream.unended_pieces < _GROWING_PIECES and not frame_end_in(tail[-1024:])[0]:
        return ""  # many programs end a file's line only when they write the next
    start = excerpt(tail[:70].decode(errors="replace"))
    if terminator:
        return f"{start} keeps waiting for the terminator {terminator!r}; check `terminator`"
    return f"{start} keeps waiting for a line end; {terminator_hint(tail)}"
