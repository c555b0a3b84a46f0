"""Tracks how far each file has been read, and collects the messages of the next batch."""

import os
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple
from urllib.parse import quote, unquote_to_bytes

from epagent.plugin import Message, as_text
from epagent_plugins.file.checksums import OpenFile, ReadChecksums

_EDGE_BYTES = 1024
_PIECE_BYTES = 2**18


class Position(NamedTuple):
    """How far one file has been read, and how to recognise it again.

    It is stored as a list, so new fields go last. Release 0.1.0 stored only the first six.
    """

    stream: int  # numbers the file for the parser, and stays the same when the file is renamed
    inode: int = 0
    offset: int = 0
    edge_checksum: int = 0  # a checksum of the first and last bytes before `offset`
    modified: int = 0
    ended: bool = False  # the parser was told that nothing more will come
    marks: tuple[int, ...] = ()  # of a file that is tailed, its stored `ReadChecksums`
    last_line: int = 0  # a `LastLine`
    checksum: int | None = None  # of a file that is read whole, over all before `offset`
    rotated: bool = False  # followed under a name outside the pattern
    cursor: int = 0  # in a ring buffer, where the next record is due
    is_unclear: bool = False  # its last change could not be understood
    pieces: int = 0  # sent so far of a packed file, whose `offset` moves only at its end
    typed: bool = False  # those pieces are of typed tables; release 0.2.0 sent CSV

    @property
    def is_blank(self) -> bool:
        """Whether at most a header has been read, with which the next file would begin too."""
        return not self.offset or len(self.marks) == 3  # three numbers are one mark, so one line

    def checksums(self) -> ReadChecksums:
        return ReadChecksums(self.marks, self.last_line)

    def is_in(self, file: OpenFile) -> bool:
        """Whether the file begins with what has been read."""
        if file.stamp.size < self.offset or edge_checksum_of(file, self.offset) != self.edge_checksum:
            return False
        if self.checksum is None:
            return self.checksums().edges_are_in(file)
        return checksum_of(file, self.offset) == self.checksum


def edge_checksum_of(file: OpenFile, offset: int) -> int:
    length = min(offset, _EDGE_BYTES)
    return zlib.crc32(file.read(length, 0) + file.read(length, offset - length))


def checksum_of(file: OpenFile, end: int) -> int:
    checksum = 0
    for start in range(0, end, _PIECE_BYTES):
        checksum = zlib.crc32(file.read(min(_PIECE_BYTES, end - start), start), checksum)
    return checksum


def _key_of(path: str) -> str:
    """Returns the key of a file's position. A name that is not UTF-8 is percent-encoded."""
    return path if as_text(path) == path else quote(os.fsencode(path), safe="")


class Batch(NamedTuple):
    """The messages of one delivery, and the positions to store with them."""

    messages: list[Message]
    positions: dict[str, Any]


class FilePositions:
    """The stored positions, with the changes of the batch that is being collected."""

    def __init__(self, stored: Mapping[str, Any]) -> None:
        self._stored = stored
        self.batch = Batch([], {})
        self.by_inode: dict[int, str] = {}
        self.refusals: list[tuple[Literal["unreadable", "skipped"], str]] = []  # of this batch

    def value(self, key: str) -> Any:
        """Returns a stored value, as the present batch will leave it."""
        return self.batch.positions[key] if key in self.batch.positions else self._stored.get(key)

    def stored_paths(self) -> Iterator[str]:
        for key in self._stored:
            if key.startswith("/"):
                yield key
            elif key.startswith("%2F"):
                yield os.fsdecode(unquote_to_bytes(key))

    def get(self, path: str) -> Position | None:
        if not (stored := self.value(_key_of(path))):
            return None
        position = Position(*stored)
        return position._replace(marks=tuple(position.marks))

    def put(self, path: str, position: Position | None) -> None:
        before = self.get(path)
        if before and self.by_inode.get(before.inode) == path:
            del self.by_inode[before.inode]
        if position:
            self.by_inode[position.inode] = path
        if position != before:
            self.batch.positions[_key_of(path)] = position and tuple(position)

    def begin(self, path: str, after: Position | None = None) -> Position:
        """Starts a new stream. One that follows a rotated file keeps that file's header."""
        position = Position((self.value("streams") or 0) + 1)
        self.batch.positions["streams"] = position.stream
        self.put(path, position)
        if after and not after.ended:
            self.batch.messages.append(
                Message(b"", as_text(path), str(position.stream), follows=str(after.stream))
            )
        return position

    def send(
        self,
        path: str,
        position: Position,
        data: bytes = b"",
        *,
        ending: Literal["idle", "end"] | None = None,
        lost: str = "",
        mid_line: bool = False,
    ) -> None:
        """Adds a message to the batch. After a loss, the unfinished line is dropped."""
        opening: Literal["quiet", "busy"] | None = ("busy" if mid_line else "quiet") if lost else None
        self.batch.messages.append(Message(data, as_text(path), str(position.stream), ending, opening, lost))

    def end(self, path: str, position: Position, lost: str = "") -> None:
        if not position.ended:
            self.send(path, position, ending="end", lost=lost)
