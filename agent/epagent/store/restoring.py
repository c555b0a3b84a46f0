"""Restores a backup by building a new database beside the present one, which then takes its place.

`stage` does the long work in the process of `epagent restore`, and only reads the present database. The
daemon then completes the `Draft` with what has happened since, and exchanges the files between two cycles.
Until that moment nothing has changed, so a failure or a kill only leaves a scratch folder to be removed.
"""

import errno
import os
import shutil
import sqlite3
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

from epagent.store import backup, schema
from epagent.store.disk_space import require_space, scratch_folder
from epagent.store.folder import Folder, InUse, StateError, connect, is_damage
from epagent.store.history import merging, oldest
from epagent.store.history.rows import one_transaction
from epagent.store.history.upkeep import Upkeep
from epagent.store.keyvalue import State

_COPY, _UNFINISHED, _READY = "backup.db", "unfinished.db", "ready.db"  # in the scratch folder
_PIECE_BYTES = 4_000_000  # each is synced, as a large backlog of writes would hold up the daemon's commits
# The draft catches up with the running daemon in rounds, until little is left for the daemon to add.
_SMALL_LAG_BYTES = 1_000_000
_MOST_ROUNDS = 10


class Staged(NamedTuple):
    """The outcome of `stage`."""

    warnings: list[str]
    is_adopted: bool  # the folder had no state, so the backup has become the state, and nothing is left to do


class Draft:
    """The new database of a restore, with the backup and the present database attached."""

    def __init__(self, folder: Folder, name: str = _READY) -> None:
        self.path = folder.restoring / name
        self._folder = folder
        self.connection = connection = connect(self.path, "rw")
        self.state = State(connection)
        self._reader = connect(folder.restoring / _COPY, "ro")
        self.backup = State(self._reader)
        for side, path, mode in (
            ("backup", folder.restoring / _COPY, "rw"),
            ("present", folder.database, "ro"),
        ):
            connection.execute(f"ATTACH ? AS {side}", (f"{path.absolute().as_uri()}?mode={mode}",))
        # No journal is needed, because a draft that fails is deleted.
        for setting in ("main.journal_mode = OFF", "backup.journal_mode = OFF", "backup.synchronous = OFF"):
            connection.execute(f"PRAGMA {setting}")
        connection.execute("PRAGMA main.secure_delete = FAST")

    @staticmethod
    def is_ready(folder: Folder) -> bool:
        return (folder.restoring / _READY).exists()

    def copy_records(self) -> None:
        """Makes the keyed records and the outbox equal to the present ones."""
        with one_transaction(self.connection):
            for statement in (
                "DELETE FROM main.state",
                "INSERT INTO main.state SELECT * FROM present.state",
                "DELETE FROM main.outbox WHERE number NOT IN (SELECT number FROM present.outbox)",
                "INSERT INTO main.outbox SELECT * FROM present.outbox "
                "WHERE number > (SELECT coalesce(max(number), 0) FROM main.outbox)",
            ):
                self.connection.execute(statement)

    def follow(self) -> int:
        """Adds what the daemon has stored meanwhile, and returns the size of its verdicts in bytes."""
        self.copy_records()
        return merging.add_latest(self.connection, partial(require_space, self._folder.path))

    def take_recipes(self, recipes: Collection[tuple[str, str]]) -> None:
        """Copies the backup's records and baselines for these recipes, given as (monitor, name)."""

        def is_taken(key: bytes | None) -> bool:
            monitor, _, rest = (key or b"").decode(errors="replace").partition("/")
            return (monitor, rest.partition("/")[2]) in recipes

        execute, taken = self.connection.execute, "is_taken(CAST(key AS BLOB))"
        self.connection.create_function("is_taken", 1, is_taken)
        with one_transaction(self.connection):
            for owner in (f"recipe/{monitor}/{name}" for monitor, name in recipes):
                execute("DELETE FROM main.state WHERE owner = ?", (owner,))
                execute("INSERT INTO main.state SELECT * FROM backup.state WHERE owner = ?", (owner,))
            # `stage` has filled in the likely ones, so that few of these large values are written now.
            execute(
                f"DELETE FROM main.baselines AS own WHERE CASE WHEN {taken} "
                "THEN key NOT IN (SELECT key FROM backup.baselines) "
                "ELSE value IS NOT (SELECT value FROM present.baselines WHERE key = own.key) END"
            )
            execute(
                f"INSERT INTO main.baselines SELECT * FROM present.baselines WHERE NOT {taken} "
                "AND key NOT IN (SELECT key FROM main.baselines)"
            )

    def highest_number(self, monitor: str) -> int:
        """Returns the highest number in the ids of the monitor's indexed verdicts."""
        of_a_kind = "SELECT max(number) FROM main.history_index WHERE kind = k.kind"
        query = f"SELECT max(({of_a_kind})) FROM main.history_kinds k WHERE monitor = ?"
        return self.connection.execute(query, (monitor,)).fetchall()[0][0] or 0

    def stripped_bytes(self) -> int:
        """Returns the size of the verdicts without curves, which `stage` counted to save the daemon time."""
        return int(self.connection.execute("SELECT stripped FROM backup.counted").fetchall()[0][0])

    def finish(self) -> None:
        """Writes what was put in `state`, and makes the file fit to be the daemon's database."""
        with one_transaction(self.connection):
            self.state.write(self.connection)
        self.connection.execute("PRAGMA main.journal_mode = WAL")  # later, a reader could be in the way

    def close(self) -> None:
        self._reader.close()
        self.connection.close()


@contextmanager
def stage(
    folder: Folder, path: Path, history_bytes: int, as_owner: AbstractContextManager[None] | None = None
) -> Iterator[Staged]:
    """Prepares the restore of a backup, and removes all of its drafts afterwards. Raises StateError.

    The backup is opened before `as_owner` is entered, as the service may not be able to read it where it is.
    """
    with ExitStack() as stack:
        files = {"": stack.enter_context(path.open("rb"))}
        if files[""].peek(20)[18:19] == b"\2":  # not from `backup`, but a state with a write-ahead log
            with suppress(FileNotFoundError):
                files["-wal"] = stack.enter_context(Path(f"{path}-wal").open("rb"))
        with as_owner or nullcontext():
            folder.path.mkdir(mode=0o750, parents=True, exist_ok=True)
            try:
                stack.enter_context(scratch_folder(folder.restoring))
                for suffix, file in files.items():
                    _copy(file, folder.restoring / f"{_COPY}{suffix}")
                staged = Staged(backup.prepare(folder.restoring / _COPY), _adopt_or_open(folder))
                if not staged.is_adopted:
                    staged.warnings.extend(_build(folder, history_bytes))
            except (OSError, sqlite3.Error) as error:
                raise StateError(explain(folder, error)) from None
        with suppress(OSError):  # this process then frees the old file's space, which can take a second
            stack.callback(os.close, os.open(folder.before_restore, os.O_PATH))
        yield staged
        if Path(f"{folder.before_restore}-wal").exists():  # a reader prevented the last checkpoint
            with suppress(sqlite3.Error), closing(connect(folder.before_restore, "rw")) as connection:
                connection.execute("PRAGMA wal_checkpoint(PASSIVE)")


def explain(folder: Folder, error: OSError | sqlite3.Error) -> str:
    """Says why a restore failed, and what to do. Damage to the present state is noted for the next start."""
    if isinstance(error, FileExistsError):
        return "another restore is running; wait until it has ended"
    if getattr(error, "errno", 0) == errno.ENOSPC or getattr(error, "sqlite_errorname", "") == "SQLITE_FULL":
        return (
            f"the disk of {folder.path} is too full; free some space, as a restore needs space for a copy of "
            "the backup and for the restored state"
        )
    if is_damage(error):
        folder.suspect_damage()
        return f"{folder.database} is damaged ({error}); restart the agent to repair it, and restore again"
    return f"{error.filename or folder.path}: {error.strerror}" if isinstance(error, OSError) else str(error)


def _copy(original: BinaryIO, target: Path) -> None:
    require_space(target.parent, os.fstat(original.fileno()).st_size)
    with target.open("wb") as copy:
        while piece := original.read(_PIECE_BYTES):
            require_space(target.parent, len(piece))
            copy.write(piece)
            copy.flush()
            os.fsync(copy.fileno())


def _adopt_or_open(folder: Folder) -> bool:
    """Makes the backup the state if there is none, and says whether it did.

    The state of a stopped daemon is repaired and upgraded, as at a start.
    """
    own = Folder(folder.path)
    try:
        own.lock()
        if own.adopt(folder.restoring / _COPY):
            return True
        own.open().close()
    except InUse:
        pass
    finally:
        own.unlock()
    return False


def _build(folder: Folder, history_bytes: int) -> list[str]:
    """Builds a draft that is ready for the daemon. Returns warnings."""
    path = folder.restoring / _UNFINISHED
    with closing(connect(path, "rwc")) as connection:
        connection.execute(f"PRAGMA page_size = {schema.PAGE_BYTES}")
        schema.migrate(connection)
    with closing(Draft(folder, _UNFINISHED)) as draft:
        connection = draft.connection
        for side in ("backup", "present"):
            query = f"SELECT rowid, length(value) FROM {side}.baselines"
            for row, size in connection.execute(query).fetchall():
                require_space(folder.path, size or 0)
                connection.execute(
                    f"INSERT OR IGNORE INTO main.baselines SELECT * FROM {side}.baselines WHERE rowid = ?",
                    (row,),
                )
        draft.copy_records()  # the trends need the monitors' designs
        merging.join(connection, partial(require_space, folder.path))
        first, upkeep = oldest(connection), Upkeep(connection)
        upkeep.limit_bytes = history_bytes
        for _ in range(_MOST_ROUNDS):
            while not upkeep.catch_up(connection, 0.2):
                require_space(folder.path, 0)
            if draft.follow() < _SMALL_LAG_BYTES:
                break
            upkeep.reload(connection, upkeep.retention.stripped_bytes)
        connection.execute(
            f"CREATE TABLE backup.counted AS SELECT {upkeep.retention.stripped_bytes} AS stripped"
        )
        is_whole = first in (None, oldest(connection))
    shutil.copymode(folder.database, path)  # this process may have another umask than the service
    path.replace(folder.restoring / _READY)
    return [] if is_whole else ["The oldest verdicts were left out, as they do not fit in agent.history_mb."]
