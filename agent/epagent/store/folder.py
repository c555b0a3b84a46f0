"""Locks the state folder, and opens, repairs and replaces the database in it safely."""

import fcntl
import os
import secrets
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from pathlib import Path

import msgspec

from epagent.store import legacy, schema
from epagent.store.disk_space import Reserve, remove_if_abandoned
from epagent.store.recovery import READ_ERRORS, Losses, is_intact, reraise_if_disk_error, salvage

_DATABASE, _INSTANCE = "state.db", "instance"
_SWAP_LOCK_SECONDS = 2.0
_FULL_BELOW_BYTES = 100_000
_DAMAGE = ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_CONSTRAINT")  # a stale page causes the last


class StateError(Exception):
    """Raised when the state cannot be used, and waiting will not help."""


class InUse(StateError):
    """Raised when another process has locked the state folder."""


class Damage(msgspec.Struct):
    """Where a damaged database was moved to, and what could not be copied from it."""

    kept_as: str
    losses: Losses


def is_damage(error: Exception) -> bool:
    """Whether the error means that the database file is damaged."""
    return getattr(error, "sqlite_errorname", "").startswith(_DAMAGE)


def connect(path: Path, mode: str) -> sqlite3.Connection:
    """Opens a database in SQLite's mode `ro`, `rw` or `rwc`. A reader waits while a restore swaps files."""
    uri = f"{path.absolute().as_uri()}?mode={mode}"
    is_live_state = mode == "ro" and path.name == _DATABASE
    with _swap_lock(path.parent, fcntl.LOCK_SH) if is_live_state else nullcontext():
        connection = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
        try:
            if is_live_state:
                connection.execute("PRAGMA schema_version")  # opens the log's files too
        except BaseException:
            connection.close()
            raise
    return connection


@contextmanager
def _swap_lock(folder: Path, kind: int) -> Iterator[None]:
    """Keeps a reader from opening one database with another's log while a restore swaps the files.

    A reader that has already opened both goes on with the state from before.
    """
    try:
        file = (folder / _INSTANCE).open("rb")
    except OSError:  # no daemon has run here yet
        yield
        return
    with file:
        deadline = time.monotonic() + _SWAP_LOCK_SECONDS
        while True:
            with suppress(BlockingIOError):
                fcntl.flock(file, kind | fcntl.LOCK_NB)
                break
            if time.monotonic() > deadline:  # a process that was suspended must not hold up the others
                raise sqlite3.OperationalError("the database is locked by another process; try again")
            time.sleep(0.001)
        yield


def sync_folder(folder: Path) -> None:
    with suppress(OSError):  # some network drives cannot do this, and the file is complete anyway
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class Folder:
    """The state folder and its files. If a crash interrupts a change, the next start completes it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.database = path / _DATABASE
        self.socket = path / "control.sock"
        self.reserve = Reserve(self.database)
        self.restoring = path / "restoring"  # a scratch folder
        self.before_restore = path / "before-restore.db"
        self._restored = path / "state.db.restored"  # finished, and about to take the database's place
        # This file remembers the damage until it has been recorded in the new database.
        self._damage_note = path / "damaged"
        self._repair_request = path / "suspect"
        self._repaired = path / "state.db.mended"  # finished, and about to take the damaged one's place
        self._lock: int | None = None

    def lock(self) -> None:
        """Locks the folder itself, which needs no write and ends with the process."""
        if self._lock is not None:
            return
        self.path.mkdir(mode=0o750, parents=True, exist_ok=True)
        descriptor = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise InUse(f"another epagent is already using the state in {self.path}") from None
        self._lock = descriptor

    @property
    def is_locked(self) -> bool:
        """Whether this object holds the lock."""
        return self._lock is not None

    def is_in_use(self) -> bool:
        """Whether any process holds the lock. Trying the lock instead could fail a daemon's start."""
        with suppress(OSError):
            found, locks = self.path.stat(), Path("/proc/locks").read_text()
            place = f" {os.major(found.st_dev):02x}:{os.minor(found.st_dev):02x}:{found.st_ino} "
            return any("FLOCK" in line and place in line for line in locks.splitlines())
        return False

    def disk_trouble(self) -> str:
        """Returns `full` or `read-only` if the folder's disk is so, and otherwise an empty string."""
        with suppress(OSError):
            disk = os.statvfs(self.path)
            if disk.f_flag & os.ST_RDONLY:
                return "read-only"
            if disk.f_bavail * disk.f_frsize < _FULL_BELOW_BYTES or (disk.f_files and not disk.f_favail):
                return "full"
        return ""

    def unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def instance(self) -> str:
        """Returns this gateway's random id. It is not in the database, so a restored copy gets its own."""
        path = self.path / _INSTANCE
        if not path.exists() or not path.read_bytes().strip().isalnum():
            self._write(path, secrets.token_hex(4))
        return path.read_text().strip()

    def open(self) -> sqlite3.Connection:
        """Opens the database for writing. A damaged one is set aside, and what is intact carried over."""
        remove_if_abandoned(self.restoring)
        for name in legacy.LEFTOVER_FILES:
            (self.path / name).unlink(missing_ok=True)
        self.finish_restore()
        if self.database.exists() and not self._repaired.exists() and not self._is_usable():
            self._repair()
        if self._repaired.exists():
            damage = self.damage()
            self._swap(
                self._repaired, self.path / (Path(damage.kept_as).name if damage else "state.db.damaged")
            )
        if not self.database.exists():
            self._create()
        self._repair_request.unlink(missing_ok=True)
        if resized := schema.resized_copy(self.database):
            self._install(resized, self.database)
        return self.connect_writer()

    def connect_writer(self) -> sqlite3.Connection:
        connection = connect(self.database, "rw")
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute("PRAGMA synchronous = FULL")  # an acknowledgement follows each commit
            connection.execute("PRAGMA secure_delete = FAST")  # or some builds write zeros over pruned rows
            connection.execute("PRAGMA cache_size = -512")  # kB; the kernel caches the file too
            connection.execute("PRAGMA journal_size_limit = 6000000")
            connection.execute("PRAGMA wal_autocheckpoint = 16000")  # in case Database.tidy does not run
            schema.migrate(connection)
        except BaseException:
            connection.close()
            raise
        return connection

    @staticmethod
    def require_known_version(database: Path) -> None:
        """Raises StateError if a newer release wrote the database or its log. It changes neither."""
        with database.open("rb") as file:
            header = file.read(100)
        version = int.from_bytes(header[60:64]) if header[68:72] == schema.APPLICATION_ID.to_bytes(4) else 0
        log = Path(f"{database}-wal")
        if version <= schema.VERSION and log.exists() and log.stat().st_size:
            with closing(connect(database, "ro")) as reader:
                version = schema.version_of(reader)
        if version > schema.VERSION:
            raise StateError(
                f"{database} has format version {version}, from a newer epagent; this one knows up to "
                f"{schema.VERSION}. It was left untouched. Upgrade epagent, or use another state_dir."
            )

    def suspect_damage(self) -> None:
        """Makes the next `open` rebuild the database, even if its checks find nothing."""
        with suppress(OSError):
            self._write(self._repair_request, "")

    def damage(self) -> Damage | None:
        """Returns what became of a damaged database, until `forget_damage` is called."""
        if not self._damage_note.exists():
            return None
        note = self._damage_note.read_bytes()
        try:
            return msgspec.json.decode(note, type=Damage)
        except (msgspec.DecodeError, UnicodeDecodeError):  # it may hold the path alone
            return Damage(note.decode(errors="replace"), Losses(unknown_records=True))

    def forget_damage(self) -> None:
        self._damage_note.unlink(missing_ok=True)

    def adopt(self, database: Path) -> bool:
        """Makes a checked copy the database if there is none, and says whether it did. Needs the lock."""
        self.finish_restore()
        if adopting := not self.database.exists():
            Path(f"{self.database}-wal").unlink(missing_ok=True)
            self._repaired.unlink(missing_ok=True)
            self._install(database, self.database)
            self.forget_damage()
        return adopting

    def replace_database(self, database: Path) -> None:
        """Installs another database, and keeps this one as `before_restore`. Close its writer first."""
        with _swap_lock(self.path, fcntl.LOCK_EX):
            for suffix in ("-wal", "-shm"):
                Path(f"{self.before_restore}{suffix}").unlink(missing_ok=True)
            self._install(database, self._restored)  # from here on, a crash is followed by the new state
            self.finish_restore()

    def finish_restore(self) -> None:
        if self._restored.exists():
            self._swap(self._restored, self.before_restore)

    def _is_usable(self) -> bool:
        try:
            self.require_known_version(self.database)
        except READ_ERRORS as error:
            reraise_if_disk_error(error)
            return False
        return not self._repair_request.exists() and is_intact(self.database)

    def _repair(self) -> None:
        draft = self.path / "state.db.new"
        losses = salvage(self.database, draft)
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        names = (self.path / f"state.db.damaged-{stamp}{'+' * count}" for count in range(100))
        aside = next(name for name in names if not name.exists())
        self._write(self._damage_note, msgspec.json.encode(Damage(str(aside), losses)).decode())
        self._install(draft, self._repaired)

    def _swap(self, successor: Path, aside: Path) -> None:
        """Moves the database aside and its successor into place. It can be repeated after a crash."""
        for suffix in ("-wal", "-shm", ""):
            if Path(f"{self.database}{suffix}").exists():
                self._install(Path(f"{self.database}{suffix}"), Path(f"{aside}{suffix}"))
        self._install(successor, self.database)

    def _create(self) -> None:
        """Moves a finished database into place, so that an empty file can only mean damage."""
        draft = self.path / "state.db.new"
        for leftover in (draft, Path(f"{draft}-journal"), Path(f"{self.database}-wal")):
            leftover.unlink(missing_ok=True)
        with closing(connect(draft, "rwc")) as connection:
            connection.execute(f"PRAGMA page_size = {schema.PAGE_BYTES}")
            schema.migrate(connection)
            connection.execute("PRAGMA journal_mode = WAL")
        self._install(draft, self.database)

    def _write(self, path: Path, text: str) -> None:
        """Writes a small file, which appears complete or not at all."""
        draft = path.with_suffix(".new")
        with draft.open("w") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        self._install(draft, path)

    def _install(self, draft: Path, path: Path) -> None:
        """Renames a file, and syncs the folder so that the new name survives a power cut."""
        draft.replace(path)
        if self._lock is not None:
            os.fsync(self._lock)
