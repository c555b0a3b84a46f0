"""Reads a cycle's id, makes one up where there is none, and recognises a cycle that is sent again.

A made-up id ends in a note in brackets. An id that is sent with such an ending gets a further note, so no
real id can equal a made-up one.
"""

import hashlib
import re
import unicodedata
from bisect import bisect_left

import numpy as np

from epagent.ingest import capacity
from epagent.ingest.cycles.rows import TIME, Mask, Rows
from epagent.ingest.settings import Cut
from epagent.ingest.values import Exact, to_label

_NOTE = re.compile(r"\((no id \d+, [0-9a-f]{8}|unusable id, [0-9a-f]{16})\)\Z")
_ODD_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_WHOLE_NUMBER = re.compile(r"([0-9]+)[.,]0{1,2}")
_KEPT_CHARACTERS = 160  # of an id that is too long

_MULTIPLIERS = np.cumprod(np.full(capacity.SENSORS + 4, 0x9E3779B97F4A7C15, np.uint64))
_HASH_BYTES = 4


def read_id(cell: object, *, is_untyped: bool = False) -> str | None:
    """Returns the id as it was sent, or None if the cell is blank or is neither text nor a number.

    `is_untyped` is for CSV, where a spreadsheet may have saved the number 17 as 17.0.
    """
    if isinstance(cell, Exact) or not isinstance(cell, str | int):
        return to_label(cell)
    text = str(cell).strip()
    if is_untyped and (number := _WHOLE_NUMBER.fullmatch(text)):
        text = number[1]
    if not text.isascii():
        text = _ODD_SPACE.sub(" ", unicodedata.normalize("NFC", text))
    if not text.strip("\0 "):  # a PLC's empty string is all zero bytes
        return None
    storable = text.encode(errors="replace").decode()  # JSON can hold half of a surrogate pair
    if len(text) > capacity.LABEL_LENGTH or storable != text or is_made_up(text):
        digest = _digest(text.encode(errors="surrogatepass"), 8)
        return f"{storable[:_KEPT_CHARACTERS]} (unusable id, {digest})"
    return text


def make_up_id(number: int, readings: bytes) -> str:
    """Makes an id. Its digest of the readings keeps cycles apart even if the count starts again."""
    return f"(no id {number}, {_digest(readings, 4)})"


def is_made_up(cycle_id: str) -> bool:
    return cycle_id.endswith(")") and _NOTE.search(cycle_id) is not None


def _digest(data: bytes, size: int) -> str:
    return hashlib.blake2b(data, digest_size=size).hexdigest()


def fingerprints(cut: Cut, rows: Rows) -> bytes:
    """A short hash of each row. It leaves out the time of arrival, which differs in a repeat."""
    bits = np.ascontiguousarray(rows if cut.time else rows[:, :TIME]).view(np.uint64)
    mixed = (bits ^ bits >> 32) @ _MULTIPLIERS[: bits.shape[1]]
    return bytes((mixed >> 32).astype(np.uint32).tobytes())


class EarlierCycle:
    """The fingerprints of a closed cycle, with which new rows are compared to find repeats."""

    def __init__(self, cut: Cut, hashes: bytes) -> None:
        self._cut, self._hashes = cut, hashes

    def __len__(self) -> int:
        return len(self._hashes) // _HASH_BYTES

    def has(self, rows: Rows) -> Mask:
        """Marks the rows that the earlier cycle had too, at any place."""
        hashes = np.frombuffer(fingerprints(self._cut, rows), np.uint32)
        return np.isin(hashes, np.frombuffer(self._hashes, np.uint32))

    def is_within(self, rows: Rows) -> bool:
        hashes = np.frombuffer(fingerprints(self._cut, rows), np.uint32)
        return bool(np.isin(np.frombuffer(self._hashes, np.uint32), hashes).all())

    def repeated_rows(self, rows: Rows) -> int:
        """How many of the first rows may yet turn out to be a repeat."""
        if self._cut.index is not None or self._cut.time is not None:
            return int(np.r_[self.has(rows), False].argmin())
        hashes = fingerprints(self._cut, rows)
        copies = self._hashes * (len(rows) // max(1, len(self)) + 2)
        return bisect_left(
            range(len(rows)), True, key=lambda row: hashes[: (row + 1) * _HASH_BYTES] not in copies
        )

    def is_repeated_by(self, rows: Rows) -> bool:
        """Whether the rows are this cycle, or a stretch of it, in order."""
        hashes = fingerprints(self._cut, rows)
        if hashes == self._hashes * (len(rows) // max(1, len(self))):
            return True
        if self._cut.index is not None:  # then each row carries its place
            return bool(self.has(rows).all())
        distinct = len(np.unique(np.frombuffer(hashes, np.uint32)))
        if self._cut.time is not None and distinct == len(rows):
            return bool(self.has(rows).all())
        # A dead sensor looks like the stretch in which the machine rested.
        return hashes in self._hashes and (distinct > 1 or len(rows) <= self._cut.fill)
