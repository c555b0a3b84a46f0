"""Checks whether a database is intact, and copies what is readable from a damaged one into a new one."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import msgspec

from epagent.store import legacy, outbox, records, schema
from epagent.store.keyvalue import Damaged, without_checksum

# Reading a damaged file may raise these. SQLite's message can hold bytes of the file that are not UTF-8.
READ_ERRORS = (sqlite3.DatabaseError, UnicodeDecodeError, MemoryError)
_DISK_ERRORS = ("SQLITE_IOERR", "SQLITE_FULL", "SQLITE_BUSY", "SQLITE_CANTOPEN", "SQLITE_READONLY")
_LAYOUT = "SELECT type, name, tbl_name, sql FROM sqlite_master"

Row = tuple[Any, ...]

_HISTORY_BYTES = 200_000_000  # of the latest verdicts; copying more would delay the start for too long
_HIGHEST_ROWID = 2**53
_UNREPORTED = ("state", "history_progress", *schema.REBUILT_TABLES)  # left out of Losses.tables


@contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as connection:
        connection.text_factory = lambda text: text.decode(errors="replace")
        yield connection


def reraise_if_disk_error(error: Exception) -> None:
    """Raises an error of the disk again, as it may pass and does not mean that the file is damaged."""
    if getattr(error, "sqlite_errorname", "").startswith(_DISK_ERRORS):
        raise error


def is_intact(path: Path) -> bool:
    try:
        with _reading(path) as connection:
            return _is_intact(connection)
    except READ_ERRORS as error:
        reraise_if_disk_error(error)
        return False


def _is_well_formed(connection: sqlite3.Connection, table: str) -> bool:
    """Whether the table's pages are linked correctly, and its indexes agree with it."""
    try:
        return bool(connection.execute(f"PRAGMA integrity_check({table})").fetchone() == ("ok",))
    except READ_ERRORS as error:
        reraise_if_disk_error(error)
        return False


def _is_intact_record(version: int, owner: object, key: object, stored: object) -> bool:
    if not (isinstance(owner, str) and isinstance(key, str) and isinstance(stored, bytes)):
        return False
    try:
        has_checksum = version >= legacy.FIRST_WITH_CHECKSUMS
        records.check(owner, key, without_checksum(owner, key, stored) if has_checksum else stored)
    except (Damaged, msgspec.DecodeError, ValueError):
        return False
    return True


def _tables(connection: sqlite3.Connection) -> list[str]:
    return [name for kind, name, _, _ in connection.execute(_LAYOUT) if kind == "table"]


def _is_intact(connection: sqlite3.Connection) -> bool:
    version = schema.version_of(connection)
    if version < 1 or connection.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
        return False
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as empty:
        schema.migrate(empty, version)
        if not set(empty.execute(_LAYOUT)) <= set(connection.execute(_LAYOUT)):
            return False
    if not all(_is_intact_record(version, *row) for row in connection.execute("SELECT * FROM state")):
        return False
    return all(map(outbox.is_intact_event, connection.execute("SELECT * FROM outbox")))


class Losses(msgspec.Struct):
    """What could not be copied from a damaged database."""

    unknown_records: bool = False  # keyed records may be missing, and it is not known whose
    owners: set[str] = set()  # of the keyed records that were found damaged
    tables: list[str] = []  # the other tables that may lack rows


def salvage(damaged: Path, draft: Path) -> Losses:
    """Copies what is readable into `draft`, which gets the same format version and new indexes."""
    for leftover in (draft, Path(f"{draft}-journal")):
        leftover.unlink(missing_ok=True)
    losses = Losses()
    with closing(sqlite3.connect(draft, isolation_level=None)) as target, _reading(damaged) as source:
        version = _version_of(source)
        schema.migrate(target, version or schema.VERSION)
        if not version:
            return Losses(unknown_records=True, tables=[t for t in _tables(target) if t not in _UNREPORTED])
        target.execute("BEGIN")
        for table in _tables(target):
            if table == "state":
                _copy_records(source, target, version, losses)
            elif table in schema.REBUILT_TABLES:
                continue
            elif not _copy_rows(source, target, table) and table not in _UNREPORTED:
                losses.tables.append(table)
        target.execute("COMMIT")
    return losses


def _version_of(source: sqlite3.Connection) -> int:
    """Returns the format version, or 0 if nothing can be read."""
    try:
        source.execute("PRAGMA writable_schema = ON")  # reads on although the file is cut short
        source.execute("PRAGMA cell_size_check = ON")
        version = schema.version_of(source)
    except READ_ERRORS as error:
        reraise_if_disk_error(error)
        return 0
    return version if 0 < version <= schema.VERSION else 0


def _copy_records(
    source: sqlite3.Connection, target: sqlite3.Connection, version: int, losses: Losses
) -> None:
    """Copies the keyed records, reading from both ends of the table up to the damage."""
    losses.unknown_records = not _is_well_formed(source, "state")
    for order in ("owner, key", "owner DESC, key DESC"):
        for row in _until_damage(source, f"SELECT owner, key, value FROM state ORDER BY {order}"):
            if row is None:
                losses.unknown_records = True
            elif _is_intact_record(version, *row):
                target.execute("INSERT OR IGNORE INTO state VALUES (?, ?, ?)", row)
            else:
                losses.owners.add(str(row[0]))


def _copy_rows(source: sqlite3.Connection, target: sqlite3.Connection, table: str) -> bool:
    """Copies a table, and returns whether it is complete. After damage it skips ahead in growing steps."""
    columns = [column[1] for column in target.execute(f"PRAGMA table_info({table})")]
    insert = f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * len(columns))})"
    select = f"SELECT rowid, {', '.join(columns)} FROM {table} NOT INDEXED"
    after = skipped = 0
    if table == "history" and (last := next(_until_damage(source, "SELECT max(rowid) FROM history"), None)):
        after = max(0, (last[0] or 0) - _HISTORY_BYTES) if (last[0] or 0) < _HIGHEST_ROWID else 0
    is_complete = not after
    while after + skipped < _HIGHEST_ROWID:
        for row in _until_damage(source, f"{select} WHERE rowid > {after + skipped} ORDER BY rowid"):
            if row is None:
                is_complete, skipped = False, skipped + 1 + skipped // 8
                break
            is_good = 0 < row[0] < _HIGHEST_ROWID and (table != "outbox" or outbox.is_intact_event(row[1:]))
            is_complete &= is_good and target.execute(insert, row[1:]).rowcount == 1
            if is_good and row[0] > after + skipped:
                after, skipped = row[0], 0
        else:
            break
    return is_complete


def _until_damage(source: sqlite3.Connection, query: str) -> Iterator[Row | None]:
    """Yields the query's rows, and then None if it met damage."""
    count = 0
    try:
        for row in source.execute(query):
            count += 1
            yield row
        return
    except READ_ERRORS as error:
        reraise_if_disk_error(error)
    try:  # the sqlite3 module withholds the last good row, as it reads one ahead
        yield from source.execute(f"{query} LIMIT 1 OFFSET {count}").fetchall()
    except READ_ERRORS as error:
        reraise_if_disk_error(error)
    yield None
