"""Fixed-size binary frames."""

import numpy as np

from epagent.ingest.format_settings import Frame
from epagent.ingest.formats.framing import Stream
from epagent.ingest.message import Message, Refuse


class BinaryParser:
    def __init__(self, frame: Frame, refuse: Refuse) -> None:
        self._start, self._body, self._end = frame.parts()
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
