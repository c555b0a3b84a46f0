"""Disk space that is set aside, because even pruning the history has to write before it frees anything."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

_MOST_BYTES = 8_000_000  # to fold in a write-ahead log, and to log a step of pruning
_STEP_BYTES = 1_000_000
_BYTES_TO_OPEN = 128_000  # for the index of the write-ahead log


class Reserve:
    """A file without content. The daemon works without it, so no trouble with it is an error."""

    def __init__(self, database: Path) -> None:
        self._database, self._path = database, database.with_name("reserve")

    def top_up(self) -> None:
        """Only while there is space to spare. A small database has little to prune, and gets less."""
        with suppress(OSError):
            disk = shutil.disk_usage(self._path.parent)
            wanted = min(_MOST_BYTES, self._database.stat().st_size, disk.total // 8)
            wanted -= wanted % _STEP_BYTES
            if self._size < wanted <= disk.free // 2:
                with self._path.open("ab") as file:
                    os.posix_fallocate(file.fileno(), 0, wanted)

    def release_enough_to_open(self) -> None:
        with suppress(OSError):
            os.truncate(self._path, max(0, self._size - _BYTES_TO_OPEN))

    def release(self) -> None:
        with suppress(OSError):
            self._path.unlink()

    @property
    def _size(self) -> int:
        return self._path.stat().st_size if self._path.exists() else 0
