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
_COMMITS_PER_UPKEEP = 4  # a step of it writes about as much
# Long curves fill the log sooner, and SQLite would then fold it in within a commit, while a verdict waits.
_BYTES_PER_CHECKPOINT = 2_000_000
_PRUNING_SECONDS = 0.5


class Database:
    """Changes stay pending until a commit succeeds, so a failed one can be tried again."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._untidy_commits = self._untidy_bytes = 0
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
        self._untidy_commits += 1
        self._untidy_bytes += self.state.pending_bytes + self.history.pending_bytes
        self.state.written()
        self.history.written()
        self.outbox.written()

    def tidy(self) -> None:
        """Keeps up the history, and folds in the log now and then. Call it when no alarm waits for it."""
        with contextlib.suppress(sqlite3.OperationalError):  # the next commit will show a failing disk
            self._untidy_commits += _COMMITS_PER_UPKEEP * self.history.upkeep.keep_up(self.connection)
        if self._untidy_commits >= _COMMITS_PER_CHECKPOINT or self._untidy_bytes >= _BYTES_PER_CHECKPOINT:
            self._untidy_commits = self._untidy_bytes = 0
            with contextlib.suppress(sqlite3.OperationalError):
                self.connection.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def catch_up(self, seconds: float) -> None:
        """Indexes and summarises all that is committed. What the time does not allow is left to `tidy`."""
        with contextlib.suppress(sqlite3.OperationalError):
            self.history.upkeep.catch_up(self.connection, seconds)

    def recover(self) -> None:
        """Before another try: a file that was opened read-only stays so, and a full log needs folding in.

        If the history's limit was lowered, this prunes it, and later commits use the pages that it frees.
        """
        upkeep, deadline = self.history.upkeep, time.monotonic() + _PRUNING_SECONDS
        if upkeep.is_far_too_large:
            self._folder.reserve.release()
        self.connection.close()
        self._reconnect()
        while True:
            used, self._untidy_commits = upkeep.room.used, _COMMITS_PER_CHECKPOINT
            self.tidy()
            if not upkeep.is_far_too_large or upkeep.room.used >= used or time.monotonic() > deadline:
                return

    def replace_with(self, path: Path, stripped_bytes: int | None = None) -> None:
        """Goes on in another file, which has the same outbox. Nothing may be pending.

        `stripped_bytes` spares a count, as in `Room`.
        """
        self.connection.close()
        try:
            self._folder.replace_database(path)
        finally:
            self._reconnect()
        self.history.look_again(self.connection, stripped_bytes)

    def _reconnect(self) -> None:
        self._folder.finish_restore()
        self.connection = self.state.connection = self._folder.connect_writer()

    def close(self) -> None:
        self.connection.close()
