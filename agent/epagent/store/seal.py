"""The checksum that ends every keyed value. SQLite checks how pages link up, but not what they hold."""

import sqlite3
import zlib

_SIZE = 4


class Damaged(sqlite3.DatabaseError):
    """A record is not what was stored."""

    sqlite_errorname = "SQLITE_CORRUPT"


def seal(owner: str, key: str, value: bytes) -> bytes:
    """The checksum covers the place too, so a value under another's key does not pass."""
    return value + zlib.crc32(value, zlib.crc32(f"{owner}\0{key}\0".encode())).to_bytes(_SIZE, "little")


def unseal(owner: str, key: str, stored: object) -> bytes:
    if not isinstance(stored, bytes) or seal(owner, key, value := stored[:-_SIZE]) != stored:
        raise Damaged(f"the record {key!r} of {owner!r} fails its checksum")
    return value
