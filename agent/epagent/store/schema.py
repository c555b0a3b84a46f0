"""The database's tables. Its format version is the number of migrations that it has had."""

import sqlite3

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
    # No table changes, but a reader of format 1 would judge without the lessons, and say nothing.
    "",
)
VERSION = len(MIGRATIONS)


def version_of(connection: sqlite3.Connection) -> int:
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    return version


def migrate(connection: sqlite3.Connection) -> None:
    for version in range(version_of(connection), VERSION):
        stamp = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {version + 1};"
        connection.executescript(f"BEGIN IMMEDIATE; {MIGRATIONS[version]} {stamp} COMMIT;")
