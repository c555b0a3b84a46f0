"""Takes a backup while the daemon runs, and checks one before it is restored."""

import errno
import os
import secrets
import sqlite3
from contextlib import closing
from pathlib import Path

from epagent.store import schema
from epagent.store.disk_space import remove_if_abandoned, require_space, scratch_folder
from epagent.store.folder import Folder, StateError, connect, sync_folder
from epagent.store.history.upkeep import Upkeep
from epagent.store.recovery import READ_ERRORS, is_intact, reraise_if_disk_error, salvage

_DRAFTS = ".epagent-backup-"
_WRITE_ERRORS = {
    "SQLITE_FULL": errno.ENOSPC,
    "SQLITE_IOERR_WRITE": errno.EIO,
    "SQLITE_IOERR_FSYNC": errno.EIO,
    "SQLITE_CANTOPEN": errno.EIO,
}


def copy(connection: sqlite3.Connection, target: Path) -> None:
    """Writes a consistent copy of the database, as a single file that appears whole or not at all.

    Raises OSError, which names the target, if that cannot be written, and sqlite3.Error if the database
    cannot be read.
    """
    for leftover in target.parent.glob(f"{_DRAFTS}*"):
        remove_if_abandoned(leftover)
    draft = target.parent / f"{_DRAFTS}{secrets.token_hex(4)}" / "draft.db"
    (size,) = connection.execute(
        "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
    ).fetchone()
    try:
        require_space(target.parent, size)
        with scratch_folder(draft.parent):
            with closing(connect(draft, "rwc")) as destination:
                connection.backup(destination)
                destination.execute("PRAGMA journal_mode = DELETE")
            draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from None
    except sqlite3.Error as error:
        if code := _WRITE_ERRORS.get(getattr(error, "sqlite_errorname", "")):
            raise OSError(code, os.strerror(code), str(target)) from None
        raise
    sync_folder(target.parent)


def prepare(path: Path) -> list[str]:
    """Checks a copy of a backup, and brings it to the present format. Returns warnings."""
    try:
        Folder.require_known_version(path)
        with closing(connect(path, "rw")) as connection:  # closing it folds in a write-ahead log
            if connection.execute("PRAGMA application_id").fetchone() != (schema.APPLICATION_ID,):
                raise StateError("it is not a backup from epagent")
            connection.execute("PRAGMA journal_mode = DELETE")
        warnings = [] if is_intact(path) else _repair(path)
        with closing(connect(path, "rw")) as connection:
            schema.migrate(connection)
            Upkeep(connection).catch_up(connection)
    except READ_ERRORS as error:
        reraise_if_disk_error(error)
        raise StateError(f"it is damaged, or not a backup from epagent ({error})") from None
    return warnings


def _repair(path: Path) -> list[str]:
    draft = path.with_suffix(".new")
    losses = salvage(path, draft)
    if losses.unknown_records or losses.owners or "baselines" in losses.tables:
        raise StateError("it is damaged; use an earlier backup, import a baseline, or relearn")
    draft.replace(path)
    return [f"The backup is damaged, and some of its {table} may be missing." for table in losses.tables]
