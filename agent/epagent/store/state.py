"""Keyed values that read back at once and reach the disk with the next commit."""

import sqlite3

BASELINES = "baselines"  # an owner whose large values get a table of their own
# An update in place dirties only the pages that differ, where a replacement frees and takes pages.
_PUT = "INSERT INTO state VALUES (?, ?, ?) ON CONFLICT (owner, key) DO UPDATE SET value = excluded.value"


class State:
    """Without a connection, it lives in memory alone."""

    def __init__(self, connection: sqlite3.Connection | None = None) -> None:
        self.connection = connection
        self._pending: dict[str, dict[str, bytes | None]] = {}

    @property
    def changed(self) -> bool:
        return bool(self._pending)

    @property
    def pending_bytes(self) -> int:
        return sum(len(value) for changes in self._pending.values() for value in changes.values() if value)

    def get(self, owner: str, key: str) -> bytes | None:
        pending = self._pending.get(owner, {})
        if key in pending or self.connection is None:
            return pending.get(key)
        if owner == BASELINES:
            rows = self.connection.execute("SELECT value FROM baselines WHERE key = ?", (key,))
        else:
            rows = self.connection.execute(
                "SELECT value FROM state WHERE owner = ? AND key = ?", (owner, key)
            )
        return next((value for (value,) in rows.fetchall()), None)

    def items(self, owner: str) -> dict[str, bytes]:
        query = "SELECT key, value FROM state WHERE owner = ?"
        stored = dict(self.connection.execute(query, (owner,))) if self.connection else {}
        return {
            key: value for key, value in (stored | self._pending.get(owner, {})).items() if value is not None
        }

    def owners(self, prefix: str) -> list[str]:
        """Of what has been committed."""
        query = "SELECT DISTINCT owner FROM state WHERE substr(owner, 1, length(?1)) = ?1"
        return [owner for (owner,) in self.connection.execute(query, (prefix,))] if self.connection else []

    def put(self, owner: str, key: str, value: bytes | None) -> None:
        """None deletes."""
        self._pending.setdefault(owner, {})[key] = value

    def write(self, connection: sqlite3.Connection) -> None:
        puts, deletes = [], []
        for owner, changes in self._pending.items():
            for key, value in changes.items():
                if owner == BASELINES:
                    connection.execute("DELETE FROM baselines WHERE key = ?", (key,))
                    if value is not None:
                        connection.execute("INSERT INTO baselines VALUES (?, ?)", (key, value))
                elif value is None:
                    deletes.append((owner, key))
                else:
                    puts.append((owner, key, value))
        if deletes:
            connection.executemany("DELETE FROM state WHERE owner = ? AND key = ?", deletes)
        connection.executemany(_PUT, puts)

    def written(self) -> None:
        self._pending = {}
