"""Creates and upgrades the database's tables. The format version is the number of migrations."""

import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from epagent.store.keyvalue import with_checksum
from epagent.store.legacy import FIRST_WITH_ANSWERS
from epagent.store.legacy_lessons import convert_lessons

APPLICATION_ID = 0x45504147  # "EPAG"

# Append only: a released migration never changes.
MIGRATIONS = (
    """
    CREATE TABLE state (
        owner TEXT NOT NULL, key TEXT NOT NULL, value BLOB NOT NULL, PRIMARY KEY (owner, key)
    ) WITHOUT ROWID;
    CREATE TABLE baselines (key TEXT PRIMARY KEY, value BLOB NOT NULL);
    CREATE TABLE outbox (
        number INTEGER PRIMARY KEY, id TEXT NOT NULL, monitor TEXT NOT NULL, outcome TEXT NOT NULL,
        payload BLOB NOT NULL
    );
    -- `position` counts the bytes of history so far, which makes a size limit a range of keys.
    CREATE TABLE history (
        position INTEGER PRIMARY KEY, monitor TEXT NOT NULL, id TEXT NOT NULL, cycle TEXT NOT NULL,
        result TEXT NOT NULL, verdict BLOB NOT NULL, curves BLOB
    );
    CREATE INDEX history_by_monitor ON history (monitor);
    CREATE TABLE actions (number INTEGER PRIMARY KEY, action BLOB NOT NULL);
    """,
    # Values get checksums. Lessons need no table, but the version keeps older releases from ignoring them.
    """
    UPDATE state SET value = seal(owner, key, value);
    UPDATE baselines SET value = seal('baselines', CAST(key AS BLOB), value) WHERE typeof(value) = 'blob';
    """,
    # The history's upkeep fills these, a step at a time.
    """
    DROP INDEX history_by_monitor;
    CREATE TABLE history_kinds (
        kind INTEGER PRIMARY KEY, monitor TEXT NOT NULL, result TEXT NOT NULL, recipe TEXT, fault TEXT,
        doubtful INTEGER NOT NULL
    );
    CREATE INDEX kinds_by_monitor ON history_kinds (monitor, result, recipe, fault, doubtful);
    CREATE TABLE history_index (
        position INTEGER PRIMARY KEY, kind INTEGER NOT NULL, stretch INTEGER NOT NULL, time REAL NOT NULL,
        number INTEGER NOT NULL, cycle TEXT NOT NULL
    );
    CREATE INDEX history_by_kind ON history_index (kind);
    CREATE INDEX history_by_time ON history_index (stretch, time);
    CREATE INDEX history_by_number ON history_index (kind, number);
    CREATE INDEX history_by_cycle ON history_index (kind, cycle);
    CREATE TABLE history_progress (
        one INTEGER PRIMARY KEY, summarised INTEGER NOT NULL, stripped INTEGER NOT NULL,
        inherited INTEGER NOT NULL
    );
    INSERT INTO history_progress SELECT 1, 0, 0, position FROM history ORDER BY position DESC LIMIT 1;
    CREATE TABLE trends (
        number INTEGER PRIMARY KEY, span TEXT NOT NULL, monitor TEXT NOT NULL, start INTEGER NOT NULL,
        recipe TEXT NOT NULL, summary BLOB NOT NULL, UNIQUE (span, monitor, start, recipe)
    );
    CREATE INDEX trends_by_age ON trends (span);
    CREATE TABLE marks (
        number INTEGER PRIMARY KEY, monitor TEXT NOT NULL, time TEXT NOT NULL, recipe TEXT NOT NULL,
        mark BLOB NOT NULL
    );
    CREATE INDEX marks_by_time ON marks (monitor, time);
    """,
    # `migrate` then makes answers of the stored lessons.
    """
    CREATE TABLE answers (
        monitor TEXT NOT NULL, recipe TEXT NOT NULL, verdict TEXT NOT NULL, cycle TEXT NOT NULL,
        result TEXT NOT NULL, kind TEXT NOT NULL, name TEXT, fails_limit INTEGER NOT NULL,
        teaches INTEGER NOT NULL, number INTEGER NOT NULL, lesson INTEGER, via TEXT NOT NULL,
        given_by TEXT NOT NULL, time TEXT NOT NULL, after_verdict TEXT NOT NULL, size INTEGER NOT NULL,
        replaced_by INTEGER, is_kept INTEGER NOT NULL, withdrawn_by INTEGER,
        UNIQUE (verdict, monitor, number)
    );
    CREATE INDEX answers_by_number ON answers (monitor, number);
    CREATE INDEX answers_that_teach ON answers (monitor, recipe) WHERE teaches;
    CREATE INDEX answers_by_name ON answers (name, monitor) WHERE name IS NOT NULL;
    """,
)
VERSION = len(MIGRATIONS)
REBUILT_TABLES = ("history_kinds", "history_index")  # from the history, whenever they are empty

PAGE_BYTES = 512
_FEW_PAGES = 1000


def version_of(connection: sqlite3.Connection) -> int:
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    return version


def migrate(connection: sqlite3.Connection, target: int = VERSION) -> None:
    connection.create_function("seal", 3, _row_with_checksum)
    for version in range(version_of(connection), target):
        stamp = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {version + 1};"
        with connection:
            connection.executescript(f"BEGIN IMMEDIATE; {MIGRATIONS[version]} {stamp}")
            if version + 1 == FIRST_WITH_ANSWERS:
                convert_lessons(connection)


def _row_with_checksum(owner: str, key: str | bytes | None, value: bytes) -> bytes:
    """Serves the SQL function `seal`. A damaged key may be something other than text."""
    return with_checksum(owner, key.decode(errors="replace") if isinstance(key, bytes) else key or "", value)


def resized_copy(database: Path) -> Path | None:
    """Returns a synced copy that has the right page size and few unused pages, to replace the database.

    Returns None if no copy is needed or none can be made now. The database also works as it is.
    """
    draft = database.with_name(f"{database.name}.resized")
    with suppress(sqlite3.Error, OSError):
        _remove(draft)
        with closing(sqlite3.connect(database, isolation_level=None)) as connection:
            (page_bytes,) = connection.execute("PRAGMA page_size").fetchone()
            if page_bytes == PAGE_BYTES and not _is_sparse(connection):
                return None
            connection.execute(f"PRAGMA page_size = {PAGE_BYTES}")
            connection.execute("VACUUM INTO ?", (str(draft),))
        with closing(sqlite3.connect(draft, isolation_level=None)) as connection:
            connection.execute("PRAGMA journal_mode = WAL")
            is_resized = connection.execute("PRAGMA page_size").fetchone() == (PAGE_BYTES,)
        # A log that is still there has another reader, and would not fit the copy.
        if is_resized and not Path(f"{database}-wal").exists():
            draft.chmod(database.stat().st_mode)
            with draft.open("rb") as file:
                os.fsync(file.fileno())
            return draft
    with suppress(OSError):
        _remove(draft)
    return None


def _is_sparse(connection: sqlite3.Connection) -> bool:
    """Whether many pages are unused, as after the history's limit was lowered. SQLite never shrinks."""
    query = "SELECT * FROM pragma_page_count, pragma_freelist_count"
    pages, free = connection.execute(query).fetchone()
    return bool(free > max(pages // 10, _FEW_PAGES))


def _remove(draft: Path) -> None:
    for suffix in ("-journal", "-wal", "-shm", ""):
        Path(f"{draft}{suffix}").unlink(missing_ok=True)
