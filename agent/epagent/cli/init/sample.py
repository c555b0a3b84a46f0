"""Takes as much of a recording as is needed to propose a configuration."""

import re
from collections.abc import Iterator, Sequence
from io import BytesIO
from itertools import chain, islice
from pathlib import Path

from epagent.cli.recordings import by_topic, read_sample
from epagent.core.checks.screening import ADVISED_CYCLES, MIN_CYCLES
from epagent.ingest import capacity
from epagent.ingest.formats.csv.outline import LONG_LINE
from epagent.ingest.formats.framing import detect_codec, terminator_of
from epagent.ingest.packed import UnpackedFile
from epagent.ingest.typed_rows import as_csv, is_typed
from epagent.plugin import MESSAGE_BYTES, Message

_SAMPLED_BYTES = 4 * 2**20
_MOST_FILES = 2 * ADVISED_CYCLES
_MOST_LONG_FILES = 32
_LONGEST_ROW = 2**18


def sample_of_topics(paths: Sequence[Path]) -> list[Message]:
    sample: list[Message] = []
    room = _SAMPLED_BYTES
    for member in _members(paths):
        sample += chain.from_iterable(by_topic(BytesIO(_cut(member.data, room))))
        if (room := room - len(member.data)) <= 0:
            break
    return sample


def sample_of_files(paths: Sequence[Path]) -> list[Message]:
    """A message for each file. Files of one cycle must be whole, and long ones may hold a sensor each."""
    members, taken = _members(paths), list[UnpackedFile]()
    for member in islice(members, _MOST_FILES):
        taken.append(member)
        is_enough = sum(len(each.data) for each in taken) >= _SAMPLED_BYTES
        if is_enough and len(paths) <= capacity.SENSORS and any(map(_has_long_lines, taken)):
            taken = _first_lines(
                [*taken, *(_shortened(more, _SAMPLED_BYTES) for more in islice(members, _MOST_FILES))]
            )
            break
        if len(member.data) > MESSAGE_BYTES:
            taken += (_shortened(more, _SAMPLED_BYTES) for more in islice(members, _MOST_LONG_FILES - 1))
            taken = [_shortened(each, _SAMPLED_BYTES // len(taken)) for each in taken]
            break
        if len(taken) >= MIN_CYCLES and is_enough:
            break
    return [Message(each.data, each.name, each.name, "end") for each in taken]


def _has_long_lines(member: UnpackedFile) -> bool:
    """Whether the file has a curve on each line and no header, as where each sensor has a file."""
    cells = re.split(rb"[\s,;]+", as_csv(member.data[:_LONGEST_ROW])[:4096].partition(b"\n")[0].strip())[:-1]
    is_bare = all(re.fullmatch(rb"[-+.\deE]+", cell) for cell in cells[1:])
    return len(cells) >= LONG_LINE and is_bare and member.data.count(b"\n") > MIN_CYCLES


def _first_lines(members: list[UnpackedFile]) -> list[UnpackedFile]:
    """Takes the same number of lines from each file, so that they hold the same cycles."""
    size = sum(member.data.find(b"\n", _first_row_at(member.data)) + 1 for member in members)
    count = max(2 * MIN_CYCLES, _SAMPLED_BYTES // size)
    return [UnpackedFile(each.name, b"".join(islice(BytesIO(each.data), count))) for each in members]


def _first_row_at(data: bytes) -> int:
    return data.find(b"\n") + 1 if is_typed(data) else 0


def _members(paths: Sequence[Path]) -> Iterator[UnpackedFile]:
    return (member for path in paths for member in read_sample(path, MESSAGE_BYTES + 1))


def _shortened(member: UnpackedFile, size: int) -> UnpackedFile:
    return UnpackedFile(member.name, _cut(member.data, size))


def _cut(data: bytes, size: int) -> bytes:
    """Shortens the data at a line end, so that no number is cut short."""
    if len(data) <= size:
        return data
    codec = detect_codec(data[:4096])
    for mark in ("\n", "\r", terminator_of(data) or "\n"):
        ending = mark.encode(codec) if "16" in codec or "32" in codec else mark.encode()
        if (at := data.rfind(ending, 0, size)) >= 0:
            return data[: at + len(ending)]
    return data[:size]
