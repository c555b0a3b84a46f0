"""Finds out whether a database can be used as it is. Baselines and history rows are checked when read."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import msgspec

from epagent.store import outbox, records, schema
from epagent.store.seal import Damaged, unseal

# What reading a damaged file may raise. SQLite's message can itself hold bytes of it.
READ_ERRORS = (sqlite3.DatabaseError, UnicodeDecodeError, MemoryError)
_OF_THE_DISK = ("SQLITE_IOERR", "SQLITE_FULL", "SQLITE_BUSY", "SQLITE_CANTOPEN", "SQLITE_READONLY")
_LAYOUT = "SELECT type, name, tbl_name, sql FROM sqlite_master"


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
        records.check(owner, key, unseal(owner, key, stored) if version >= schema.SEALED_SINCE else stored)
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
