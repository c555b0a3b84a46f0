"""Decodes rows of the tables `history` and `actions`, and reads how far their upkeep has come.

A damaged row is skipped.
"""

import sqlite3
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import NamedTuple

import msgspec

from epagent.plugin.outputs import CycleVerdict
from epagent.store.records import Action, HistoryEntry, Recording, VerdictId

UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, TypeError)
_PAGE = 200  # rows

decode_verdict = msgspec.json.Decoder(CycleVerdict).decode
_decode_action = msgspec.json.Decoder(Action).decode
_decode_recording = msgspec.msgpack.Decoder(Recording).decode


class Found(NamedTuple):
    """A stored verdict and its position in the history."""

    position: int
    verdict: CycleVerdict


def verdict_of(stored: bytes) -> CycleVerdict | None:
    try:
        return decode_verdict(stored)
    except UNREADABLE:
        return None


def recording_of(stored: bytes | None) -> Recording | None:
    try:
        return _decode_recording(stored) if stored else None
    except UNREADABLE:
        return None


def action_of(stored: bytes) -> Action | None:
    try:
        return _decode_action(stored)
    except UNREADABLE:
        return None


def entry_of(stored: bytes, curves: bytes | None) -> HistoryEntry | None:
    verdict, recording = verdict_of(stored), recording_of(curves)
    return HistoryEntry(verdict, recording) if verdict and (recording or not curves) else None


def entry_at(connection: sqlite3.Connection, position: int) -> HistoryEntry | None:
    query = "SELECT CAST(verdict AS BLOB), CAST(curves AS BLOB) FROM history WHERE position = ?"
    rows = connection.execute(query, (position,)).fetchall()
    return entry_of(*rows[0]) if rows else None


def recording_at(connection: sqlite3.Connection, position: int) -> Recording | None:
    entry = entry_at(connection, position)
    return entry.recording if entry else None


def verdict_at(connection: sqlite3.Connection, position: int) -> CycleVerdict | None:
    query = "SELECT CAST(verdict AS BLOB) FROM history WHERE position = ?"
    rows = connection.execute(query, (position,)).fetchall()
    return verdict_of(rows[0][0]) if rows else None


def between(
    connection: sqlite3.Connection,
    after: int,
    before: int = sys.maxsize,
    *,
    monitor: str | None = None,
    newest_first: bool = False,
) -> Iterator[Found]:
    """Yields the verdicts between two positions. A monitor's name includes its machines.

    Each page is a query of its own, as a long query would keep SQLite from checkpointing its log.
    """
    query = (
        "SELECT position, CAST(verdict AS BLOB) FROM history WHERE position > ?1 AND position < ?2 "
        "AND (?3 IS NULL OR instr(monitor || ':', ?3 || ':') = 1) "
        f"ORDER BY position {'DESC' if newest_first else 'ASC'} LIMIT {_PAGE}"
    )
    while rows := connection.execute(query, (after, before, monitor)).fetchall():
        after, before = (after, rows[-1][0]) if newest_first else (rows[-1][0], before)
        yield from (Found(position, verdict) for position, stored in rows if (verdict := verdict_of(stored)))


def last_position(connection: sqlite3.Connection) -> int:
    return connection.execute("SELECT max(position) FROM history").fetchall()[0][0] or 0


def time_of(verdict: CycleVerdict) -> float:
    try:
        return datetime.fromisoformat(verdict.time).timestamp()
    except ValueError:
        return 0.0


def number_in(verdict_id: str) -> int:
    """Returns the number in a verdict's id, or 0 if the text is no such id."""
    try:
        number = VerdictId.parse(verdict_id).number
    except ValueError:
        return 0
    return number if number < sys.maxsize else 0


@contextmanager
def one_transaction(connection: sqlite3.Connection) -> Iterator[None]:
    """Runs the statements within as one transaction, so that they all see the same commit."""
    connection.execute("SAVEPOINT reading")
    try:
        yield
    finally:
        if connection.in_transaction:
            connection.execute("RELEASE reading")


class UpkeepProgress(NamedTuple):
    """The positions in the history that the upkeep has reached."""

    summarised: int  # the trends and their events include all verdicts up to here
    stripped: int  # those up to here have lost their curves, unless these are small
    inherited: int  # those up to here came with an upgrade, or a restore of an earlier format

    def first_spared(self, last: int, limit_bytes: int) -> int | None:
        """Returns where pruning must stop for now, so that an upgrade does not delete many verdicts at once.

        Earlier formats did not count their indexes, and could be 1% over the limit, so an upgraded history is
        too large. Its old verdicts are pruned gradually, twice as fast as new ones come.
        """
        spared = limit_bytes + limit_bytes // 50 - 2 * (last - self.inherited)
        return self.inherited - spared if self.inherited and spared > 0 else None


def read_progress(connection: sqlite3.Connection) -> UpkeepProgress:
    for row in connection.execute("SELECT summarised, stripped, inherited FROM history_progress").fetchall():
        if all(isinstance(position, int) for position in row):
            return UpkeepProgress(*row)
    # If there are trends, the row was lost. They should lack a few cycles rather than count all twice.
    has_trends = connection.execute("SELECT 1 FROM trends LIMIT 1").fetchall()
    return UpkeepProgress(last_position(connection) if has_trends else 0, 0, 0)


def write_progress(connection: sqlite3.Connection, progress: UpkeepProgress) -> None:
    connection.execute("REPLACE INTO history_progress VALUES (1, ?, ?, ?)", progress)
