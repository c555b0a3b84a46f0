"""Reads the flag with which a gateway says whether a value can be trusted."""

import re
from collections.abc import Sequence

from epagent.ingest.paths import MISSING, plain

Flag = bool | int | str

_GOOD_WORDS = ("true", "ok", "valid", "yes")
_NUMBER = re.compile(r"-?\d{1,12}(?:\.0+)?|0x[0-9a-f]{1,8}")
_OPC_DA_GOOD = 0xC0  # both bits, in the low byte; the high byte is the vendor's
_OPC_UA_GOOD = range(0x10000, 0x40000000)  # and 0, which nearly everywhere else means bad


def is_good(cell: object, field: str | int, good: Flag | Sequence[Flag] | None = None) -> bool:
    """No flag is good, as OPC UA leaves it out then. One that is not understood is bad."""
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
