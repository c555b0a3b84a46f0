"""Takes what is new out of one open file, also a packed one."""

import time
import zlib

from epagent.plugin import Message, MissingExtra, UnpackError, as_text, is_packed, unpack
from epagent_plugins.file.checksums import COMPARED_BYTES, LastLine, OpenFile, ReadChecksums
from epagent_plugins.file.positions import FilePositions, Position, checksum_of, edge_checksum_of
from epagent_plugins.file.rewrites import Overwritten, Replaced, Rewound, Unclear, classify_rewrite
from epagent_plugins.file.rotation import REPLACED

PIECE_BYTES = 2**18
CLOSELY_CHECKED_FILES = 16

_HOLE = bytes(8)  # longer than any run of zeros in text
_HOLE_SECONDS = 5.0
_REWOUND = "the file lost its last lines, as after a power cut; any in their place may be unread"
_UNCLEAR = "the file was rewritten in place, and its new lines cannot be told from the old"


class ContentReader:
    """Reads the new bytes of a file, and recovers its position after the file was rewritten."""

    def __init__(self, positions: FilePositions, *, whole: bool, is_text: bool) -> None:
        self._positions, self._whole, self._is_text = positions, whole, is_text
        self._checksums: dict[int, ReadChecksums] = {}  # by stream, for the files that were read last
        self._packed = PackedFiles(positions)
        self.holes: dict[str, float] = {}  # the files that have a run of zeros, and since when

    def is_intact(self, file: OpenFile, position: Position) -> bool:
        """Whether the file still begins with what was read of it."""
        stamp = file.stamp
        if stamp.size < position.offset:
            return False
        if self._whole:
            if (stamp.inode, stamp.modified) == (position.inode, position.modified) and not position.ended:
                return True
            if position.pieces:
                return False
            return position.is_in(file) and not (position.ended and stamp.size > position.offset)
        checksums = self._checksums.get(position.stream)
        if checksums and stamp.size > position.offset:
            return checksums.edges_are_in(file)
        file.cache(COMPARED_BYTES)
        if not position.marks:
            return position.is_in(file)
        return (checksums or position.checksums()).is_in(file)

    def recover(self, path: str, file: OpenFile, position: Position) -> Position:
        """Brings the position of a file that is not intact to where its new content begins."""
        file.cache(COMPARED_BYTES)
        stamp = file.stamp
        positions = self._positions
        checksums = self._checksums.pop(position.stream, None) or position.checksums()
        same_inode = stamp.inode == position.inode
        if position.marks and not self._whole:
            rewrite = classify_rewrite(
                file,
                stamp.size,
                checksums,
                cursor=position.cursor,
                same_inode=same_inode,
                is_text=self._is_text,
            )
        elif same_inode and not self._whole and not position.ended and stamp.size < position.offset:
            # Release 0.1.0 left no marks. A file with the same time has not been written to since.
            rewrite = Rewound(0, stamp.size) if stamp.modified <= position.modified else Replaced()
        else:
            rewrite = Replaced()
        match rewrite:
            case Replaced():
                successor = positions.begin(path, after=position)
                positions.end(path, position, REPLACED)
                return successor
            case Rewound(mark, resume, harmless):
                was_unfinished = checksums.last_line
                checksums.cut(mark)
                checksums.skip_to(file, resume)
                if not harmless:
                    positions.send(path, position, lost=_REWOUND, mid_line=bool(checksums.last_line))
                elif was_unfinished:
                    positions.send(path, position, b"\n")
                position = position._replace(cursor=0)
            case Overwritten(records, cursor):
                # A ring buffer that has just filled up grew at its end before it wrapped to its start.
                added = file.read(stamp.size - checksums.end, checksums.end)
                positions.send(path, position, added + records)
                checksums = _checksums_of(file, stamp.size)
                position = position._replace(cursor=cursor, is_unclear=False)
            case Unclear(resume, cursor):
                checksums = _checksums_of(file, resume)
                positions.send(path, position, lost=_UNCLEAR, mid_line=bool(checksums.last_line))
                position = position._replace(cursor=cursor, is_unclear=True)
        self._checksums[position.stream] = checksums
        return _at_end_of(checksums, position)._replace(edge_checksum=edge_checksum_of(file, checksums.end))

    def read(self, path: str, file: OpenFile, position: Position) -> tuple[Position, bool]:
        """Sends one piece of an intact file. Returns the new position, and whether the file is done."""
        if self._whole and self._is_text and not position.offset and is_packed(file.read(8, 0)):
            return self._packed.read(path, file, position)
        stamp = file.stamp
        data = file.read(min(PIECE_BYTES, stamp.size - position.offset), position.offset)
        hole = self._hole_in(path, data)
        data = data[:hole]
        offset = position.offset + len(data)
        done = offset >= stamp.size or not (data or hole is not None)
        ended = (done and self._whole) or (position.ended and not data)
        if self._whole:
            before = checksum_of(file, position.offset) if position.checksum is None else position.checksum
            moved = position._replace(checksum=zlib.crc32(data, before), marks=(), last_line=0)
        else:
            checksums = self._checksums_for(file, position)
            if data and checksums.last_line == LastLine.TAKEN and not data.startswith((b"\r", b"\n")):
                self._positions.send(path, position, lost="a line went on after it was taken", mid_line=True)
            checksums.extend(data)
            moved = _at_end_of(checksums, position)
        moved = moved._replace(
            inode=stamp.inode,
            offset=offset,
            edge_checksum=edge_checksum_of(file, offset),
            modified=stamp.modified,
            ended=ended,
        )
        if data or ended != position.ended:
            self._positions.send(path, position, data, ending="end" if ended else None)
        return moved, done

    def take_unfinished_line(self, path: str, position: Position) -> None:
        """Passes on the last line of a rotated file as it is, since its line end may never come."""
        if position.last_line in (LastLine.WORDS, LastLine.NUMBERS) and self._is_text:
            successor = self._positions.begin(path, after=position)  # keeps the header for lines to come
            self._positions.end(path, position)
            self._positions.put(
                path, position._replace(stream=successor.stream, last_line=int(LastLine.TAKEN))
            )

    def _checksums_for(self, file: OpenFile, position: Position) -> ReadChecksums:
        """Returns the file's checksums, and keeps those of the most recently read files in memory."""
        checksums = self._checksums.pop(position.stream, None)
        if checksums is None or checksums.end != position.offset:
            is_large = position.marks and position.offset > COMPARED_BYTES
            checksums = position.checksums() if is_large else _checksums_of(file, position.offset)
            checksums.last_line = max(checksums.last_line, LastLine(position.last_line))
        self._checksums[position.stream] = checksums
        while len(self._checksums) > CLOSELY_CHECKED_FILES:
            del self._checksums[next(iter(self._checksums))]
        return checksums

    def _hole_in(self, path: str, data: bytes) -> int | None:
        """Returns where a run of zeros begins, for a few seconds after it was first seen.

        On a network share, bytes that have not arrived yet can read as zeros for a while.
        """
        hole, now = data.find(_HOLE) if self._is_text else -1, time.monotonic()
        if hole < 0 and self._is_text and data.endswith(b"\0") and b"\0" not in data.rstrip(b"\0"):
            hole = len(data.rstrip(b"\0")) if len(data) > 4 else -1
        if hole < 0:
            self.holes.pop(path, None)
        elif now - self.holes.setdefault(path, now) < _HOLE_SECONDS:
            return hole
        return None


def _at_end_of(checksums: ReadChecksums, position: Position) -> Position:
    marks, last_line = tuple(checksums.stored()), int(checksums.last_line)
    return position._replace(offset=checksums.end, marks=marks, last_line=last_line, checksum=None)


def _checksums_of(file: OpenFile, end: int) -> ReadChecksums:
    checksums = ReadChecksums()
    checksums.skip_to(file, end)
    return checksums


class PackedFiles:
    """Unpacks an archive or a workbook, and sends its members in pieces."""

    def __init__(self, positions: FilePositions) -> None:
        self._positions = positions
        self._unpacked: object = None  # the path and stamp of the file that the pieces come from
        self._pieces: list[tuple[str, memoryview, bool]] = []  # member's name, bytes, and is its last

    def read(self, path: str, file: OpenFile, position: Position) -> tuple[Position, bool]:
        """Sends one piece. Returns the new position, and whether the file is done. Raises MissingExtra."""
        stamp, position = file.stamp, position._replace(typed=position.typed or not position.pieces)
        if self._unpacked != (path, stamp):
            self._unpacked, self._pieces = None, []
            self._unpack(path, file, position)
            self._unpacked = path, stamp
        for name, data, is_last in self._pieces[position.pieces : position.pieces + 1]:
            message = Message(bytes(data), name, str(position.stream), "end" if is_last else None)
            self._positions.batch.messages.append(message)
        position = position._replace(inode=stamp.inode, modified=stamp.modified, pieces=position.pieces + 1)
        if position.pieces < len(self._pieces):
            return position, False
        self._unpacked, self._pieces = None, []
        edge_checksum, checksum = edge_checksum_of(file, stamp.size), checksum_of(file, stamp.size)
        return position._replace(
            offset=stamp.size,
            edge_checksum=edge_checksum,
            checksum=checksum,
            ended=True,
            pieces=0,
            typed=False,
        ), True

    def _unpack(self, path: str, file: OpenFile, position: Position) -> None:
        refusals = self._positions.refusals
        try:
            with file.opened() as opened:
                members, skipped = unpack(opened, as_text(path), typed=position.typed)
        except MissingExtra:
            raise
        except UnpackError as error:
            refusals.append(("unreadable", str(error)))
            return
        refusals += (("skipped", note) for note in skipped if not position.pieces)
        for name, data in members:
            for start in range(0, len(data), PIECE_BYTES):
                end = start + PIECE_BYTES
                self._pieces.append((name, memoryview(data)[start:end], end >= len(data)))
