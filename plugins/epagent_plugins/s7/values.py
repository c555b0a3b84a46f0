"""Values to bytes and back. An S7 puts the high byte first."""

import struct

from epagent.plugin import BadValue, Scalar, Value
from epagent_plugins.s7.address import NUMBER_FORMATS, STRING_HEADER, Address

_CHARACTERS = "latin-1"  # every byte is a character, so an id goes back as it came


def decode(address: Address, data: bytes) -> Value:
    if address.type == "bool":
        return bool(data[0] >> address.bit & 1)
    if address.type == "char":
        return data.partition(b"\0")[0].decode(_CHARACTERS)
    if address.type == "text":
        if problem := string_problem(address, data):
            return BadValue(problem)
        return data[STRING_HEADER : STRING_HEADER + data[1]].decode(_CHARACTERS)
    numbers = struct.unpack(f">{address.length or 1}{NUMBER_FORMATS[address.type]}", data)
    return list(numbers) if address.is_array else numbers[0]


def string_problem(address: Address, header: bytes) -> str:
    """Memory that was never set is all zeros, and counts as an empty STRING."""
    declared, used = header[:STRING_HEADER]
    if declared in (0, address.length) and used <= declared:
        return ""
    return (
        f"no STRING[{address.length}] starts there: its first two bytes say {used} characters of {declared}; "
        "check the offset and the length"
    )


def encode(address: Address, value: Scalar) -> bytes:
    """Raises ValueError if the value does not fit."""
    if address.type in ("text", "char"):
        room = address.length or 1
        characters = str(value).encode(_CHARACTERS)
        if len(characters) > room:
            raise ValueError
        header = bytes([room, len(characters)]) if address.type == "text" else b""
        return header + characters.ljust(room, b"\0")
    if address.type == "bool":
        if value not in (0, 1):
            raise ValueError
        return bytes([bool(value)])
    if isinstance(value, float) and value.is_integer() and not address.type.startswith("f"):
        value = int(value)
    try:
        return struct.pack(f">{NUMBER_FORMATS[address.type]}", value)
    except (struct.error, OverflowError):
        raise ValueError from None
