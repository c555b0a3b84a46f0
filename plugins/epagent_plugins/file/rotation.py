"""Follows files that were renamed or rotated. It searches by inode and name, and confirms by content."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from epagent.plugin import as_text
from epagent_plugins.file.checksums import open_file
from epagent_plugins.file.positions import FilePositions, Position
from epagent_plugins.file.scanner import Stamp, is_unfinished, stamp_at

REPLACED = "the file was cut short or replaced; its end may be unread"

_MOST_CANDIDATES = 50
_PACKED = r"\.(gz|bz2|xz|zst|zip)$"


class Rotations:
    """Searches for the files that moved since the last scan. `moved` gets their new names, oldest first."""

    def __init__(self, positions: FilePositions, changed: Mapping[str, Stamp], *, whole: bool) -> None:
        self._positions, self._changed, self._whole = positions, changed, whole
        self._by_inode = {stamp.inode: path for path, stamp in changed.items()}
        self._folders: dict[Path, list[tuple[str, int]]] = {}
        self._displaced: dict[str, Position] = {}  # files that may have moved, by their old names
        self._old_names: dict[str, str] = {}  # from the new name to the old
        self.moved: list[str] = []

    def follow(self, gone: Iterable[str]) -> None:
        """Moves the position of each renamed or copied file to its new name."""
        positions = self._positions
        earlier_names = {positions.by_inode.get(stamp.inode, path) for path, stamp in self._changed.items()}
        for path in sorted({*gone, *self._changed, *earlier_names}):
            if (position := positions.get(path)) and self._may_have_left(path, position):
                self._displaced[path] = position
        # Files that can be recognised by their content get their new names first.
        for is_blank, search in (
            (False, self._renamed),
            (False, self._copied),
            (True, self._first_rotation),
            (True, self._renamed),
        ):
            found = set(self._old_names.values())
            for path, position in self._displaced.items():
                is_sought = position.is_blank == is_blank and path not in found
                if is_sought and (new_name := next(search(path, position), None)):
                    self._old_names[new_name] = path
        between = {path: self._rotated_since(path, position) for path, position in self._displaced.items()}
        self._move(between)

    def _may_have_left(self, path: str, position: Position) -> bool:
        stamp = self._changed.get(path) or stamp_at(path)
        if stamp is None or stamp.inode != position.inode:
            return True
        if self._whole or stamp == (position.inode, position.offset, position.modified):
            return False
        return (position.is_blank and not position.rotated) or not self._has_same_content(path, position)

    def _has_same_content(self, path: str, position: Position) -> bool:
        with suppress(OSError), open_file(path) as file:
            # A new file can get the inode of a deleted one, and the same content too; not its time.
            if position.ended and file.stamp.modified != position.modified:
                return False
            return position.is_in(file)
        return False

    def _is_unclaimed(self, path: str) -> bool:
        """Whether no other known file has this name."""
        if path in self._old_names:
            return False
        if (position := self._positions.get(path)) is None or not position.inode:
            return True
        return path in self._displaced and (
            path in self._old_names.values() or not self._has_same_content(path, position)
        )

    def _files_beside(self, path: str) -> list[tuple[str, int]]:
        folder = Path(path).parent
        if folder not in self._folders:
            self._folders[folder] = []
            with suppress(OSError), os.scandir(folder) as entries:
                self._folders[folder] = [(entry.path, entry.inode()) for entry in entries]
        return self._folders[folder]

    def _renamed(self, path: str, position: Position) -> Iterator[str]:
        """Yields the names that now have this file's inode and content."""
        names = [self._by_inode[position.inode]] if position.inode in self._by_inode else []
        if not (names or position.ended or self._is_mass_change):
            names = [other for other, inode in self._files_beside(path) if inode == position.inode]
        for other in names:
            has_other_name = not Path(other).name.startswith(Path(path).name.partition(".")[0])
            if position.is_blank and position.rotated and has_other_name:
                continue  # its inode may have been given to another file
            if other != path and other not in self._old_names and self._has_same_content(other, position):
                yield other

    @property
    def _is_mass_change(self) -> bool:
        """Whether so many files moved at once that searching for each would take too long."""
        return len(self._displaced) > 20 * _MOST_CANDIDATES

    def _candidates(self, path: str, position: Position) -> list[tuple[str, Stamp]]:
        """Returns unknown files with a similar name that are not older than the last read, oldest first."""
        if self._whole or position.rotated or position.ended or self._is_mass_change:
            return []
        stem = str(Path(path).with_suffix(""))
        found = [
            (other, stamp)
            for other, _ in self._files_beside(path)
            if other != path
            and other.startswith(stem)
            and not is_unfinished(other)
            and self._is_unclaimed(other)
            if (stamp := stamp_at(other)) and stamp.modified >= position.modified
        ]
        return sorted(found, key=lambda each: _rotation_order(path, *each))[:_MOST_CANDIDATES]

    def _copied(self, path: str, position: Position) -> Iterator[str]:
        """Yields the copies of a file that was truncated, as logrotate's copytruncate makes them."""
        if not self._has_same_content(path, position):
            yield from (
                other
                for other, _ in self._candidates(path, position)
                if self._has_same_content(other, position)
            )

    def _first_rotation(self, path: str, position: Position) -> Iterator[str]:
        """Finds a rotated file by its name and time, where too little was read to know its content."""
        for other, stamp in self._candidates(path, position):
            is_later = stamp.modified > position.modified and _is_rotation(path, other)
            is_finished = is_later and not (re.search(_PACKED, other) or _begins_with(path, other))
            if is_finished and self._has_same_content(other, position):
                yield other

    def _rotated_since(self, path: str, position: Position) -> list[str]:
        """Returns the files that had this name after the one that was being read, and were rotated too."""
        new_name = next((new for new, old in self._old_names.items() if old == path), None)
        if new_name is None and self._has_same_content(path, position):
            return []
        stamp = stamp_at(new_name) if new_name else None
        since = _rotation_order(path, new_name, stamp) if new_name and stamp else (position.modified, 0)
        return [
            other
            for other, stamp in self._candidates(path, position)
            if _is_rotation(path, other) and _rotation_order(path, other, stamp) > since
            if not _begins_with(path, other)
        ]

    def _move(self, between: Mapping[str, list[str]]) -> None:
        """Stores the new names, and starts streams for the files in `between` and for each successor."""
        positions, left = self._positions, set(self._old_names.values())
        for path in left:
            positions.put(path, None)
        for new_name, path in self._old_names.items():
            self._clear(new_name)
            positions.put(new_name, self._displaced[path])
        self.moved = sorted(
            self._old_names, key=lambda new_name: self._displaced[self._old_names[new_name]].stream
        )
        for path, position in self._displaced.items():
            for other in between[path]:
                if not re.search(_PACKED, other):
                    self._clear(other)
                    positions.begin(other, after=position)
                    self.moved.append(other)
                elif path in left:
                    positions.send(
                        path, position, lost=f"{as_text(other)} was packed before it could be read"
                    )
            if path in left and not (position.ended or position.rotated or positions.get(path)):
                stamp = stamp_at(path) or Stamp(0, 0, 0)
                successor = positions.begin(path, after=position)
                positions.put(path, successor._replace(inode=stamp.inode, modified=position.modified))

    def _clear(self, path: str) -> None:
        if position := self._positions.get(path):
            self._positions.end(path, position, "" if position.rotated or not position.offset else REPLACED)
            self._positions.put(path, None)


def _is_rotation(path: str, other: str) -> bool:
    """Whether `other` is named like a rotation, as a.csv.1 and a-2030-01-01.csv.gz are for a.csv."""
    stem, suffix = re.escape(Path(path).stem), re.escape(Path(path).suffix)
    names = rf"{stem}({suffix}[-._]\d[-._\d]*|\.\d+{suffix}|[-._]\d{{4}}-?\d\d-?\d\d[-._T\d]*{suffix})"
    return bool(re.fullmatch(names, re.sub(_PACKED, "", Path(other).name)))


def _rotation_order(path: str, other: str, stamp: Stamp) -> tuple[int, int]:
    """Sorts rotated files by age. Where the times are equal, a.csv.2 is older than a.csv.1."""
    number = re.match(r"\.(\d{1,3})(\.|$)", other.removeprefix(path))
    return stamp.modified, -int(number[1]) if number else 0


def _begins_with(path: str, copy: str) -> bool:
    """Whether the file begins like the copy, as it does until logrotate has truncated it."""
    with suppress(OSError), Path(path).open("rb") as one, Path(copy).open("rb") as other:
        start = other.read(2**14)
        return one.read(len(start)) == start
    return False
