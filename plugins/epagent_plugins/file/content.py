"""Takes what is new out of one open file, also a packed one."""

import time
import zlib

from epagent.plugin import Message, MissingExtra, UnpackError, as_text, is_packed, unpack
from epagent_plugins.file.checksums import COMPARED_BYTES, LastLine, ReadChecksums, View
from epagent_plugins.file.positions import FilePositions, Position, checksum_of, witness_of
from epagent_plugins.file.rewrites import Overwritten, Replaced, Rewound, Unclear, explain
from epagent_plugins.file.rotation import REPLACED

_PIECE_BYTES = 2**18

PIECE_BYTES = 2**18
TRACED_FILES = 16

_HOLE = bytes(8)  # longer than any run of zeros in text
_HOLE_SECONDS = 5.0


class PackedFiles:
    def __init__(self, ledger: FilePositions) -> None:
        self._ledger = ledger
        self._held: object = None  # which file the pieces are of
        self._pieces: list[tuple[str, memoryview, bool]] = []  # with its member's name, and if it ends that

    def read(self, path: str, file: View, position: Position) -> tuple[Position, bool]:
        """Sends one piece. Also says whether that was all. Raises MissingExtra."""
        stamp, position = file.stamp, position._replace(typed=position.typed or not position.pieces)
        if self._held != (path, stamp):
            self._held, self._pieces = None, []
            self._unpack(path, file, position)
            self._held = path, stamp
        for name, data, is_last in self._pieces[position.pieces : position.pieces + 1]:
            message = Message(bytes(data), name, str(position.stream), "end" if is_last else None)
            self._ledger.batch.messages.append(message)
        position = position._replace(inode=stamp.inode, modified=stamp.modified, pieces=position.pieces + 1)
        if position.pieces < len(self._pieces):
            return position, False
        self._held, self._pieces = None, []
        witness, checksum = witness_of(file, stamp.size), checksum_of(file, stamp.size)
        return position._replace(
            offset=stamp.size, witness=witness, checksum=checksum, ended=True, pieces=0, typed=False
        ), True

    def _unpack(self, path: str, file: View, position: Position) -> None:
        refusals = self._ledger.refusals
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
            for start in range(0, len(data), _PIECE_BYTES):
                end = start + _PIECE_BYTES
                self._pieces.append((name, memoryview(data)[start:end], end >= len(data)))


class Content:
    def __init__(self, ledger: FilePositions, *, whole: bool, is_text: bool) -> None:
        self._ledger, self._whole, self._is_text = ledger, whole, is_text
        self._traces: dict[
            int, ReadChecksums
        ] = {}  # by stream, line by line, for the files that were read last
        self._packed = PackedFiles(ledger)
        self.holes: dict[str, float] = {}

    def is_intact(self, file: View, position: Position) -> bool:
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
        trace = self._traces.get(position.stream)
        if trace and stamp.size > position.offset:
            return trace.edges_are_in(file)
        file.freeze(COMPARED_BYTES)
        if not position.marks:
            return position.is_in(file)
        return (trace or position.trace()).is_in(file)

    def recover(self, path: str, file: View, position: Position) -> Position:
        """Brings the position of a file that is not intact to where its new content begins."""
        file.freeze(COMPARED_BYTES)
        stamp = file.stamp
        ledger, trace = self._ledger, self._traces.pop(position.stream, None) or position.trace()
        same_inode = stamp.inode == position.inode
        if position.marks and not self._whole:
            rewrite = explain(
                file, stamp.size, trace, cursor=position.cursor, same_inode=same_inode, is_text=self._is_text
            )
        elif same_inode and not self._whole and not position.ended and stamp.size < position.offset:
            # Release 0.1.0 left no marks. A file whose time has not moved on was not written to since.
            rewrite = Rewound(0, stamp.size) if stamp.modified <= position.modified else Replaced()
        else:
            rewrite = Replaced()
        match rewrite:
            case Replaced():
                successor = ledger.begin(path, after=position)
                ledger.end(path, position, REPLACED)
                return successor
            case Rewound(mark, resume, harmless):
                was_unfinished = trace.last_line
                trace.cut(mark)
                trace.pass_over(file, resume)
                if not harmless:
                    lost = (
                        "the file lost its last lines, as after a power cut; any in their place may be unread"
                    )
                    ledger.send(path, position, lost=lost, mid_line=bool(trace.last_line))
                elif was_unfinished:
                    ledger.send(path, position, b"\n")
                position = position._replace(cursor=0)
            case Overwritten(records, cursor):
                # A ring that has just filled up got its last records before it went round.
                added = file.read(stamp.size - trace.end, trace.end)
                ledger.send(path, position, added + records)
                trace = _trace_of(file, stamp.size)
                position = position._replace(cursor=cursor, in_doubt=False)
            case Unclear(resume, cursor):
                trace = _trace_of(file, resume)
                lost = "the file was rewritten in place, and its new lines cannot be told from the old"
                ledger.send(path, position, lost=lost, mid_line=bool(trace.last_line))
                position = position._replace(cursor=cursor, in_doubt=True)
        self._traces[position.stream] = trace
        return _at_end_of(trace, position)._replace(witness=witness_of(file, trace.end))

    def read(self, path: str, file: View, position: Position) -> tuple[Position, bool]:
        """Sends one piece of an intact file. Also says whether that was all."""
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
            trace = self._trace(file, position)
            if data and trace.last_line == LastLine.GIVEN_UP and not data.startswith((b"\r", b"\n")):
                self._ledger.send(path, position, lost="a line went on after it was taken", mid_line=True)
            trace.extend(data)
            moved = _at_end_of(trace, position)
        moved = moved._replace(
            inode=stamp.inode,
            offset=offset,
            witness=witness_of(file, offset),
            modified=stamp.modified,
            ended=ended,
        )
        if data or ended != position.ended:
            self._ledger.send(path, position, data, ending="end" if ended else None)
        return moved, done

    def give_up_line(self, path: str, position: Position) -> None:
        """The last line of a rotated file may never get its end."""
        if position.last_line in (LastLine.WORDS, LastLine.NUMBERS) and self._is_text:
            successor = self._ledger.begin(path, after=position)  # keeps the header for lines to come
            self._ledger.end(path, position)
            self._ledger.put(
                path, position._replace(stream=successor.stream, last_line=int(LastLine.GIVEN_UP))
            )

    def _trace(self, file: View, position: Position) -> ReadChecksums:
        trace = self._traces.pop(position.stream, None)
        if trace is None or trace.end != position.offset:
            is_large = position.marks and position.offset > COMPARED_BYTES
            trace = position.trace() if is_large else _trace_of(file, position.offset)
            trace.last_line = max(trace.last_line, LastLine(position.last_line))
        self._traces[position.stream] = trace
        while len(self._traces) > TRACED_FILES:
            del self._traces[next(iter(self._traces))]
        return trace

    def _hole_in(self, path: str, data: bytes) -> int | None:
        """On a network share, bytes that have not arrived yet can read as zeros for a while."""
        hole, now = data.find(_HOLE) if self._is_text else -1, time.monotonic()
        if hole < 0 and self._is_text and data.endswith(b"\0") and b"\0" not in data.rstrip(b"\0"):
            hole = len(data.rstrip(b"\0")) if len(data) > 4 else -1
        if hole < 0:
            self.holes.pop(path, None)
        elif now - self.holes.setdefault(path, now) < _HOLE_SECONDS:
            return hole
        return None


def _at_end_of(trace: ReadChecksums, position: Position) -> Position:
    marks, last_line = tuple(trace.stored()), int(trace.last_line)
    return position._replace(offset=trace.end, marks=marks, last_line=last_line, checksum=None)


def _trace_of(file: View, end: int) -> ReadChecksums:
    trace = ReadChecksums()
    trace.pass_over(file, end)
    return trace
