"""Commits all that a batch changed in one transaction."""

import contextlib
import sqlite3
import time
from pathlib import Path

from epagent.store.folder import Folder
from epagent.store.history import History
from epagent.store.keyvalue import State
from epagent.store.outbox import Outbox

_COMMITS_PER_CHECKPOINT = 512
_COMMITS_PER_UPKEEP = 4  # one step of the upkeep writes about as much as this many commits
# Long curves fill the log sooner. SQLite would then do a checkpoint in a commit, while a verdict waits.
_BYTES_PER_CHECKPOINT = 2_000_000
_PRUNING_SECONDS = 0.5


class Database:
    """The daemon's open database. Changes stay pending until a commit succeeds, so it can be tried again."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._commits_since_checkpoint = self._bytes_since_checkpoint = 0
        self.connection = folder.open()
        self.state = State(self.connection)
        self.outbox = Outbox(self.connection, self.state)
        self.history = History(self.connection)

    @property
    def changed(self) -> bool:
        return self.state.changed or self.history.changed or bool(self.outbox.pending)

    def commit(self) -> None:
        connection = self.connection
        try:
            connection.execute("BEGIN IMMEDIATE")
            self.state.write(connection)
            self.outbox.write(connection)
            self.history.write(connection)
            connection.execute("COMMIT")
        except sqlite3.Error:
            with contextlib.suppress(sqlite3.Error):
                connection.rollback()
            raise
        self._commits_since_checkpoint += 1
        self._bytes_since_checkpoint += self.state.pending_bytes + self.history.pending_bytes
        self.state.written()
        self.history.written()
        self.outbox.written()

    def tidy(self) -> None:
        """Does the history's upkeep, and now and then a checkpoint. Call it when no verdict is waiting."""
        with contextlib.suppress(sqlite3.OperationalError):  # the next commit will show a failing disk
            steps = self.history.upkeep.keep_up(self.connection)
            self._commits_since_checkpoint += _COMMITS_PER_UPKEEP * steps
        if (
            self._commits_since_checkpoint >= _COMMITS_PER_CHECKPOINT
            or self._bytes_since_checkpoint >= _BYTES_PER_CHECKPOINT
        ):
            self._commits_since_checkpoint = self._bytes_since_checkpoint = 0
            with contextlib.suppress(sqlite3.OperationalError):
                self.connection.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def catch_up(self, seconds: float) -> None:
        """Indexes and summarises what is committed, for at most this long. `tidy` does the rest later."""
        with contextlib.suppress(sqlite3.OperationalError):
            self.history.upkeep.catch_up(self.connection, seconds)

    def recover(self) -> None:
        """Reopens the database after a failed commit, as it may have been read-only or had a full log.

        If the history's limit was lowered, this prunes the history, and later commits use the freed pages.
        """
        upkeep, deadline = self.history.upkeep, time.monotonic() + _PRUNING_SECONDS
        if upkeep.is_far_too_large:
            self._folder.reserve.release()
        self.connection.close()
        self._reconnect()
        while True:
            used, self._commits_since_checkpoint = upkeep.retention.used, _COMMITS_PER_CHECKPOINT
            self.tidy()
            if not upkeep.is_far_too_large or upkeep.retention.used >= used or time.monotonic() > deadline:
                return

    def replace_with(self, path: Path, stripped_bytes: int | None = None) -> None:
        """Switches to another file, which has the same outbox. No change may be pending.

        `stripped_bytes` saves a slow count; see `Retention`.
        """
        self.connection.close()
        try:
            self._folder.replace_database(path)
        finally:
            self._reconnect()
        self.history.reload(self.connection, stripped_bytes)

    def _reconnect(self) -> None:
        self._folder.finish_restore()
        self.connection = self.state.connection = self._folder.connect_writer()

    def close(self) -> None:
        self.connection.close()
