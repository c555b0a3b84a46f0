"""Joins a backup's trends and marks with the present ones."""

import sqlite3

from epagent.store.history import rows, summaries
from epagent.store.history.progress import Progress, write_progress
from epagent.store.history.summaries import Place

_TRENDS = "span, monitor, start, recipe, summary"
_MARKS = "monitor, time, recipe, mark"


def merge_summaries(connection: sqlite3.Connection) -> None:
    """In the transaction that has merged the verdicts of the attached `backup`. It empties the index."""
    execute = connection.execute
    for *key, stored in execute(f"SELECT {_TRENDS} FROM backup.trends"):
        place = Place(*key)
        # Where both have a step, one has usually grown out of the other.
        if _cycles(place, stored) > _cycles(place, summaries.stored_at(connection, place)):
            summaries.put(connection, place, stored)
    execute(
        f"INSERT INTO main.marks ({_MARKS}) SELECT {_MARKS} FROM backup.marks "
        f"EXCEPT SELECT {_MARKS} FROM main.marks"
    )
    # The lowest numbers are pruned first.
    for table, columns, order in (("trends", _TRENDS, "start"), ("marks", _MARKS, "time")):
        execute(f"CREATE TEMP TABLE joined AS SELECT {columns} FROM main.{table}")
        execute(f"DELETE FROM main.{table}")
        execute(f"INSERT INTO main.{table} ({columns}) SELECT * FROM joined ORDER BY {order}, rowid")
        execute("DROP TABLE joined")
    execute("DELETE FROM main.history_index")
    execute("DELETE FROM main.history_kinds")
    last = rows.last_position(connection)
    write_progress(connection, Progress(summarised=last, stripped=0, inherited=last))


def _cycles(place: Place, stored: bytes | None) -> int:
    return sum(summaries.decode(place, stored).results.values())
