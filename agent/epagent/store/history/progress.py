"""How far the history's upkeep has come."""

import sqlite3
from typing import NamedTuple

from epagent.store.history.rows import last_position


class Progress(NamedTuple):
    """Positions in the history."""

    summarised: int  # the trends and marks include all verdicts up to here
    stripped: int  # those up to here have lost their curves, unless these are small


def read_progress(connection: sqlite3.Connection) -> Progress:
    for row in connection.execute("SELECT summarised, stripped FROM history_progress").fetchall():
        if all(isinstance(position, int) for position in row):
            return Progress(*row)
    # Trends without it mean damage. Better that they lack the last few cycles than count all of them twice.
    has_trends = connection.execute("SELECT 1 FROM trends LIMIT 1").fetchall()
    return Progress(last_position(connection) if has_trends else 0, 0)


def write_progress(connection: sqlite3.Connection, progress: Progress) -> None:
    connection.execute("REPLACE INTO history_progress VALUES (1, ?, ?)", progress)
