"""The size of the database's pages. A commit writes each page that it touches whole, so they are small."""

import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

PAGE_BYTES = 512
_FEW_PAGES = 1000


def resized_copy(database: Path) -> Path | None:
    """A synced copy with pages of the right size and few unused ones, to take the database's place.

    None if none is needed, or none can be made just now. The database works as it is.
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
    """As after the history's limit was lowered. SQLite uses free pages again, but never gives them back."""
    query = "SELECT * FROM pragma_page_count, pragma_freelist_count"
    pages, free = connection.execute(query).fetchone()
    return bool(free > max(pages // 10, _FEW_PAGES))


def _remove(draft: Path) -> None:
    for suffix in ("-journal", "-wal", "-shm", ""):
        Path(f"{draft}{suffix}").unlink(missing_ok=True)
