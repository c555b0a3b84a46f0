"""Finds the files that may have changed by scanning, as network shares send no events."""

import fnmatch
import glob
import itertools
import os
import re
import stat
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from epagent.plugin import PluginError

_RELIST_SECONDS = 10.0  # a share's folder times can be stale
_RELIST_COST = 200  # in a huge folder, wait this many times as long as a listing took
_QUIET_FILES_PER_SCAN = 100
_ACTIVE_FILES = 50
_SYSTEM_FOLDERS = {"lost+found", "System Volume Information", "$RECYCLE.BIN"}
# Programs write a file under such a name, and rename it once it is whole.
_UNFINISHED = (
    ".filepart",
    ".part",
    ".partial",
    ".tmp",
    ".temp",
    ".crdownload",
    ".download",
    ".uploading",
    ".incomplete",
)
_ABANDONED_SECONDS = 600.0


class Stamp(NamedTuple):
    """A file's inode, size and time, which together show whether it has changed."""

    inode: int
    size: int
    modified: int


def stamp_of(result: os.stat_result) -> Stamp:
    return Stamp(result.st_ino, result.st_size, result.st_mtime_ns)


def is_unfinished(name: str) -> bool:
    return name.lower().endswith(_UNFINISHED)


def stamp_at(path: str) -> Stamp | None:
    """Returns the stamp of a regular file, or None if there is none that can be seen."""
    with suppress(OSError):
        result = Path(path).stat()
        return stamp_of(result) if stat.S_ISREG(result.st_mode) else None
    return None


class Scanner:
    """Watches the files that match a pattern.

    Each scan looks at new files, the most recently changed ones, and a share of the rest in turn.
    """

    def __init__(self, pattern: Path) -> None:
        if pattern.is_dir():
            pattern /= "*"
        elif pattern.exists():
            pattern = Path(glob.escape(str(pattern)))
        fixed = list(itertools.takewhile(lambda part: not glob.has_magic(part), pattern.parts[:-1]))
        # Brackets in the name of a folder that exists are part of that name.
        self._root = pattern.parent if pattern.parent.is_dir() else Path(*fixed)
        self._folder_pattern = pattern.parent.relative_to(self._root).parts
        self._matches = re.compile(fnmatch.translate(pattern.name), re.IGNORECASE).match
        self._takes_unfinished = is_unfinished(pattern.name)  # as the pattern asks for them
        self._unfinished: dict[str, bool] = {}  # whether each was reported as abandoned
        self._listings: dict[str, tuple[int, set[str]]] = {}  # each folder's time and its matching files
        self._relist_at = 0.0
        self._seen: dict[str, int] = {}  # the hash of each file's stamp, which is all that 100,000 files need
        self._check_next: deque[str] = deque()  # the files that rarely change are checked in turn
        self._active: dict[str, None] = {}  # the files that changed last, oldest first
        self._absent: set[str] = set()  # listed, but not there yet: a link made ahead, or a share that lags
        self._unreadable_files: dict[str, OSError] = {}
        self._unreadable_folders: dict[str, OSError] = {}

    @property
    def errors(self) -> dict[str, OSError]:
        """The files and folders that the last scan could not look at."""
        return self._unreadable_folders | self._unreadable_files

    def scan(self) -> tuple[dict[str, Stamp], set[str]]:
        """Returns the files that are new or have changed, and those that have gone."""
        added, gone = self._list()
        if not self._takes_unfinished:
            self._unfinished |= dict.fromkeys(filter(is_unfinished, added), False)
            added -= self._unfinished.keys()
            gone = {path for path in gone if self._unfinished.pop(path, None) is None}
        if not self._check_next:
            self._check_next.extend(self._seen)
        quiet = [self._check_next.popleft() for _ in range(min(len(self._check_next), _QUIET_FILES_PER_SCAN))]
        changed = {}
        added, self._absent = added | self._absent, set()
        again, self._unreadable_files = self._unreadable_files, {}
        for path in {*added, *self._active, *quiet, *again} - gone:
            try:
                result = os.stat(path)  # noqa: PTH116 - a Path for each of 100,000 files is slow
            except FileNotFoundError:
                if path in added:
                    self._absent.add(path)
                continue
            except OSError as error:
                self._unreadable_files[path] = error
                continue
            if stat.S_ISREG(result.st_mode) and self._seen.get(path) != hash(stamp := stamp_of(result)):
                self._seen[path], changed[path] = hash(stamp), stamp
        for path in gone:
            self._seen.pop(path, None)
            self._active.pop(path, None)
        for path in sorted(changed, key=lambda path: changed[path].modified)[-_ACTIVE_FILES:]:
            self._active.pop(path, None)
            self._active[path] = None
        self._active = dict.fromkeys(list(self._active)[-_ACTIVE_FILES:])
        return changed, gone

    def abandoned(self) -> list[str]:
        """Returns, once each, the files that still have a temporary name long after their last change."""
        newest = time.time() - _ABANDONED_SECONDS
        paths = [
            path
            for path, is_reported in self._unfinished.items()
            if not is_reported and (stamp := stamp_at(path)) and stamp.modified / 1e9 < newest
        ]
        self._unfinished |= dict.fromkeys(paths, True)
        return paths

    def has(self, path: str) -> bool:
        return path in self._seen

    def forget(self, path: str) -> None:
        """Makes the next scan report the file as changed, if it is there."""
        if path in self._seen:
            self._seen[path], self._active[path] = 0, None

    def _wants(self, name: str) -> bool:
        return bool(self._matches(name)) and not name.startswith((".", "~$"))

    def _list(self) -> tuple[set[str], set[str]]:
        """Lists the folders that may have changed. Returns the added paths and the removed ones."""
        if not self._root.is_dir():
            raise PluginError(f"the folder {self._root} does not exist")
        began = time.monotonic()
        everything = began >= self._relist_at
        self._unreadable_folders = {}
        folders = dict.fromkeys(self._folders(str(self._root), self._folder_pattern))
        added: set[str] = set()
        gone = {path for folder in self._listings.keys() - folders for path in self._listings.pop(folder)[1]}
        for folder in folders:
            known_time, known = self._listings.get(folder, (0, set()))
            try:
                modified = Path(folder).stat().st_mtime_ns
                if not everything and modified == known_time:
                    continue
                with os.scandir(folder) as entries:
                    paths = {entry.path for entry in entries if self._wants(entry.name)}
            except OSError as error:
                if folder == str(self._root):
                    raise
                self._note_unreadable(folder, error)
                self._listings[folder] = 0, known
                continue
            # A change within the same tick of the file system's clock would not show in the time.
            fresh = abs(time.time_ns() - modified) < 2.5e9 and len(known) < 5000
            added |= paths - known
            gone |= known - paths
            self._listings[folder] = 0 if fresh else modified, paths
        if everything:
            ended = time.monotonic()
            self._relist_at = ended + max(_RELIST_SECONDS, _RELIST_COST * (ended - began))
        return added, gone

    def _folders(self, folder: str, pattern: tuple[str, ...]) -> Iterator[str]:
        """Yields the matching folders. Unlike `glob`, it notes those that it cannot enter."""
        if not pattern:
            yield folder
            return
        part, rest = pattern[0], pattern[1:]
        if part == "**":
            yield from self._folders(folder, rest)
        try:
            if glob.has_magic(part):
                with os.scandir(folder) as entries:
                    inner = [
                        entry.path
                        for entry in entries
                        if fnmatch.fnmatchcase(entry.name, part)
                        and entry.is_dir(follow_symlinks=part != "**")
                    ]
            else:
                inner = [str(path) for path in [Path(folder, part)] if path.is_dir()]
        except OSError as error:
            self._note_unreadable(folder, error)
            return
        for path in inner:
            yield from self._folders(path, pattern if part == "**" else rest)

    def _note_unreadable(self, folder: str, error: OSError) -> None:
        if not isinstance(error, FileNotFoundError) and _SYSTEM_FOLDERS.isdisjoint(Path(folder).parts):
            self._unreadable_folders[folder] = error
