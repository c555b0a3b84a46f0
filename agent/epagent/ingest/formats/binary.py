"""The format "binary": frames of a fixed size."""

from collections.abc import Iterable

import numpy as np

from epagent.ingest.formats.framing import StreamState
from epagent.ingest.formats.parser import Parsed, Parser, ParserContext, register
from epagent.ingest.formats.waiting import WaitingBytes
from epagent.ingest.message import Message

_FRAMES = 2048  # that are handed on at a time, which keeps the tables small


class BinaryParser(Parser[StreamState]):
    """Cuts a stream into the frames that the key `frame` describes, and finds the next one after noise."""

    state_type = StreamState
    is_text = False

    def __init__(self, context: ParserContext) -> None:
        super().__init__(context)
        assert context.settings.frame
        self._start, self._body, self._end = context.settings.frame.parts()
        self._size = len(self._start) + self._body.itemsize + len(self._end)

    def waiting(self, stream: StreamState, origin: str) -> WaitingBytes | None:
        if not stream.tail:
            return None
        problem = f"{origin}: only a part of a frame has arrived; check the source's `frame`"
        return WaitingBytes(origin, 0, len(stream.tail), bool(stream.tail.strip()), problem)

    def feed(self, stream: StreamState, message: Message, *, final: bool) -> Iterable[Parsed]:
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
                "noise",
                f"{message.origin}: skipped {skipped} bytes that do not form a {self._size}-byte frame",
            )
        frames, names = np.frombuffer(b"".join(bodies), self._body), self._body.names or ()
        rows = zip(*(frames[name].tolist() for name in names), strict=True)
        records = [dict(zip(names, row, strict=True)) for row in rows]
        return ((0, records[at : at + _FRAMES]) for at in range(0, len(records), _FRAMES))

    def _is_frame(self, data: bytes, at: int) -> bool:
        return data.startswith(self._start, at) and data.endswith(self._end, at, at + self._size)

    def _next_candidate(self, data: bytes, at: int) -> int:
        mark, offset = (self._start, 0) if self._start else (self._end, self._body.itemsize)
        found = data.find(mark, at + offset)
        return found - offset if found >= 0 else max(at, len(data) - offset - len(mark) + 1)


register("binary", BinaryParser)
