"""Opens a file, and keeps checksums of what was read of it, to tell later whether that is still there."""

import os
import re
import zlib
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import BinaryIO

from epagent_plugins.file.scanner import stamp_of

COMPARED_BYTES = 4 * 2**20  # a longer stretch between two marks is never read again
_EDGE_BYTES = 2**14
_RECENT_LINES = 2048
_DIGIT = re.compile(rb"\d")


class OpenFile:
    """An open file that can be read at any offset, with its size and time at the moment of opening."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._cached = descriptor, b""
        self.stamp = stamp_of(os.fstat(descriptor))

    def cache(self, most: int) -> None:
        """Keeps a small file in memory, so that several reads see the same content."""
        if not self._cached and self.stamp.size <= most:
            self._cached = self.read(self.stamp.size, 0)

    def opened(self) -> BinaryIO:
        return os.fdopen(self._descriptor, "rb", closefd=False)

    def read(self, length: int, offset: int) -> bytes:
        if self._cached:
            return self._cached[offset : offset + length]
        return os.pread(self._descriptor, length, offset)


@contextmanager
def open_file(path: str) -> Iterator[OpenFile]:
    with Path(path).open("rb") as file:
        yield OpenFile(file.fileno())


class LastLine(IntEnum):
    """Whether the last line that was read had its line end, and if not, what it held."""

    FINISHED = 0
    WORDS = 1  # unfinished, and with no digit, so no reading
    NUMBERS = 2  # unfinished
    TAKEN = 3  # unfinished, and passed on as it was


class ReadChecksums:
    """Checksums of the part of a file that has been read.

    They are kept as marks at line ends. Each mark has its offset, its line number and a running checksum, so
    any stretch between two marks can be checked by itself, and any mark can be left out. In memory there is a
    mark for each line. Only a few are stored, closer together towards both ends.
    """

    def __init__(self, stored: Sequence[int] = (), last_line: int = 0) -> None:
        self.offsets, self.lines, self.sums = (array("q", [0, *stored[at::3]]) for at in range(3))
        self.last_line = LastLine(last_line)

    @property
    def end(self) -> int:
        return self.offsets[-1]

    @property
    def last(self) -> int:
        return len(self.offsets) - 1

    def stored(self) -> list[int]:
        """Returns the marks to store, as a flat list of offset, line and checksum."""
        marks = sorted(self._marks_to_store() - {0})
        return [column[mark] for mark in marks for column in (self.offsets, self.lines, self.sums)]

    def extend(self, data: bytes) -> None:
        """Adds a mark for each line of the bytes that were read next."""
        if not data:
            return
        offset, line, checksum = self.end, self.lines[-1], self.sums[-1]
        lines = data.splitlines(keepends=True)
        had_numbers = self.last_line >= LastLine.NUMBERS and len(lines) == 1
        if self.last_line:  # the unfinished line goes on, so its mark moves
            self.cut(self.last - 1)
            line -= 1
        for text in lines:
            offset += len(text)
            checksum = zlib.crc32(text, checksum)
            self.offsets.append(offset)
            self.sums.append(checksum)
        self.lines.extend(range(line + 1, line + 1 + len(lines)))
        if not data.endswith((b"\n", b"\r")):
            self.last_line = LastLine.NUMBERS if had_numbers or _DIGIT.search(lines[-1]) else LastLine.WORDS
        # A large file keeps a mark for each line only near its end, to bound the memory.
        if self.end > COMPARED_BYTES and self.last > 2 * _RECENT_LINES:
            kept = sorted({*self._marks_to_store(), *range(self.last - _RECENT_LINES, self.last)})
            self.offsets, self.lines, self.sums = (
                array("q", [column[mark] for mark in kept])
                for column in (self.offsets, self.lines, self.sums)
            )

    def cut(self, mark: int) -> None:
        """Forgets what comes after that mark."""
        if mark < self.last:
            for column in (self.offsets, self.lines, self.sums):
                del column[mark + 1 :]
            self.last_line = LastLine.FINISHED

    def skip_to(self, file: OpenFile, end: int) -> None:
        """Counts all up to `end` as read. Of a long stretch, it reads only the two ends."""
        if end - self.end > COMPARED_BYTES + 2 * _EDGE_BYTES:
            self.extend(file.read(_EDGE_BYTES, self.end))
            self.offsets.append(end - _EDGE_BYTES)
            self.lines.append(self.lines[-1] * self.end // self.offsets[-2])  # an estimate will do
            self.sums.append(0)
            self.last_line = LastLine.FINISHED
        self.extend(file.read(end - self.end, self.end))

    def is_one_line(self, mark: int) -> bool:
        return self.lines[mark + 1] - self.lines[mark] == 1

    def holds(self, data: bytes, first: int, last: int) -> bool:
        """Whether `data` is what was read between the marks `first` and `last`."""
        return zlib.crc32(data, self.sums[first]) == self.sums[last]

    def edges_are_in(self, file: OpenFile) -> bool:
        """The cheap check: whether the first and the last lines are still in their places."""
        if not self.last:
            return True
        head = max(1, bisect_right(self.offsets, _EDGE_BYTES) - 1)
        tail = min(self.last - 1, bisect_left(self.offsets, self.end - _EDGE_BYTES))
        return all(self._is_in(file, *marks) is not False for marks in {(0, head), (tail, self.last)})

    def is_in(self, file: OpenFile) -> bool:
        """Whether the file still holds what was read. Of a large file, only the edges are checked."""
        return (
            bool(self._is_in(file, 0, self.last)) if self.end <= COMPARED_BYTES else self.edges_are_in(file)
        )

    def compare(self, file: OpenFile, size: int) -> list[bool | None]:
        """Says of each stretch within `size` whether it is unchanged, or None if it is too long to check."""
        return list(self._compared(file, bisect_right(self.offsets, size) - 1))

    def _compared(self, file: OpenFile, count: int) -> Iterator[bool | None]:
        data, start = b"", 0
        for mark in range(count):
            first, end = self.offsets[mark], self.offsets[mark + 1]
            if end - first > COMPARED_BYTES:
                yield None
                continue
            if end > start + len(data):
                data, start = file.read(max(end - first, 4 * _EDGE_BYTES), first), first
            yield self.holds(data[first - start : end - start], mark, mark + 1)

    def _is_in(self, file: OpenFile, first: int, last: int) -> bool | None:
        length = self.offsets[last] - self.offsets[first]
        if length > COMPARED_BYTES:
            return None
        return self.holds(file.read(length, self.offsets[first]), first, last)

    def _marks_to_store(self) -> set[int]:
        """Picks the marks at 0, 1, 2, 4, 16, 64 and so on lines from each end, and the middle one."""
        total = self.lines[-1]
        steps = [step for step in (0, 1, 2, *(4**power for power in range(1, 8))) if step <= total]
        wanted = [*steps, total // 2, *(total - step for step in steps)]
        return {bisect_left(self.lines, line) for line in wanted}
