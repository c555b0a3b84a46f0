"""Stores values under an owner and a key, each with a checksum, and gives typed views of them.

A value that was put can be read back at once, and reaches the disk with the next commit.
"""

import sqlite3
import zlib
from collections.abc import Callable
from typing import Generic, TypeVar, cast

from msgspec import msgpack

_CHECKSUM_BYTES = 4

BASELINES = "baselines"  # an owner whose large values get a table of their own
# An update writes only the pages that differ. REPLACE would free all of the pages and take new ones.
_PUT = "INSERT INTO state VALUES (?, ?, ?) ON CONFLICT (owner, key) DO UPDATE SET value = excluded.value"

V = TypeVar("V")
Key = str | int
Converter = Callable[[bytes], bytes | None]  # see legacy.py


class Damaged(sqlite3.DatabaseError):
    """Raised when a record is not what was stored."""

    sqlite_errorname = "SQLITE_CORRUPT"


def with_checksum(owner: str, key: str, value: bytes) -> bytes:
    """Appends a checksum that also covers the key, so that a value under the wrong key fails it."""
    checksum = zlib.crc32(value, zlib.crc32(f"{owner}\0{key}\0".encode()))
    return value + checksum.to_bytes(_CHECKSUM_BYTES, "little")


def without_checksum(owner: str, key: str, stored: object) -> bytes:
    value = stored[:-_CHECKSUM_BYTES] if isinstance(stored, bytes) else b""
    if with_checksum(owner, key, value) != stored:
        raise Damaged(f"the record {key!r} of {owner!r} fails its checksum")
    return value


class State:
    """The keyed values as bytes, with the changes that await a commit. It can work without a database."""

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
        """Returns the owners that start with the prefix, among the committed values."""
        query = "SELECT DISTINCT owner FROM state WHERE substr(owner, 1, length(?1)) = ?1"
        return [owner for (owner,) in self.connection.execute(query, (prefix,))] if self.connection else []

    def put(self, owner: str, key: str, value: bytes | None) -> None:
        """Stores a value. None deletes it."""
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


class RecordMap(Generic[V]):
    """A typed view of one owner's values whose keys share a prefix. All but bytes are MessagePack.

    Reading a value that is not as it was stored raises Damaged.
    """

    __slots__ = ("_convert", "_kind", "_owner", "_prefix", "_state")

    def __init__(
        self, state: State, owner: str, kind: type[V], prefix: str = "", convert: Converter | None = None
    ) -> None:
        self._state, self._owner, self._kind, self._prefix = state, owner, kind, prefix
        self._convert = convert

    def get(self, key: Key) -> V | None:
        stored = self._state.get(self._owner, f"{self._prefix}{key}")
        return None if stored is None else self._decode(key, stored)

    def __getitem__(self, key: Key) -> V:
        value = self.get(key)
        if value is None:
            raise KeyError(f"{self._owner}: {self._prefix}{key}")
        return value

    def put(self, key: Key, value: V | None) -> None:
        """Stores a value. None deletes it."""
        place = self._owner, f"{self._prefix}{key}"
        data = value if value is None or isinstance(value, bytes) else msgpack.encode(value)
        self._state.put(*place, None if data is None else with_checksum(*place, data))

    def items(self) -> dict[str, V]:
        return {key: self._decode(key, stored) for key, stored in self._stored().items()}

    def names(self) -> list[str]:
        return list(self._stored())

    def clear(self) -> None:
        for key in self.names():
            self.put(key, None)

    def _stored(self) -> dict[str, bytes]:
        stored, prefix = self._state.items(self._owner), self._prefix
        return {key.removeprefix(prefix): value for key, value in stored.items() if key.startswith(prefix)}

    def _decode(self, key: Key, stored: bytes) -> V:
        data = without_checksum(self._owner, f"{self._prefix}{key}", stored)
        try:
            value = cast("V", data) if self._kind is bytes else msgpack.decode(data, type=self._kind)
            # The first reading has checked the record's shape, so the converter can rely on it.
            if self._convert and (converted := self._convert(data)):
                value = msgpack.decode(converted, type=self._kind)
        except ValueError as error:
            raise Damaged(f"the record {self._prefix}{key} of {self._owner}: {error}") from None
        return value


class Slot(Generic[V]):
    """A typed view of the value under one key."""

    __slots__ = ("_key", "_records")

    def __init__(
        self, state: State, owner: str, key: str, kind: type[V], convert: Converter | None = None
    ) -> None:
        self._records, self._key = RecordMap(state, owner, kind, convert=convert), key

    def get(self) -> V | None:
        return self._records.get(self._key)

    def put(self, value: V | None) -> None:
        self._records.put(self._key, value)
