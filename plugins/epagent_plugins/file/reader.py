"""Reads each byte of the watched files once, through rotation, truncation and restarts."""

import os
import time
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from epagent.plugin import Message
from epagent_plugins.file.scanner import Scanner, Stamp, stamp_of
from epagent_plugins.file.settings import FileSettings

_PIECE_BYTES = 2**18
_BATCH_FILES = 200
_WITNESS_BYTES = 1024
_HOLE = bytes(8)  # longer than any run of zeros in text
_HOLE_SECONDS = 5.0
_FORGET_SECONDS = 3600.0  # a file that is missing for less may be on a share that dropped out
_ROTATION_SECONDS = 5.0
_LOOKALIKES = 50


class Position(NamedTuple):
    """How far a file has been read. `witness` is a checksum of its first and last bytes before `offset`."""

    stream: int
    inode: int
    offset: int
    witness: int
    modified: int
    ended: bool = False


def _witness(file: BinaryIO, offset: int) -> int:
    length = min(offset, _WITNESS_BYTES)
    return zlib.crc32(os.pread(file.fileno(), length, 0) + os.pread(file.fileno(), length, offset - length))


class Batch(NamedTuple):
    messages: list[Message]
    positions: dict[str, Any]


class Reader:
    """Blocks, so it runs in a thread. `positions` must show each batch before the next is asked for."""

    def __init__(
        self, settings: FileSettings, positions: Mapping[str, Any], *, whole: bool, is_text: bool
    ) -> None:
        self._settings, self._stored, self._whole = settings, positions, whole
        self._is_text = is_text
        self._scanner = Scanner(settings.path)
        self._batch = Batch([], {})
        # Files to read, oldest first, and since when each is unchanged.
        self._due: dict[str, tuple[Stamp, float]] = {}
        self._resting: dict[str, float] = {}  # read to the end, and not yet reported idle
        self._holes: dict[str, float] = {}
        self._missing: dict[str, float] = {}
        self._displaced: dict[int, str] = {}  # by inode, the names of files that have gone or been replaced
        # Files followed under a name outside the pattern, and when each last grew.
        self._rotated: dict[str, float] = {}
        self._first_scan = True
        self._unreadable: set[str] = set()
        self.problems: list[str] = []
        self.has_more = False

    def next_batch(self) -> Batch:
        self._batch, now = Batch([], {}), time.monotonic()
        if not self.has_more:
            self._scan(now)
        self._read_due(now)
        if not self.has_more:
            self._tidy(now)
        return self._batch

    def _position(self, path: str) -> Position | None:
        stored = self._batch.positions[path] if path in self._batch.positions else self._stored.get(path)
        return Position(*stored) if stored else None

    def _scan(self, now: float) -> None:
        changed, gone = self._scanner.scan()
        if self._first_scan:
            gone = {path for path in self._stored if path.startswith("/") and not self._scanner.has(path)}
        oldest = time.time() - (self._settings.skip_older_than or 0)
        for path in gone:
            self._due.pop(path, None)
            if position := self._position(path):
                self._missing[path], self._displaced[position.inode] = now, path
        for path, stamp in sorted(changed.items(), key=lambda item: (item[1].modified, item[0])):
            self._missing.pop(path, None)
            position = self._position(path)
            if position and position.inode != stamp.inode:
                self._displaced[position.inode] = path
            if position:
                if (position.inode, position.offset, position.modified) == stamp:
                    if not position.ended and len(self._resting) < _BATCH_FILES:
                        self._resting[path] = now
                    continue
            elif self._first_scan and self._settings.skip_older_than and stamp.modified / 1e9 < oldest:
                continue
            self._due.pop(path, None)
            self._due[path] = stamp, now
        self._first_scan = False
        self._follow_renames(changed)
        if not self._whole:
            self._follow_copies(changed, gone, now)

    def _follow_copies(self, changed: Mapping[str, Stamp], gone: set[str], now: float) -> None:
        """A copy that matches the pattern must be recognised before it is read as a new file."""
        known = [path for path in changed if self._position(path)]
        suspects = list(gone)
        if len(known) < len(changed):
            suspects += known
        if len(suspects) > _LOOKALIKES:
            return
        for path in suspects:
            position = self._position(path)
            if position and position.offset and not position.ended and not self._continues(path, position):
                self._find_rotated(path, position, now)

    def _follow_renames(self, changed: Mapping[str, Stamp]) -> None:
        """A file that was renamed within the pattern goes on where it was."""
        moves = {}
        for path, stamp in changed.items():
            source = self._displaced.get(stamp.inode)
            position = self._position(source) if source and source != path else None
            if source and position and position.inode == stamp.inode and self._continues(path, position):
                moves[source] = path, position
        self._move(moves)

    def _move(self, moves: Mapping[str, tuple[str, Position]]) -> None:
        for source, (_, position) in moves.items():
            self._displaced.pop(position.inode, None)
            self._batch.positions[source] = None
            if not position.ended:
                self._begin(source, after=position)
        for path, position in moves.values():
            if replaced := self._position(path):
                self._end(path, replaced, lost="")
            self._batch.positions[path] = tuple(position)

    def _continues(self, path: str, position: Position) -> bool:
        with suppress(OSError), Path(path).open("rb") as file:
            stamp = stamp_of(os.fstat(file.fileno()))
            # A new file can get the inode of a deleted one, and the same content too; not its time.
            if position.ended and self._whole and stamp.modified != position.modified:
                return False
            return stamp.size >= position.offset and _witness(file, position.offset) == position.witness
        return False

    def _find_rotated(self, path: str, position: Position, now: float) -> bool:
        """Looks beside the file for what was renamed or copied from it, and reads the rest of that first."""
        name = Path(path)
        with suppress(OSError), os.scandir(name.parent) as entries:
            others = [
                entry.path
                for entry in entries
                if entry.path != path
                and (entry.inode() == position.inode or entry.name.startswith(name.stem))
                and (entry.path not in self._stored or entry.name.startswith(name.name))
            ]
            for other in others[:_LOOKALIKES]:
                if Path(other).is_file() and self._continues(other, position):
                    self._move({path: (other, position)})
                    self._due.pop(other, None)
                    self._due = {other: (Stamp(0, 0, 0), now)} | self._due
                    if not self._scanner.has(other):
                        self._rotated[other] = now
                    return True
        return False

    def _read_due(self, now: float) -> None:
        for path in self._rotated:
            self._due = {path: (Stamp(0, 0, 0), now)} | self._due
        self.has_more = False
        waiting: set[str] = set()
        while path := next((path for path in self._due if path not in waiting), ""):
            messages = self._batch.messages
            size = sum(len(message.data) for message in messages)
            if len(messages) >= _BATCH_FILES or size >= _PIECE_BYTES:
                self.has_more = True
                return
            stamp, since = self._due[path]
            if self._whole and now - since < self._settings.settle:
                return  # those after it changed later still
            try:
                if self._read(path, stamp, now):
                    waiting.add(path)
                self._unreadable.discard(path)
            except FileNotFoundError:
                self._due.pop(path)
            except OSError as error:  # such as a file that its writer has locked
                waiting.add(path)
                if path not in self._unreadable:
                    self._unreadable.add(path)
                    self.problems.append(f"cannot read {path}: {error.strerror}")

    def _read(self, path: str, expected: Stamp, now: float) -> bool:
        """Reads one piece. True if the file has to wait for a later scan."""
        with Path(path).open("rb") as file:
            stamp, position = stamp_of(os.fstat(file.fileno())), self._position(path)
            if self._whole and stamp != expected:
                self._due[path] = stamp, now
                return True
            if position and self._is_another(file, stamp, position):
                if not position.ended and not self._whole and self._find_rotated(path, position, now):
                    return False
                replaced, position = position, self._begin(path, after=position)
                self._end(path, replaced, lost="the file was cut short or replaced; its end may be unread")
            position = position or self._begin(path, after=None)
            data = os.pread(file.fileno(), min(_PIECE_BYTES, stamp.size - position.offset), position.offset)
            hole = self._hole_in(path, data, now)
            data = data[:hole]
            offset = position.offset + len(data)
            done = offset >= stamp.size or not (data or hole is not None)
            ended = (done and self._whole) or (position.ended and not data)
            if data or ended != position.ended:
                message = Message(data, path, str(position.stream), "end" if ended else None)
                self._batch.messages.append(message)
            witness = _witness(file, offset)
            moved = Position(position.stream, stamp.inode, offset, witness, stamp.modified, ended)
        if moved != self._position(path):
            self._batch.positions[path] = tuple(moved)
        if data and not ended:
            self._resting[path] = now
            if path in self._rotated:
                self._rotated[path] = now
        if done:
            del self._due[path]
        return hole is not None

    def _is_another(self, file: BinaryIO, stamp: Stamp, position: Position) -> bool:
        if stamp.size < position.offset or _witness(file, position.offset) != position.witness:
            return True
        return self._whole and position.ended and stamp.size > position.offset

    def _begin(self, path: str, after: Position | None) -> Position:
        """A new stream. The writer of a rotated file may not repeat its header."""
        stream = self._batch.positions.get("streams", self._stored.get("streams", 0)) + 1
        position = Position(stream, 0, 0, 0, 0)
        self._batch.positions.update({"streams": stream, path: tuple(position)})
        if after and not after.ended:
            self._batch.messages.append(Message(b"", path, str(stream), follows=str(after.stream)))
        return position

    def _hole_in(self, path: str, data: bytes, now: float) -> int | None:
        """On a network share, bytes that have not arrived yet can read as zeros for a while."""
        hole = data.find(_HOLE) if self._is_text else -1
        if hole < 0 and self._is_text and data.endswith(b"\0") and b"\0" not in data.rstrip(b"\0"):
            hole = len(data.rstrip(b"\0")) if len(data) > 4 else -1
        if hole < 0:
            self._holes.pop(path, None)
        elif now - self._holes.setdefault(path, now) < _HOLE_SECONDS:
            return hole
        return None

    def _end(self, path: str, position: Position, lost: str) -> None:
        if not position.ended:
            # After a loss the unfinished line is dropped, as its end will never come.
            stream = str(position.stream)
            self._batch.messages.append(Message(b"", path, stream, "end", "quiet" if lost else None, lost))

    def _tidy(self, now: float) -> None:
        for path in _older(self._resting, now - self._settings.settle):
            if position := self._position(path):
                self._batch.messages.append(Message(b"", path, str(position.stream), "idle"))
        for path in _older(self._rotated, now - _ROTATION_SECONDS):
            self._forget(path)
        for path in _older(self._missing, now - _FORGET_SECONDS):
            self._forget(path)

    def _forget(self, path: str) -> None:
        if position := self._position(path):
            self._end(path, position, lost="")
            self._displaced.pop(position.inode, None)
            self._batch.positions[path] = None


def _older(times: dict[str, float], than: float) -> Iterable[str]:
    """Takes out and returns the paths whose time is before that."""
    paths = [path for path, since in times.items() if since <= than]
    for path in paths:
        del times[path]
    return paths
