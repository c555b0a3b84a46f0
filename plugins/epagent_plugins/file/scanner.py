"""Notices which files may have changed, by looking. Network shares send no events."""

import fnmatch
import glob
import itertools
import os
import re
import stat
import time
from collections import deque
from pathlib import Path
from typing import NamedTuple

from epagent.plugin import PluginError

_RELIST_SECONDS = 10.0  # a share's folder times can be stale
_RELIST_COST = 200  # in a huge folder, wait this many times as long as a listing took
_QUIET_FILES_PER_SCAN = 100
_ACTIVE_FILES = 50


class Stamp(NamedTuple):
    inode: int
    size: int
    modified: int


def stamp_of(result: os.stat_result) -> Stamp:
    return Stamp(result.st_ino, result.st_size, result.st_mtime_ns)


class Scanner:
    """Each scan looks at new files, the most recently changed ones, and a share of the rest in turn."""

    def __init__(self, pattern: Path) -> None:
        if pattern.is_dir():
            pattern /= "*"
        elif pattern.exists():
            pattern = Path(glob.escape(str(pattern)))
        fixed = list(itertools.takewhile(lambda part: not glob.has_magic(part), pattern.parts[:-1]))
        # Brackets in the name of a folder that exists are part of that name.
        self._root = pattern.parent if pattern.parent.is_dir() else Path(*fixed)
        self._folder_pattern = str(pattern.parent.relative_to(self._root))
        self._matches = re.compile(fnmatch.translate(pattern.name), re.IGNORECASE).match
        self._listings: dict[str, tuple[int, set[str]]] = {}
        self._relist_at = 0.0
        self._seen: dict[str, int] = {}  # the hash of each file's stamp, which is all that 100,000 files need
        self._turns: deque[str] = deque()
        self._active: dict[str, None] = {}

    def scan(self) -> tuple[dict[str, Stamp], set[str]]:
        """The files that are new or have changed, and those that have gone."""
        added, gone = self._list()
        if not self._turns:
            self._turns.extend(self._seen)
        turn = [self._turns.popleft() for _ in range(min(len(self._turns), _QUIET_FILES_PER_SCAN))]
        changed = {}
        for path in {*added, *self._active, *turn} - gone:
            try:
                result = os.stat(path)  # noqa: PTH116 - a Path for each of 100,000 files is slow
            except FileNotFoundError:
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

    def has(self, path: str) -> bool:
        return path in self._seen

    def _wants(self, name: str) -> bool:
        return bool(self._matches(name)) and not name.startswith((".", "~$"))

    def _list(self) -> tuple[set[str], set[str]]:
        if not self._root.is_dir():
            raise PluginError(f"the folder {self._root} does not exist")
        began = time.monotonic()
        everything = began >= self._relist_at
        if self._folder_pattern == ".":
            folders = [str(self._root)]
        else:
            folders = [str(folder) for folder in self._root.glob(self._folder_pattern) if folder.is_dir()]
        added: set[str] = set()
        gone = {path for folder in self._listings.keys() - folders for path in self._listings.pop(folder)[1]}
        for folder in folders:
            modified = Path(folder).stat().st_mtime_ns
            known_time, known = self._listings.get(folder, (0, set()))
            if everything or modified != known_time:
                # A change within the same tick of the file system's clock would not show in the time.
                fresh = abs(time.time_ns() - modified) < 2.5e9 and len(known) < 5000
                with os.scandir(folder) as entries:
                    paths = {entry.path for entry in entries if self._wants(entry.name)}
                added |= paths - known
                gone |= known - paths
                known -= gone
                known |= paths
                self._listings[folder] = 0 if fresh else modified, known
        if everything:
            ended = time.monotonic()
            self._relist_at = ended + max(_RELIST_SECONDS, _RELIST_COST * (ended - began))
        return added, gone
