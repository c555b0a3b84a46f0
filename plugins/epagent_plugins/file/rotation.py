"""Follows files that were renamed or rotated. It searches by inode and name, and confirms by content."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from epagent.plugin import as_text
from epagent_plugins.file.checksums import open_file
from epagent_plugins.file.positions import FilePositions, Position
from epagent_plugins.file.scanner import Stamp, is_unfinished, look_at

REPLACED = "the file was cut short or replaced; its end may be unread"

_LOOKALIKES = 50
_PACKED = r"\.(gz|bz2|xz|zst|zip)$"


class Rotations:
    """Searches for the files that moved since the last scan. `moved` gets their new names, oldest first."""

    def __init__(self, positions: FilePositions, changed: Mapping[str, Stamp], *, whole: bool) -> None:
        self._positions, self._changed, self._whole = positions, changed, whole
        self._by_inode = {stamp.inode: path for path, stamp in changed.items()}
        self._folders: dict[Path, list[tuple[str, int]]] = {}
        self._displaced: dict[str, Position] = {}
        self._old_names: dict[str, str] = {}  # from the new name to the old
        self.moved: list[str] = []

    def follow(self, gone: Iterable[str]) -> None:
        positions = self._positions
        earlier_names = {positions.by_inode.get(stamp.inode, path) for path, stamp in self._changed.items()}
        for path in sorted({*gone, *self._changed, *earlier_names}):
            if (position := positions.get(path)) and self._may_have_left(path, position):
                self._displaced[path] = position
        # Files with content to show for it claim their new names first.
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
        stamp = self._changed.get(path) or look_at(path)
        if stamp is None or stamp.inode != position.inode:
            return True
        if self._whole or stamp == (position.inode, position.offset, position.modified):
            return False
        return (position.is_blank and not position.rotated) or not self._holds(path, position)

    def _holds(self, path: str, position: Position) -> bool:
        with suppress(OSError), open_file(path) as file:
            # A new file can get the inode of a deleted one, and the same content too; not its time.
            if position.ended and file.stamp.modified != position.modified:
                return False
            return position.is_in(file)
        return False

    def _is_free(self, path: str) -> bool:
        if path in self._old_names:
            return False
        if (position := self._positions.get(path)) is None or not position.inode:
            return True
        return path in self._displaced and (
            path in self._old_names.values() or not self._holds(path, position)
        )

    def _beside(self, path: str) -> list[tuple[str, int]]:
        folder = Path(path).parent
        if folder not in self._folders:
            self._folders[folder] = []
            with suppress(OSError), os.scandir(folder) as entries:
                self._folders[folder] = [(entry.path, entry.inode()) for entry in entries]
        return self._folders[folder]

    def _renamed(self, path: str, position: Position) -> Iterator[str]:
        names = [self._by_inode[position.inode]] if position.inode in self._by_inode else []
        if not (names or position.ended or self._is_mass_change):
            names = [other for other, inode in self._beside(path) if inode == position.inode]
        for other in names:
            has_other_name = not Path(other).name.startswith(Path(path).name.partition(".")[0])
            if position.is_blank and position.rotated and has_other_name:
                continue  # its inode may have been given to another file
            if other != path and other not in self._old_names and self._holds(other, position):
                yield other

    @property
    def _is_mass_change(self) -> bool:
        return len(self._displaced) > 20 * _LOOKALIKES

    def _relatives(self, path: str, position: Position) -> list[tuple[str, Stamp]]:
        """Files with a like name, not older than the last reading, that nothing is known of. Oldest first."""
        if self._whole or position.rotated or position.ended or self._is_mass_change:
            return []
        stem = str(Path(path).with_suffix(""))
        found = [
            (other, stamp)
            for other, _ in self._beside(path)
            if other != path and other.startswith(stem) and not is_unfinished(other) and self._is_free(other)
            if (stamp := look_at(other)) and stamp.modified >= position.modified
        ]
        return sorted(found, key=lambda each: _age(path, *each))[:_LOOKALIKES]

    def _copied(self, path: str, position: Position) -> Iterator[str]:
        if not self._holds(path, position):
            yield from (other for other, _ in self._relatives(path, position) if self._holds(other, position))

    def _first_rotation(self, path: str, position: Position) -> Iterator[str]:
        """Finds a rotated file by its name and time, where too little was read to know its content."""
        for other, stamp in self._relatives(path, position):
            is_later = stamp.modified > position.modified and _is_rotation(path, other)
            is_finished = is_later and not (re.search(_PACKED, other) or _begins_with(path, other))
            if is_finished and self._holds(other, position):
                yield other

    def _rotated_since(self, path: str, position: Position) -> list[str]:
        """The files that had this name after the one that was being read, and have lost it again."""
        new_name = next((new for new, old in self._old_names.items() if old == path), None)
        if new_name is None and self._holds(path, position):
            return []
        stamp = look_at(new_name) if new_name else None
        since = _age(path, new_name, stamp) if new_name and stamp else (position.modified, 0)
        return [
            other
            for other, stamp in self._relatives(path, position)
            if _is_rotation(path, other) and _age(path, other, stamp) > since
            if not _begins_with(path, other)
        ]

    def _move(self, between: Mapping[str, list[str]]) -> None:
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
                stamp = look_at(path) or Stamp(0, 0, 0)
                successor = positions.begin(path, after=position)
                positions.put(path, successor._replace(inode=stamp.inode, modified=position.modified))

    def _clear(self, path: str) -> None:
        if position := self._positions.get(path):
            self._positions.end(path, position, "" if position.rotated or not position.offset else REPLACED)
            self._positions.put(path, None)


def _is_rotation(path: str, other: str) -> bool:
    """As `a.csv.1`, `a.csv-20300101.gz` and `a-2030-01-01.csv` are of `a.csv`."""
    stem, suffix = re.escape(Path(path).stem), re.escape(Path(path).suffix)
    names = rf"{stem}({suffix}[-._]\d[-._\d]*|\.\d+{suffix}|[-._]\d{{4}}-?\d\d-?\d\d[-._T\d]*{suffix})"
    return bool(re.fullmatch(names, re.sub(_PACKED, "", Path(other).name)))


def _age(path: str, other: str, stamp: Stamp) -> tuple[int, int]:
    """Within one tick of the clock, `a.csv.2` is older than `a.csv.1`."""
    number = re.match(r"\.(\d{1,3})(\.|$)", other.removeprefix(path))
    return stamp.modified, -int(number[1]) if number else 0


def _begins_with(path: str, copy: str) -> bool:
    """True of a copy whose original has not been truncated yet."""
    with suppress(OSError), Path(path).open("rb") as one, Path(copy).open("rb") as other:
        start = other.read(2**14)
        return one.read(len(start)) == start
    return False
