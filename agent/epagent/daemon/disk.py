"""Waits out a disk that is full, read-only or failing."""

import errno
import sqlite3
from collections.abc import Callable

from epagent.store.folder import Folder, StateError

_PASSING_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.EIO)


def persist(
    folder: Folder, action: Callable[[], object], recover: Callable[[], None], wait: Callable[[str], bool]
) -> bool:
    """Repeats the action until it works. `wait` is told each problem, and returns False to give up."""
    failed = False
    while True:
        try:
            if failed:
                recover()
            action()
            return True
        except sqlite3.OperationalError as error:
            # Where SQLite cannot make the index of its log, it only says "disk I/O error".
            problem = "database or disk is full" if folder.disk_trouble() == "full" else str(error)
        except OSError as error:
            if error.errno not in _PASSING_ERRORS:
                raise StateError(f"cannot use {error.filename or folder.path}: {error.strerror}") from None
            problem = str(error.strerror)
        failed = True
        if not wait(problem):
            return False
