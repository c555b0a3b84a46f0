"""Finds out whether a database is intact, and copies all that can be read of a damaged one into a new one."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import msgspec

from epagent.store import legacy, outbox, records, schema
from epagent.store.keyvalue import Damaged, unseal

# What reading a damaged file may raise. SQLite's message can itself hold bytes of it.
READ_ERRORS = (sqlite3.DatabaseError, UnicodeDecodeError, MemoryError)
_OF_THE_DISK = ("SQLITE_IOERR", "SQLITE_FULL", "SQLITE_BUSY", "SQLITE_CANTOPEN", "SQLITE_READONLY")
_LAYOUT = "SELECT type, name, tbl_name, sql FROM sqlite_master"

Row = tuple[Any, ...]

_HISTORY_BYTES = 200_000_000  # the latest; more would keep the machine unwatched for too long
_HIGHEST_ROWID = 2**53
_UNNAMED = ("state", "history_progress", *schema.REBUILT_TABLES)  # among the tables that may lack rows


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as connection:
        connection.text_factory = lambda text: text.decode(errors="replace")
        yield connection


def reraise_if_of_the_disk(error: Exception) -> None:
    """That may pass, and says nothing of the file."""
    if getattr(error, "sqlite_errorname", "").startswith(_OF_THE_DISK):
        raise error


def is_intact(path: Path) -> bool:
    try:
        with reading(path) as connection:
            return _is_intact(connection)
    except READ_ERRORS as error:
        reraise_if_of_the_disk(error)
        return False


def is_well_formed(connection: sqlite3.Connection, table: str) -> bool:
    """Whether its pages link up, and its indexes agree with it."""
    try:
        return bool(connection.execute(f"PRAGMA integrity_check({table})").fetchone() == ("ok",))
    except READ_ERRORS as error:
        reraise_if_of_the_disk(error)
        return False


def is_sound_record(version: int, owner: object, key: object, stored: object) -> bool:
    if not (isinstance(owner, str) and isinstance(key, str) and isinstance(stored, bytes)):
        return False
    try:
        has_checksum = version >= legacy.FIRST_WITH_CHECKSUMS
        records.check(owner, key, unseal(owner, key, stored) if has_checksum else stored)
    except (Damaged, msgspec.DecodeError, ValueError):
        return False
    return True


def tables(connection: sqlite3.Connection) -> list[str]:
    return [name for kind, name, _, _ in connection.execute(_LAYOUT) if kind == "table"]


def _is_intact(connection: sqlite3.Connection) -> bool:
    version = schema.version_of(connection)
    if version < 1 or connection.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
        return False
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as model:
        schema.migrate(model, version)
        if not set(model.execute(_LAYOUT)) <= set(connection.execute(_LAYOUT)):
            return False
    return all(is_sound_record(version, *row) for row in connection.execute("SELECT * FROM state")) and all(
        map(outbox.is_sound, connection.execute("SELECT * FROM outbox"))
    )


class Losses(msgspec.Struct):
    unknown_records: bool = False  # keyed records may be missing, and it is not known whose
    owners: set[str] = set()  # of the keyed records that were found damaged
    tables: list[str] = []  # the other tables that may lack rows


def salvage(damaged: Path, draft: Path) -> Losses:
    """The copy has the same format version, and new indexes."""
    for leftover in (draft, Path(f"{draft}-journal")):
        leftover.unlink(missing_ok=True)
    losses = Losses()
    with closing(sqlite3.connect(draft, isolation_level=None)) as target, reading(damaged) as source:
        version = _version_of(source)
        schema.migrate(target, version or schema.VERSION)
        if not version:
            return Losses(unknown_records=True, tables=[t for t in tables(target) if t not in _UNNAMED])
        target.execute("BEGIN")
        for table in tables(target):
            if table == "state":
                _copy_records(source, target, version, losses)
            elif table in schema.REBUILT_TABLES:
                continue
            elif not _copy_rows(source, target, table) and table not in _UNNAMED:
                losses.tables.append(table)
        target.execute("COMMIT")
    return losses


def _version_of(source: sqlite3.Connection) -> int:
    """0 if nothing can be read."""
    try:
        source.execute("PRAGMA writable_schema = ON")  # reads on although the file is cut short
        source.execute("PRAGMA cell_size_check = ON")
        version = schema.version_of(source)
    except READ_ERRORS as error:
        reraise_if_of_the_disk(error)
        return 0
    return version if 0 < version <= schema.VERSION else 0


def _copy_records(
    source: sqlite3.Connection, target: sqlite3.Connection, version: int, losses: Losses
) -> None:
    """Reads from both ends, each as far as the damage."""
    losses.unknown_records = not is_well_formed(source, "state")
    for order in ("owner, key", "owner DESC, key DESC"):
        for row in _until_damage(source, f"SELECT owner, key, value FROM state ORDER BY {order}"):
            if row is None:
                losses.unknown_records = True
            elif is_sound_record(version, *row):
                target.execute("INSERT OR IGNORE INTO state VALUES (?, ?, ?)", row)
            else:
                losses.owners.add(str(row[0]))


def _copy_rows(source: sqlite3.Connection, target: sqlite3.Connection, table: str) -> bool:
    """False if some may be missing. After damage it tries again further on, in growing steps."""
    columns = [column[1] for column in target.execute(f"PRAGMA table_info({table})")]
    insert = f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * len(columns))})"
    select = f"SELECT rowid, {', '.join(columns)} FROM {table} NOT INDEXED"
    after = skipped = 0
    if table == "history" and (last := next(_until_damage(source, "SELECT max(rowid) FROM history"), None)):
        after = max(0, (last[0] or 0) - _HISTORY_BYTES) if (last[0] or 0) < _HIGHEST_ROWID else 0
    whole = not after
    while after + skipped < _HIGHEST_ROWID:
        for row in _until_damage(source, f"{select} WHERE rowid > {after + skipped} ORDER BY rowid"):
            if row is None:
                whole, skipped = False, skipped + 1 + skipped // 8
                break
            is_sound = 0 < row[0] < _HIGHEST_ROWID and (table != "outbox" or outbox.is_sound(row[1:]))
            whole &= is_sound and target.execute(insert, row[1:]).rowcount == 1
            if is_sound and row[0] > after + skipped:
                after, skipped = row[0], 0
        else:
            break
    return whole


def _until_damage(source: sqlite3.Connection, query: str) -> Iterator[Row | None]:
    """Ends with None if it met damage."""
    count = 0
    try:
        for row in source.execute(query):
            count += 1
            yield row
        return
    except READ_ERRORS as error:
        reraise_if_of_the_disk(error)
    try:  # the sqlite3 module withholds the last good row, as it reads one ahead
        yield from source.execute(f"{query} LIMIT 1 OFFSET {count}").fetchall()
    except READ_ERRORS as error:
        reraise_if_of_the_disk(error)
    yield None
