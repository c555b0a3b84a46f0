"""Decides which of the watched files to read, and when."""

import errno
import time
from collections.abc import Mapping
from typing import Any, Literal

from epagent.plugin import MissingExtra, as_text
from epagent_plugins.file.checksums import OpenFile, open_file
from epagent_plugins.file.content import CLOSELY_CHECKED_FILES, PIECE_BYTES, ContentReader
from epagent_plugins.file.positions import Batch, FilePositions
from epagent_plugins.file.rotation import Rotations
from epagent_plugins.file.scanner import Scanner, Stamp, stamp_at
from epagent_plugins.file.settings import FileSettings

_BATCH_FILES = 200
_FORGET_SECONDS = 3600.0  # a file that is missing for less may be on a share that dropped out
_ROTATION_SECONDS = 5.0
_KEPT_ROTATIONS = 16  # followed for as long as they exist; others until an hour after their last change
_UNREADABLE_SECONDS = 2.0  # a new file may get its permissions a moment later
_LOCKED_SECONDS = 60.0


class Reader:
    """Turns changes in the watched files into batches. It blocks, so it runs in a thread.

    `positions` must include each batch before the next is asked for.
    """

    def __init__(
        self, settings: FileSettings, positions: Mapping[str, Any], *, whole: bool, is_text: bool
    ) -> None:
        self._settings, self._whole = settings, whole
        self._scanner, self._positions = Scanner(settings.path), FilePositions(positions)
        self._content = ContentReader(self._positions, whole=whole, is_text=is_text)
        # Files to read, oldest first, and since when each is unchanged.
        self._due: dict[str, tuple[Stamp, float]] = {}
        self._read_at: dict[str, float] = {}  # when each was last read, until it is reported idle
        self._missing: dict[str, float] = {}  # since when each known file is gone
        # Files followed under a name outside the pattern, and since when each is unchanged.
        self._rotated: dict[str, tuple[Stamp | None, float]] = {}
        self._rewriting: dict[str, float] = {}  # since when each has waited for its writer to pause
        self._too_old: set[int] = set()  # a hash of the path, size and time of each
        self._first_scan = self._is_skipping = True
        self._errors: dict[str, OSError | MissingExtra] = {}
        self._failing_since: dict[str, float] = {}
        self._unclear: set[str] = set()  # files whose last rewrite could not be followed
        self.problem = ""  # why some input cannot be read
        self.has_more = False  # the last batch was full
        self.can_be_read_again = False  # the last batch is lines added to files, so a crash would not lose it

    @property
    def refusals(self) -> list[tuple[Literal["unreadable", "skipped"], str]]:
        """What the last batch leaves out, and why."""
        return self._positions.refusals

    def next_batch(self) -> Batch:
        self._positions.refusals, self.can_be_read_again = [], not self._whole
        self._positions.batch, now = Batch([], {}), time.monotonic()
        if not self.has_more:
            self._scan(now)
        self._read_due(now)
        if not self.has_more:
            self._expire(now)
        self.problem = self._lasting_problem(now)
        return self._positions.batch

    def _scan(self, now: float) -> None:
        """Finds the changed, moved and removed files, and queues those to read."""
        changed, gone = self._scanner.scan()
        for path in self._scanner.abandoned():
            why = "has the name of an unfinished upload; rename it, or end `path` with its extension"
            self._positions.refusals.append(("skipped", f"{as_text(path)} {why}"))
        if self._first_scan:
            gone = self._load_positions(now)
        for path, (before, _) in list(self._rotated.items()):
            if (stamp := stamp_at(path)) is None:
                gone.add(path)
                del self._rotated[path]
            elif stamp != before:
                changed[path], self._rotated[path] = stamp, (stamp, now)
        rotations = Rotations(self._positions, changed, whole=self._whole)
        rotations.follow(gone)
        for path in gone:
            for waiting in (self._due, self._rewriting, self._content.holes):
                waiting.pop(path, None)
            if self._positions.get(path):
                self._missing[path] = now
        self._queue(changed, now)
        for path in reversed(rotations.moved):  # their ends come before their successors
            if (position := self._positions.get(path)) and (stamp := stamp_at(path)):
                self._missing.pop(path, None)
                self._positions.put(path, position._replace(rotated=not self._scanner.has(path)))
                if not self._scanner.has(path):
                    self._rotated[path] = stamp, now
                if not position.ended:
                    self._due.pop(path, None)
                    self._due = {path: (stamp, now)} | self._due
        self._first_scan = False

    def _load_positions(self, now: float) -> set[str]:
        """Takes up the stored positions, and returns the files that are no longer in the pattern."""
        gone = set()
        for path in self._positions.stored_paths():
            if position := self._positions.get(path):
                self._positions.by_inode[position.inode] = path
                if position.is_unclear and not position.rotated:
                    self._unclear.add(path)
                if self._scanner.has(path):
                    continue
                if position.rotated:
                    self._rotated[path] = None, now
                else:
                    gone.add(path)
        return gone

    def _queue(self, changed: Mapping[str, Stamp], now: float) -> None:
        paths = sorted(changed, key=lambda path: (path not in self._rotated, changed[path].modified, path))
        self._skip_old({path: changed[path] for path in paths if path not in self._rotated})
        # The newest files are opened even if unchanged, so that their checksums are ready when they change.
        newest = set(paths[-CLOSELY_CHECKED_FILES:])
        for path in paths:
            self._missing.pop(path, None)
            stamp, position = changed[path], self._positions.get(path)
            if position and (position.inode, position.offset, position.modified) == stamp:
                if not position.ended and len(self._read_at) < _BATCH_FILES:
                    self._read_at[path] = now
                if path not in newest:
                    continue
            elif not position and hash((path, stamp.size, stamp.modified)) in self._too_old:
                continue
            self._due.pop(path, None)
            self._due[path] = stamp, now

    def _skip_old(self, changed: Mapping[str, Stamp]) -> None:
        """Notes the files that `skip_older_than` leaves out.

        The cut-off time is fixed at the first start, or else files would grow old during an outage.
        """
        age = self._settings.skip_older_than
        if not (age and self._is_skipping):
            return
        stored = self._positions.value("skipped")
        oldest, had_any = stored[1:] if stored and stored[0] == age else (time.time() - age, False)
        self._too_old = {
            hash((path, stamp.size, stamp.modified))
            for path, stamp in changed.items()
            if stamp.modified / 1e9 < oldest
        }
        self._is_skipping = had_any and not changed  # the share may not be mounted yet
        if (record := [age, oldest, had_any or bool(self._too_old)]) != stored:
            self._positions.batch.positions["skipped"] = record

    def _read_due(self, now: float) -> None:
        """Reads the queued files in order, until the batch is full."""
        self.has_more = False
        waiting: set[str] = set()
        while path := next((path for path in self._due if path not in waiting), ""):
            messages = self._positions.batch.messages
            size = sum(len(message.data) for message in messages)
            if len(messages) >= _BATCH_FILES or size >= PIECE_BYTES or self.refusals:
                self.has_more = True
                return
            stamp, since = self._due[path]
            if self._whole and now - since < self._settings.settle:
                return  # those after it changed later still
            try:
                with open_file(path) as file:
                    if self._read(path, file, stamp, now):
                        waiting.add(path)
                self._errors.pop(path, None)
            except FileNotFoundError:
                self._due.pop(path)
            except (OSError, MissingExtra) as error:  # such as a file that its writer has locked
                waiting.add(path)
                self._errors[path] = error

    def _read(self, path: str, file: OpenFile, expected: Stamp, now: float) -> bool:
        """Reads one piece. Returns True if the file has to wait for a later scan."""
        stamp, position = file.stamp, self._positions.get(path)
        if self._whole and stamp != expected:
            self._due[path] = stamp, now
            return True
        is_intact = not position or self._content.is_intact(file, position)
        if stamp.inode != expected.inode or (not is_intact and self._is_being_rewritten(path, stamp, now)):
            self._scanner.forget(path)  # a scan must see first whether it was rotated
            if path in self._rotated:
                self._rotated[path] = None, now
            return True
        self._rewriting.pop(path, None)
        if position and position.rotated and not is_intact:
            self._forget(path)  # another file has its name, such as a copy of what is still being read
            del self._due[path]
            return False
        sent = len(self._positions.batch.messages)
        if position is None:
            position = self._positions.begin(path)
        elif not is_intact:
            self.can_be_read_again = False
            position = self._content.recover(path, file, position)
            self._positions.put(path, position)
        elif stamp.size > position.offset and stamp.modified != position.modified:
            position = position._replace(is_unclear=False, cursor=0)
        position, done = self._content.read(path, file, position)
        self._positions.put(path, position)
        if position.is_unclear and not position.rotated:
            self._unclear.add(path)
        if len(self._positions.batch.messages) > sent and not position.ended:
            self._read_at[path] = now
        if done:
            del self._due[path]
        return not done and path in self._content.holes and len(self._positions.batch.messages) == sent

    def _is_being_rewritten(self, path: str, stamp: Stamp, now: float) -> bool:
        """Whether to wait for a rewrite to finish: until two scans agree, but not for ever."""
        if self._whole:
            return False
        is_first_look = path not in self._rewriting
        waited = now - self._rewriting.setdefault(path, now)
        if stamp != self._due[path][0]:
            return is_first_look or waited < 2 * self._settings.settle
        position = self._positions.get(path)
        is_in_place = position is not None and position.inode == stamp.inode and stamp.size >= position.offset
        is_fresh = abs(time.time() - stamp.modified / 1e9) < self._settings.poll_every
        return is_in_place and (is_first_look or is_fresh) and waited < self._settings.settle

    def _expire(self, now: float) -> None:
        """Reports quiet files as idle, and forgets rotated and missing files once their time is up."""
        for path in _pop_older(self._read_at, now - self._settings.settle):
            if (position := self._positions.get(path)) and not (position.ended or position.pieces):
                self._positions.send(path, position, ending="idle")
        streams = {path: position for path in self._rotated if (position := self._positions.get(path))}
        kept = sorted(streams, key=lambda path: streams[path].modified)[-_KEPT_ROTATIONS:]
        for path, (_, since) in list(self._rotated.items()):
            if path not in streams or (path not in kept and now - since >= _FORGET_SECONDS):
                del self._rotated[path]
                self._forget(path)
            elif now - since >= _ROTATION_SECONDS and path not in self._due:
                self._content.take_unfinished_line(path, streams[path])
        for path in _pop_older(self._missing, now - _FORGET_SECONDS):
            self._forget(path)

    def _forget(self, path: str) -> None:
        if position := self._positions.get(path):
            self._positions.end(path, position)
            self._positions.put(path, None)

    def _lasting_problem(self, now: float) -> str:
        """Describes the files that have been unreadable for too long, or returns an empty text."""
        self._errors = {path: error for path, error in self._errors.items() if path in self._due}
        errors = self._scanner.errors | self._errors
        self._failing_since = {path: self._failing_since.get(path, now) for path in errors}
        self._unclear = {
            path for path in self._unclear if (position := self._positions.get(path)) and position.is_unclear
        }
        problems = [
            f"{as_text(path)} is rewritten in place in a way that cannot be followed; "
            'make its writer append, set mode = "whole" if it holds one cycle, or move it away'
            for path in sorted(self._unclear - self._missing.keys())
        ]
        for path, error in errors.items():
            if isinstance(error, MissingExtra):
                problems.append(str(error))
                continue
            is_locked = error.errno in (errno.EBUSY, errno.EAGAIN, errno.ETXTBSY)
            if now - self._failing_since[path] >= (_LOCKED_SECONDS if is_locked else _UNREADABLE_SECONDS):
                remedy = "make its writer release it" if is_locked else "let the agent's user read it"
                problems.append(f"cannot read {as_text(path)}: {error.strerror}; {remedy}, or move it away")
        more = f" (and {len(problems) - 1} more)" if len(problems) > 1 else ""
        return problems[0] + more if problems else ""


def _pop_older(times: dict[str, float], than: float) -> list[str]:
    paths = [path for path, since in times.items() if since <= than]
    for path in paths:
        del times[path]
    return paths
