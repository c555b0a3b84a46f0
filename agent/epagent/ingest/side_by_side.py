"""Reads a file for each sensor line by line in step, so that no cycle waits long for its other sensors."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

from msgspec.structs import replace

from epagent.ingest import capacity
from epagent.ingest.message import Message

_LINES = 2  # that one file may be ahead: a rig's open cycles may each take megabytes


def side_by_side(files: Sequence[Iterable[list[Message]]]) -> Iterator[list[Message]]:
    """Takes each file's batches of messages."""
    for turn in itertools.zip_longest(*map(_few_lines_at_a_time, files)):
        yield [message for message in turn if message is not None]


def _few_lines_at_a_time(batches: Iterable[list[Message]]) -> Iterator[Message]:
    pieces: list[bytes] = []
    lines = 0
    for message in itertools.chain.from_iterable(batches):
        for piece in message.data.splitlines(keepends=True):
            # The second half of a line end, cut off by a message's end or by UTF-16's zero byte.
            is_rest = bool(pieces) and pieces[-1].endswith(b"\r") and piece.lstrip(b"\0") == b"\n"
            if lines >= _LINES and not is_rest:
                yield replace(message, data=b"".join(pieces), ending=None)
                pieces, lines = [], 0
            pieces.append(piece)
            lines += piece.endswith((b"\r", b"\n")) and not is_rest
        if message.ending or message.stream is None or sum(map(len, pieces)) > capacity.MESSAGE_BYTES:
            yield replace(message, data=b"".join(pieces))
            pieces, lines = [], 0
