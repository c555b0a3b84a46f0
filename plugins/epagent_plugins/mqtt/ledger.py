"""Tells a message that the broker sends again from a new one, by what was stored with the readings."""

import struct
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from epagent_plugins.mqtt.inlet import Publication

_MARK = struct.Struct("<2sI")
_PAGE_BYTES = 32 * _MARK.size  # small, as the last page is written again with every commit
_PAGES = 256
_TOPICS = 10_000
_MARKS = "marks/"
_BARE_MARKS = "seen/"  # from release 0.1.0, whose checksums leave out the topic
_LATEST = "latest/"


def _checksum(packet: Publication) -> int:
    return zlib.crc32(packet.payload, zlib.crc32(packet.topic.encode()))


def _pages(positions: Mapping[str, Any], prefix: str) -> dict[int, bytes]:
    found = ((int(key[len(prefix) :]), page) for key, page in positions.items() if key.startswith(prefix))
    return dict(sorted(found))


class Ledger:
    """The packet ids and checksums of stored messages whose acknowledgement the broker may have missed.

    The DUP flag of a message does not say whether it was stored, but this does, even for readings that
    carry no id. There is one for each connection. `pop_changes` gives the positions to store.
    """

    def __init__(self, positions: Mapping[str, Any], *, session_present: bool) -> None:
        bare, pages = _pages(positions, _BARE_MARKS), _pages(positions, _MARKS)
        self._number = max(pages, default=0)
        self._page = pages.get(self._number, b"")
        self._keys = {key for key in positions if key.startswith((_MARKS, _BARE_MARKS))}
        self._changes: dict[str, Any] = {}
        self._unwritten: list[bytes] = []
        self._awaits_repeats = True
        self._repeats: list[bytes] = []  # the marks of all that came again on this connection
        self._known: dict[bytes, tuple[int, bool]] = {}  # by id, the checksum and whether it is bare
        if session_present:
            self._recall(b"".join(bare.values()), is_bare=True)
            self._recall(b"".join(pages.values()), is_bare=False)
        else:
            self._start_afresh()

    def sift(self, packets: Sequence[Publication]) -> list[Publication]:
        """Marks the packets, and returns those that are not stored yet."""
        fresh = []
        for packet in packets:
            if packet.number:
                mark = _MARK.pack(packet.number, _checksum(packet))
                if self._awaits_repeats and not packet.repeat:
                    self._start_afresh()  # a broker sends its repeats first, so it has had all the rest
                if self._awaits_repeats:
                    self._repeats.append(mark)
                    if self._is_stored(packet):
                        continue
                self._unwritten.append(mark)
            fresh.append(packet)
        return fresh

    def pop_changes(self) -> dict[str, Any]:
        changes, self._changes = self._changes, {}
        if self._unwritten:
            marks, self._unwritten = self._page + b"".join(self._unwritten), []
            for start in range(0, len(marks), _PAGE_BYTES):
                if start:
                    self._number += 1
                key, oldest = f"{_MARKS}{self._number}", f"{_MARKS}{self._number - _PAGES}"
                changes[key] = self._page = marks[start : start + _PAGE_BYTES]
                self._keys.add(key)
                if oldest in self._keys:
                    self._keys.remove(oldest)
                    changes[oldest] = None
        return changes

    def _recall(self, marks: bytes, *, is_bare: bool) -> None:
        for number, checksum in _MARK.iter_unpack(marks):
            # An id in use again was acknowledged, and so was everything before it.
            while number in self._known:
                del self._known[next(iter(self._known))]
            self._known[number] = checksum, is_bare

    def _is_stored(self, packet: Publication) -> bool:
        checksum, is_bare = self._known.pop(packet.number, (None, False))
        return checksum == (zlib.crc32(packet.payload) if is_bare else _checksum(packet))

    def _start_afresh(self) -> None:
        self._changes |= dict.fromkeys(self._keys)
        self._keys, self._known, self._number, self._page = set(), {}, 0, b""
        self._unwritten, self._repeats, self._awaits_repeats = self._repeats, [], False


class Latest:
    """Each topic's latest message and latest retained one, as every subscription brings the latter again."""

    def __init__(self, positions: Mapping[str, Any]) -> None:
        self._checksums = {key: value for key, value in positions.items() if key.startswith(_LATEST)}
        self._changes: dict[str, Any] = {}

    def is_news(self, packet: Publication) -> bool:
        """Takes note of the packet too."""
        key, checksum = _LATEST + packet.topic, _checksum(packet)
        latest, retained = self._checksums.pop(key, (None, None))
        self._changes[key] = self._checksums[key] = [checksum, checksum if packet.retained else retained]
        if len(self._checksums) > _TOPICS:
            oldest = next(iter(self._checksums))
            del self._checksums[oldest]
            self._changes[oldest] = None
        return not packet.retained or checksum not in (latest, retained)

    def pop_changes(self) -> dict[str, Any]:
        changes, self._changes = self._changes, {}
        return changes
