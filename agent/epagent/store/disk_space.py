"""Manages disk space: a reserve for a full disk, and scratch folders for backups and restores."""

import errno
import fcntl
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_RESERVE_BYTES = 8_000_000  # enough for a checkpoint, and for the log of one step of pruning
_STEP_BYTES = 1_000_000
_BYTES_TO_OPEN = 128_000  # for the index of the write-ahead log

_LEFT_FREE = 32_000_000  # bytes for the daemon's own commits, but at most a tenth of the disk


class Reserve:
    """A file that only takes up space, and is deleted when pruning a full disk needs that space.

    The daemon also works without it, so errors with this file are ignored.
    """

    def __init__(self, database: Path) -> None:
        self._database, self._path = database, database.with_name("reserve")

    def top_up(self) -> None:
        """Grows the file while there is space to spare. A small database has less to prune, so gets less."""
        with suppress(OSError):
            disk = shutil.disk_usage(self._path.parent)
            wanted = min(_RESERVE_BYTES, self._database.stat().st_size, disk.total // 8)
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


@contextmanager
def scratch_folder(path: Path) -> Iterator[None]:
    """Makes the folder, and removes it afterwards. Raises FileExistsError if someone else is using it."""
    remove_if_abandoned(path)
    path.mkdir(mode=0o750)
    with in_use(path) as descriptor:
        try:
            yield
        finally:
            if not _is_shared(descriptor):  # if it is, the next clean-up removes it
                shutil.rmtree(path, ignore_errors=True)


@contextmanager
def in_use(path: Path) -> Iterator[int]:
    """Keeps the folder from being removed. The lock ends with the process, also in a kill."""
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        with suppress(OSError):  # some network drives have no locks; nothing there counts as abandoned
            fcntl.flock(descriptor, fcntl.LOCK_SH)
        yield descriptor
    finally:
        os.close(descriptor)


def remove_if_abandoned(path: Path) -> None:
    """Removes a scratch folder that no process is using, as when its process was killed."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        try:
            # A folder that has just been made is empty, and not locked yet.
            if any(path.iterdir()) or abs(time.time() - path.stat().st_mtime) > 2:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(path)
        finally:
            os.close(descriptor)


def _is_shared(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def require_space(folder: Path, size: int) -> None:
    """Raises OSError unless this many bytes fit and still leave space for the daemon's commits."""
    disk = shutil.disk_usage(folder)
    if disk.total and disk.free < size + min(_LEFT_FREE, disk.total // 10):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(folder))
