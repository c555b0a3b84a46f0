"""Copies of the database, taken and put back while the daemon runs."""

import sqlite3
from contextlib import closing
from pathlib import Path

from epagent.store import records, schema
from epagent.store.folder import Folder, StateError, connect, sync_folder
from epagent.store.history.merging import merge_summaries
from epagent.store.history.upkeep import Upkeep
from epagent.store.inspection import READ_ERRORS, is_intact
from epagent.store.salvage import salvage

# Source positions, open cycles and the outbox stay as they are: going back on them would repeat cycles.
_LEARNED = " OR ".join(f"owner GLOB '{pattern}'" for pattern in records.LEARNED_OWNERS)
_MERGE = f"""
    DELETE FROM main.state WHERE {_LEARNED};
    INSERT INTO main.state SELECT * FROM backup.state WHERE {_LEARNED};
    DELETE FROM main.baselines;
    INSERT INTO main.baselines SELECT * FROM backup.baselines;

    CREATE TEMP TABLE later AS SELECT action FROM main.actions
        WHERE action NOT IN (SELECT action FROM backup.actions) ORDER BY number;
    DELETE FROM main.actions;
    INSERT INTO main.actions SELECT * FROM backup.actions;
    INSERT INTO main.actions (action) SELECT action FROM later;
    DROP TABLE later;

    DELETE FROM main.history WHERE id IN (SELECT id FROM backup.history);
    CREATE TEMP TABLE shift AS SELECT
        (SELECT coalesce(max(position), 0) FROM backup.history) + 1
        - (SELECT min(position) FROM main.history) AS places;
    UPDATE main.history SET position = -position;
    UPDATE main.history SET position = (SELECT places FROM shift) - position;
    DROP TABLE shift;
    INSERT INTO main.history SELECT * FROM backup.history;
"""


def copy(connection: sqlite3.Connection, target: Path) -> None:
    """One consistent moment, as a single file that appears whole or not at all."""
    draft = target.with_name(f".{target.name}.new")
    draft.unlink(missing_ok=True)
    try:
        with closing(connect(draft, "rwc")) as destination:
            connection.backup(destination)
            destination.execute("PRAGMA journal_mode = DELETE")
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(target.parent)


def prepare(path: Path) -> list[str]:
    """Checks a copy of a backup, and brings it to the present format. Returns warnings."""
    try:
        Folder.require_known_version(path)
        with closing(connect(path, "ro")) as connection:
            if connection.execute("PRAGMA application_id").fetchone() != (schema.APPLICATION_ID,):
                raise StateError("it is not a backup from epagent")
        warnings = [] if is_intact(path) else _mend(path)
        with closing(connect(path, "rw")) as connection:
            schema.migrate(connection)
            Upkeep(connection).catch_up(connection)
    except READ_ERRORS as error:
        raise StateError(f"it is damaged, or not a backup from epagent ({error})") from None
    return warnings


def _mend(path: Path) -> list[str]:
    draft = path.with_suffix(".new")
    try:
        losses = salvage(path, draft)
        if losses.unknown_records or losses.owners or "baselines" in losses.tables:
            raise StateError("it is damaged; use an earlier backup, import a baseline, or relearn")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return [f"The backup is damaged, and some of its {table} may be missing." for table in losses.tables]


def merge(connection: sqlite3.Connection, path: Path) -> None:
    """Takes the backup's baselines in place of the present ones, and puts its history before the present."""
    connection.execute("ATTACH ? AS backup", (str(path),))
    try:
        connection.executescript(f"BEGIN IMMEDIATE; {_MERGE}")
        merge_summaries(connection)
        connection.execute("COMMIT")
    finally:
        connection.rollback()
        connection.execute("DETACH backup")
