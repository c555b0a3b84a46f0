"""The beginning of a recording, which is enough to propose a reading."""

from collections.abc import Iterable, Iterator
from itertools import chain, groupby, islice

from epagent.core.checks.screening import ADVISED_CYCLES, MIN_CYCLES
from epagent.plugin import MESSAGE_BYTES, Message

_SAMPLED_BYTES = 4 * 2**20
_MOST_FILES = 2 * ADVISED_CYCLES
_MOST_LONG_FILES = 32


def sample_of_topics(batches: Iterable[list[Message]]) -> list[Message]:
    sample, room = [], _SAMPLED_BYTES
    for message in chain.from_iterable(batches):
        sample.append(message)
        if (room := room - len(message.data) - len(message.origin) - 1) <= 0:
            break
    return sample


def sample_of_files(batches: Iterable[list[Message]]) -> list[Message]:
    """A message for each file. Files of one cycle must be whole, and long ones may hold a sensor each."""
    files, heads = _heads(batches), list[tuple[str, bytes]]()
    for origin, data in islice(files, _MOST_FILES):
        heads.append((origin, data))
        if len(data) > MESSAGE_BYTES:
            heads[-1] = origin, data[: _SAMPLED_BYTES + 1]
            heads += (
                (name, more[: _SAMPLED_BYTES + 1]) for name, more in islice(files, _MOST_LONG_FILES - 1)
            )
            return [_message(name, _cut(head, _SAMPLED_BYTES // len(heads))) for name, head in heads]
        if len(heads) >= MIN_CYCLES and sum(len(head) for _, head in heads) >= _SAMPLED_BYTES:
            break
    if len(heads) == 1 and not heads[0][1].lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"[", b"{")):
        return [_message(heads[0][0], _cut(heads[0][1], _SAMPLED_BYTES))]  # a JSON document cannot be cut
    return [_message(*head) for head in heads]


def _heads(batches: Iterable[list[Message]]) -> Iterator[tuple[str, bytes]]:
    for (origin, _), pieces in groupby(chain.from_iterable(batches), lambda each: (each.origin, each.stream)):
        data = bytearray()
        for piece in pieces:
            data += piece.data
            if len(data) > MESSAGE_BYTES:
                break
        yield origin, bytes(data)


def _cut(data: bytes, size: int) -> bytes:
    """At a line end, and never inside a character of UTF-16 or UTF-32."""
    if len(data) <= size:
        return data
    end = data.rfind(b"\n", 0, size) + 1 or data.rfind(b"\r", 0, size) + 1 or size
    while data[end : end + 1] == b"\0" and end % 4 and data[1:2] in (b"\0", b"\xfe") and data[0]:
        end += 1
    return data[:end]


def _message(origin: str, data: bytes) -> Message:
    return Message(data, origin, origin, "end")
