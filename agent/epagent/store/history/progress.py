"""How far the history's upkeep has come."""

import sqlite3
from typing import NamedTuple

from epagent.store.history.rows import last_position


class Progress(NamedTuple):
    """Positions in the history."""

    summarised: int  # the trends and marks include all verdicts up to here
    stripped: int  # those up to here have lost their curves, unless these are small
    inherited: int  # those up to here came with an upgrade, or a restore of an earlier format

    def first_spared(self, last: int, limit_bytes: int) -> int | None:
        """Where pruning must stop for now, so that an upgrade or a restore loses nothing that had fitted.

        Earlier formats bounded only the content, which is what positions count, and let it run 1% over.
        What is spared makes way at twice the pace of new cycles.
        """
        spared = limit_bytes + limit_bytes // 50 - 2 * (last - self.inherited)
        return self.inherited - spared if self.inherited and spared > 0 else None


def read_progress(connection: sqlite3.Connection) -> Progress:
    for row in connection.execute("SELECT summarised, stripped, inherited FROM history_progress").fetchall():
        if all(isinstance(position, int) for position in row):
            return Progress(*row)
    # Trends without it mean damage. Better that they lack the last few cycles than count all of them twice.
    has_trends = connection.execute("SELECT 1 FROM trends LIMIT 1").fetchall()
    return Progress(last_position(connection) if has_trends else 0, 0, 0)


def write_progress(connection: sqlite3.Connection, progress: Progress) -> None:
    connection.execute("REPLACE INTO history_progress VALUES (1, ?, ?, ?)", progress)
