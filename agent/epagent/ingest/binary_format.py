"""Fixed-size binary frames."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from epagent.ingest import limits

if TYPE_CHECKING:
    from epagent.ingest.framing import Stream
    from epagent.ingest.message import Message, Refuse
    from epagent.ingest.settings import Frame

_FIELD = re.compile(r"([^:]+):\s*([iu](?:8|16|32|64)|f32|f64)(?:\[([1-9]\d{0,5})\])?")


def frame_layout(frame: Frame) -> tuple[bytes, np.dtype[np.void], bytes]:
    """The start mark, the body and the end mark."""
    parts = []
    for at, field in enumerate(frame.fields):
        match = _FIELD.fullmatch(field)
        if not match:
            raise ValueError(
                f'{field!r} should be like "Fz:i16" or "Fz:f32[15]" (u8..u64, i8..i64, f32, f64)'
            )
        name, kind, count = match.groups()
        code = f"{'<' if frame.byte_order == 'little' else '>'}{kind[0]}{int(kind[1:]) // 8}"
        parts.append((f"_{at}" if name == "_" else name, code, (int(count),) if count else ()))
    try:
        start, end = bytes.fromhex(frame.start), bytes.fromhex(frame.end)
    except ValueError:
        raise ValueError('`start` and `end` are hexadecimal bytes, such as "AA 55"') from None
    body = np.dtype(parts)
    if body.itemsize > limits.MESSAGE_BYTES:
        raise ValueError(f"a frame can hold at most {limits.MESSAGE_BYTES} bytes")
    return start, body, end


class BinaryParser:
    def __init__(self, frame: Frame, refuse: Refuse) -> None:
        self._start, self._body, self._end = frame_layout(frame)
        self._size = len(self._start) + self._body.itemsize + len(self._end)
        self._refuse = refuse

    def records(self, stream: Stream, message: Message, *, final: bool) -> list[dict[str, object]]:
        data, bodies, at, skipped = stream.tail + message.data, [], 0, 0
        marked = bool(self._start or self._end)
        if not marked and message.stream is None and len(data) % self._size:
            self._refuse("unreadable", f"{message.origin}: {len(data)} bytes, but a frame has {self._size}")
            return []
        while at + self._size <= len(data):
            following = data[at + self._size : at + self._size + len(self._start)]
            if not self._is_frame(data, at) or not (self._end or self._start.startswith(following)):
                # With no end mark, only the next frame's start shows that no byte was lost.
                found = self._next_candidate(data, at + 1)
                at, skipped, stream.cut_line = found, skipped + found - at, 1
            elif stream.cut_line and not marked:
                at, skipped = len(data), len(data)  # nothing shows where a frame begins but a pause
            elif (
                stream.cut_line and not self._end and len(following) < len(self._start) and not message.ending
            ):
                break  # a start mark found by searching may be data, so wait for the next
            else:
                bodies.append(data[at + len(self._start) : at + self._size - len(self._end)])
                at, stream.cut_line = at + self._size, 0
        stream.tail = data[at:]
        if final or (message.ending and stream.cut_line and not marked):
            skipped += len(stream.tail)
            stream.rejoin(mid_line=False)
        if skipped:
            self._refuse(
                "noise", f"{message.origin}: skipped {skipped} bytes that are no {self._size}-byte frame"
            )
        frames, names = np.frombuffer(b"".join(bodies), self._body), self._body.names or ()
        rows = zip(*(frames[name].tolist() for name in names), strict=True)
        return [dict(zip(names, row, strict=True)) for row in rows]

    def _is_frame(self, data: bytes, at: int) -> bool:
        return data.startswith(self._start, at) and data.endswith(self._end, at, at + self._size)

    def _next_candidate(self, data: bytes, at: int) -> int:
        mark, offset = (self._start, 0) if self._start else (self._end, self._body.itemsize)
        found = data.find(mark, at + offset)
        return found - offset if found >= 0 else max(at, len(data) - offset - len(mark) + 1)
