"""Indexes, summarises and prunes the history, in separate transactions for which no verdict waits.

Each step continues from the stored progress, so the same code serves after a crash and after an upgrade.
"""

import math
import sqlite3
import sys
import time
from contextlib import closing, suppress

from msgspec.structs import replace

from epagent.store.history import index, rows, trends
from epagent.store.history.retention import Retention
from epagent.store.history.rows import UpkeepProgress, read_progress, write_progress

# Larger batches would spare the flash, but each search reads all the verdicts that are not indexed yet.
_BATCH_ROWS, _BATCH_BYTES = 32, 500_000
_STEP_ROWS, _STEP_BYTES = 256, 2_000_000
_CATCHING_UP = 8  # the factor by which steps are larger in `catch_up`


class Upkeep:
    """Decides when the history needs work, and does it in short steps."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self.limit_bytes = sys.maxsize
        self.reload(connection)

    def reload(self, connection: sqlite3.Connection, stripped_bytes: int | None = None) -> None:
        """Reads the tables again after something else has changed them."""
        self.retention = Retention(connection, read_progress(connection).stripped, stripped_bytes)
        self._is_behind = rows.last_position(connection) > index.end(connection)
        self._new_rows = self._new_bytes = 0
        self._stuck_at: tuple[int, int] | None = None  # `_fill` when nothing more could be pruned
        self._is_sparing = False  # see UpkeepProgress.first_spared
        self._has_failed = False

    def count_commit(self, count: int, size: int) -> None:
        """Counts verdicts that have just been committed, and their bytes."""
        self._new_rows += count
        self._new_bytes += size
        self.retention.used += size

    def keep_up(self, connection: sqlite3.Connection) -> int:
        """Does the work that is due, in proportion to the latest commits. Returns the number of steps."""
        most = 1 + self._new_rows // _STEP_ROWS + 2 * self._new_bytes // _STEP_BYTES
        for done in range(most):
            if not (self._new_rows >= _BATCH_ROWS or self._new_bytes >= _BATCH_BYTES or self._has_work):
                return done
            self._step(connection, 1)
        return most

    def catch_up(self, connection: sqlite3.Connection, seconds: float = math.inf) -> bool:
        """Does all the work that the time allows, and returns whether it has finished."""
        deadline = time.monotonic() + seconds
        while (self._new_rows or self._has_work) and time.monotonic() < deadline:
            self._step(connection, _CATCHING_UP)
        return not (self._new_rows or self._has_work)

    @property
    def is_far_too_large(self) -> bool:
        """Whether the history is well over its limit, as it is after the limit was lowered."""
        self.retention.limit_bytes = self.limit_bytes
        return self.retention.excess > self.limit_bytes // 20 and self._stuck_at != self._fill

    @property
    def _has_work(self) -> bool:
        self.retention.limit_bytes = self.limit_bytes
        is_too_large = self.retention.excess > 0 and self._stuck_at != self._fill
        return self._is_behind or self._has_failed or is_too_large

    @property
    def _fill(self) -> tuple[int, int]:
        """Changes when pruning is worth another try. While old verdicts are spared, it waits for a batch."""
        return 0 if self._is_sparing else self.retention.used, self.limit_bytes

    def _step(self, connection: sqlite3.Connection, size: int) -> None:
        if self._has_failed:
            self.reload(connection)
        retention, self._has_failed = self.retention, True
        retention.limit_bytes = self.limit_bytes
        try:
            connection.execute("BEGIN")  # IMMEDIATE would also lock the databases that a restore attaches
            progress, last = read_progress(connection), rows.last_position(connection)
            with retention.counting_pages(connection):
                reached = self._index_and_summarise(connection, progress.summarised, size)
                retention.trim_trends(connection)
            is_behind = last > reached
            # The page shows the latest cycle, however large it is.
            up_to = reached if is_behind or not self.limit_bytes else reached - 1
            if (spared := progress.first_spared(last, self.limit_bytes)) is not None:
                up_to = min(up_to, spared)
            stripped, is_stuck = retention.prune(
                connection, progress.stripped, up_to, size * _STEP_BYTES, is_behind=is_behind
            )
            summarised = max(progress.summarised, reached)
            write_progress(connection, UpkeepProgress(summarised, stripped, progress.inherited))
            connection.execute("COMMIT")
        except BaseException:
            with suppress(sqlite3.Error):
                connection.rollback()
            raise
        self._is_behind, self._has_failed, self._new_rows, self._new_bytes = is_behind, False, 0, 0
        self._is_sparing = spared is not None
        self._stuck_at = self._fill if is_stuck else None

    def _index_and_summarise(self, connection: sqlite3.Connection, summarised: int, size: int) -> int:
        """Returns the position that the index has reached."""
        indexer, meter, cycles, notices = index.Indexer(connection), trends.LevelMeter(connection), [], []
        query = (
            "SELECT position, CAST(verdict AS BLOB), CASE WHEN position > ? THEN CAST(curves AS BLOB) END "
            "FROM history WHERE position > ? ORDER BY position LIMIT ?"
        )
        position, taken = index.end(connection), 0
        with closing(connection.execute(query, (summarised, position, size * _STEP_ROWS))) as waiting:
            for position, stored, curves in waiting:
                verdict = rows.verdict_of(stored)
                is_listed = indexer.add(position, verdict)
                if verdict and position > summarised:
                    cycles.append(
                        meter.measure(verdict if is_listed else replace(verdict, recipe=""), curves)
                    )
                    if verdict.notice:
                        notices.append(trends.notice_event(verdict))
                taken += len(curves or b"")
                if taken >= size * _STEP_BYTES:
                    break
        indexer.write()
        trends.add_events(connection, notices)
        self.retention.trend_bytes.update(trends.add_cycles(connection, cycles))
        return position
