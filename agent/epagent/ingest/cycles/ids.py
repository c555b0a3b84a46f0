"""Reads a cycle's id as it was sent, and makes one up where there is none that can be used.

A made-up id ends in a note in brackets. An id that is sent with such an ending gets a further note, so no
real id can equal a made-up one.
"""

import hashlib
import re
import unicodedata

from epagent.ingest import capacity
from epagent.ingest.values import Exact, to_label

_NOTE = re.compile(r"\((no id \d+, [0-9a-f]{8}|unusable id, [0-9a-f]{16})\)\Z")
_ODD_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_WHOLE_NUMBER = re.compile(r"([0-9]+)[.,]0{1,2}")
_KEPT_CHARACTERS = 160  # of an id that is too long


def read_id(cell: object, *, is_untyped: bool = False) -> str | None:
    """None for a cell that is blank, or is neither text nor a number.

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
    """The digest of the readings keeps two cycles apart even if the count has started again."""
    return f"(no id {number}, {_digest(readings, 4)})"


def is_made_up(cycle_id: str) -> bool:
    return cycle_id.endswith(")") and _NOTE.search(cycle_id) is not None


def _digest(data: bytes, size: int) -> str:
    return hashlib.blake2b(data, digest_size=size).hexdigest()
