"""The state folder: its lock, its identity, and opening the database in it safely."""

import fcntl
import os
import secrets
import sqlite3
import time
from contextlib import closing
from pathlib import Path

from epagent.store import pages, schema

_DAMAGE = ("SQLITE_CORRUPT", "SQLITE_NOTADB")


class StateError(Exception):
    """The state cannot be used, and waiting will not help."""


class InUse(StateError):
    pass


def is_damage(error: Exception) -> bool:
    return getattr(error, "sqlite_errorname", "").startswith(_DAMAGE)


def connect(path: Path, mode: str) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode={mode}"
    return sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.database = path / "state.db"
        self.socket = path / "control.sock"
        self.restoring = path / "restoring.db"
        # Outlives a crash between setting a damaged database aside and recording that in the new one.
        self._damage_note = path / "damaged"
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

    def unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def instance(self) -> str:
        """Names this gateway. It is kept outside the database, so that a restored copy is told apart."""
        path = self.path / "instance"
        if not path.exists() or not path.read_bytes().strip().isalnum():
            self._write(path, secrets.token_hex(4))
        return path.read_text().strip()

    def open(self) -> sqlite3.Connection:
        """Opens the database for writing, after setting it aside if it is damaged."""
        if self.database.exists():
            try:
                self.require_known_version(self.database)
                with closing(connect(self.database, "ro")) as reader:
                    intact = reader.execute("PRAGMA quick_check(1)").fetchone() == ("ok",)
                    intact &= schema.version_of(reader) > 0
            except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
                if isinstance(error, sqlite3.OperationalError) and error.sqlite_errorname != "SQLITE_ERROR":
                    raise
                intact = False
            if not intact:
                self._set_aside()
        if not self.database.exists():
            self._create()
        if resized := pages.resized_copy(self.database):
            self._install(resized, self.database)
        return self.connect_writer()

    def connect_writer(self) -> sqlite3.Connection:
        connection = connect(self.database, "rw")
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute("PRAGMA synchronous = FULL")  # an acknowledgement follows each commit
            connection.execute("PRAGMA cache_size = -512")  # kB; the kernel caches the file too
            connection.execute("PRAGMA journal_size_limit = 8388608")
            connection.execute("PRAGMA wal_autocheckpoint = 16000")  # a backstop for Database.tidy
            schema.migrate(connection)
        except BaseException:
            connection.close()
            raise
        return connection

    @staticmethod
    def require_known_version(database: Path) -> None:
        """Changes neither the database nor its write-ahead log, which may hold a later version."""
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

    def damaged_copy(self) -> str | None:
        """Where a damaged database was put, until `forget_damage`."""
        return self._damage_note.read_text() if self._damage_note.exists() else None

    def forget_damage(self) -> None:
        self._damage_note.unlink(missing_ok=True)

    def adopt(self, database: Path) -> bool:
        """Makes a checked copy the database, if there is none and no daemon runs."""
        try:
            self.lock()
            if adopting := not self.database.exists():
                Path(f"{self.database}-wal").unlink(missing_ok=True)
                self._install(database, self.database)
                self.forget_damage()
            return adopting
        except InUse:
            return False
        finally:
            self.unlock()

    def _set_aside(self) -> None:
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        names = (self.path / f"state.db.damaged-{stamp}{'+' * count}" for count in range(100))
        aside = next(name for name in names if not name.exists())
        self._write(self._damage_note, str(aside))
        for suffix in ("-wal", "-shm", ""):
            if Path(f"{self.database}{suffix}").exists():
                Path(f"{self.database}{suffix}").rename(f"{aside}{suffix}")

    def _create(self) -> None:
        """Moves a finished database into place, so that an empty file can only mean damage."""
        draft = self.path / "state.db.new"
        for leftover in (draft, Path(f"{draft}-journal"), Path(f"{self.database}-wal")):
            leftover.unlink(missing_ok=True)
        with closing(connect(draft, "rwc")) as connection:
            connection.execute(f"PRAGMA page_size = {pages.PAGE_BYTES}")
            schema.migrate(connection)
            connection.execute("PRAGMA journal_mode = WAL")
        self._install(draft, self.database)

    def _write(self, path: Path, text: str) -> None:
        draft = path.with_suffix(".new")
        with draft.open("w") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        self._install(draft, path)

    def _install(self, draft: Path, path: Path) -> None:
        draft.replace(path)
        if self._lock is not None:
            os.fsync(self._lock)
