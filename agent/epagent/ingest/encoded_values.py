"""Values that are not plain measurements: hexadecimal ones, quality flags, and numbers for "no value"."""

import math
import re
from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from epagent.ingest.message import excerpt
from epagent.ingest.paths import MISSING, plain

_MOST_DIGITS = 16
_LONGEST = 4096
_NOTATION = re.compile(r"(?<![0-9a-f])(?:0x|16#|[#$])|h$|[\s_]|(?<=[0-9a-f]{2})[:,-](?=[0-9a-f]{2})")
_DIGITS = re.compile(r"[0-9a-f]+")

Bit = Annotated[int, Meta(ge=0, lt=4 * _MOST_DIGITS)]

Flag = bool | int | str

_GOOD_WORDS = ("true", "ok", "valid", "yes")
_NUMBER = re.compile(r"-?\d{1,12}(?:\.0+)?|0x[0-9a-f]{1,8}")
_OPC_DA_GOOD = 0xC0  # both bits, in the low byte; the high byte is the vendor's
_OPC_UA_GOOD = range(0x10000, 0x40000000)  # 0 is good too, but only in a field that is called a status code
_FLOAT32_ROUNDING = 2.0**-24
_HUGE, _HUGE_ROUNDING = 1e30, 1e-3  # manuals write 3.4e38 for the largest 32-bit float, 3.4028235e38


def is_hexadecimal(cell: str) -> bool:
    return bool(_DIGITS.fullmatch(_bare(cell)))


def _bare(cell: object) -> str:
    return _NOTATION.sub("", cell.strip().lower()) if isinstance(cell, str) and len(cell) <= _LONGEST else ""


class Hex(Struct, frozen=True):
    """The key `hex`: which digits and bits of a hexadecimal text hold the number."""

    first: Annotated[int, Meta(ge=1, le=_LONGEST)] = 1
    digits: Annotated[int, Meta(ge=1, le=_MOST_DIGITS)] | None = None
    signed: bool = False
    byte_order: Literal["big", "little"] = "big"
    bits: tuple[Bit, Bit] | None = None

    def __post_init__(self) -> None:
        if self.bits and not self.bits[0] <= self.bits[1] < 4 * (self.digits or _MOST_DIGITS):
            raise ValueError("`bits` is [lowest, highest], counted from 0 and within `digits`")
        if self.signed and not (self.digits or self.bits):
            raise ValueError("`signed` needs `digits` or `bits`, which tell where the sign is")

    def read(self, cell: object, decimal: str | None = None) -> float:
        """Returns NaN for a missing or empty cell. Raises ValueError for any other that does not fit."""
        if cell is MISSING or (isinstance(cell, str) and not cell.strip()):
            return math.nan
        digits = self._digits_of(cell)
        if self.byte_order == "big":
            number = int(digits, 16)
        elif len(digits) % 2:
            raise ValueError(f"{excerpt(cell)} does not hold whole bytes")
        else:
            number = int.from_bytes(bytes.fromhex(digits), "little")
        lowest, highest = self.bits or (0, 4 * (self.digits or _MOST_DIGITS) - 1)
        span = 1 << (highest - lowest + 1)
        number = (number >> lowest) % span
        return float(number - span if self.signed and number >= span // 2 else number)

    def _digits_of(self, cell: object) -> str:
        text = _bare(cell)
        if not _DIGITS.fullmatch(text):
            raise ValueError(f"{excerpt(cell)} is not hexadecimal text")
        digits = text[self.first - 1 :][: self.digits]
        if len(digits) < (self.digits or 1):
            raise ValueError(f"{excerpt(cell)} has fewer than {self.first - 1 + (self.digits or 1)} digits")
        if len(digits) > _MOST_DIGITS:
            raise ValueError(f"{excerpt(cell)} is too long for one number; set hex.first and hex.digits")
        return digits


def is_good(cell: object, field: str | int, good: Flag | Sequence[Flag] | None = None) -> bool:
    """Whether a quality flag means good. A missing flag is good, as in OPC UA. An unknown flag is not."""
    is_status_code = plain(str(field)).endswith(("statuscode", "statuscode.code"))
    if isinstance(cell, dict):
        parts = {plain(key): value for key, value in cell.items()}
        cell, is_status_code = parts.get("code", parts.get("symbol", parts.get("value", parts or 0))), True
    if cell is MISSING or cell is None or (flag := _as_flag(cell)) == "":
        return True
    if good is not None:
        return flag in map(_as_flag, [good] if isinstance(good, Flag) else good)
    if isinstance(flag, str):
        return flag.startswith("good") or flag in _GOOD_WORDS
    if flag in _OPC_UA_GOOD or flag == (0 if is_status_code else 1):
        return True
    return 0 < flag < 0x10000 and flag & _OPC_DA_GOOD == _OPC_DA_GOOD


def _as_flag(cell: object) -> int | str:
    text = str(cell).strip().lower() if isinstance(cell, str | int | float) else "?"
    if _NUMBER.fullmatch(text):
        return int(text, 16) if "x" in text else int(float(text))
    return text


def is_no_value(numbers: NDArray[np.float64], listed: Sequence[float]) -> NDArray[np.bool_]:
    """Marks the numbers that equal a listed one, also after they were stored as 32-bit floats."""
    found = np.zeros(len(numbers), bool)
    for number in listed:
        margin = abs(number) * (_HUGE_ROUNDING if abs(number) >= _HUGE else _FLOAT32_ROUNDING)
        found |= (numbers >= number - margin) & (numbers <= number + margin)
    return found & np.isfinite(numbers)
