"""Parses S7 addresses, and converts between their values and bytes."""

import re
import struct
from functools import lru_cache
from typing import NamedTuple

from epagent.plugin import BadValue, Scalar, Value

NUMBER_FORMATS = {
    "u8": "B",
    "u16": "H",
    "u32": "I",
    "u64": "Q",
    "i8": "b",
    "i16": "h",
    "i32": "i",
    "i64": "q",
    "f32": "f",
    "f64": "d",
}
STRING_HEADER = 2  # its declared length, then its present one

_SIEMENS_TYPES = {
    "byte": "u8",
    "word": "u16",
    "dword": "u32",
    "lword": "u64",
    "usint": "u8",
    "uint": "u16",
    "udint": "u32",
    "ulint": "u64",
    "sint": "i8",
    "int": "i16",
    "dint": "i32",
    "lint": "i64",
    "real": "f32",
    "lreal": "f64",
    "string": "text",
}
_GERMAN_AREAS = {"E": "I", "A": "Q"}
_WIDTHS = {"B": 1, "W": 2, "D": 4}
_USUAL_TYPES = {"B": "BYTE or SINT", "W": "INT or UINT", "D": "REAL, DINT or UDINT"}
_AREA_BYTES = 65536  # the most that a block without optimized access holds
_LONGEST_STRING = 254

_LOCATION = re.compile(
    r"(?:%|P#)?(?:DB(?P<block>\d+)\.(?:DB(?=[XBWD]))?|(?P<area>[MIQEA]))"
    r"(?P<width>(?:(?<=DB)|(?<=[MIQEA]))[XBWD])?(?P<start>\d+)(?:\.(?P<bit>\d+))?",
    re.ASCII,
)
_TYPE = re.compile(r"(\w+) *(?:\[ *(\d+) *\])?", re.ASCII)
_ARRAY = re.compile(r"array *\[ *(-?\d+) *\.\. *(-?\d+) *\] *of +(\w+)", re.ASCII)

_CHARACTERS = "latin-1"  # every byte is a character, so an id goes back as it came


class Area(NamedTuple):
    """A data block, or the PLC's markers, inputs or outputs."""

    kind: str  # "DB", "M", "I" or "Q"
    block: int = 0

    def __str__(self) -> str:
        return f"DB{self.block}" if self.kind == "DB" else self.kind


class S7Address(NamedTuple):
    """A parsed address, whether it was written in our notation or in TIA Portal's."""

    area: Area
    start: int
    bit: int
    type: str  # "bool", "text" for a STRING, "char" for an array of CHAR, or one of NUMBER_FORMATS
    length: int | None  # of an array or a text

    @property
    def value_size(self) -> int:
        """The bytes of one number or one whole text, which belong in one request."""
        if self.type in NUMBER_FORMATS:
            return struct.calcsize(f">{NUMBER_FORMATS[self.type]}")
        return (self.length or 1) + (STRING_HEADER if self.type == "text" else 0)

    @property
    def is_array(self) -> bool:
        return self.type in NUMBER_FORMATS and self.length is not None

    @property
    def end(self) -> int:
        return self.start + self.value_size * ((self.length or 1) if self.is_array else 1)


@lru_cache(maxsize=4096)
def parse(text: str) -> S7Address:
    try:
        return _parse(text)
    except ValueError as error:
        raise ValueError(f"{text!r} {error}") from None


def _parse(text: str) -> S7Address:
    location, _, type_name = (part.strip() for part in text.partition(":"))
    found = _LOCATION.fullmatch(location.upper())
    if not found:
        raise ValueError(
            'is not an S7 address; write the block, the offset and the type, as in "DB10.0:INT", '
            '"DB10.100:REAL[15]", "DB10.DBX4.3" or "MW20:UINT". Tag names cannot be used'
        )
    width, bit = found["width"], None if found["bit"] is None else int(found["bit"])
    # An offset of 4.0 is how TIA Portal shows any type, so there only a bit above 0 or an X means a bit.
    is_bit = bit is not None and (bit > 0 or width == "X" or not found["block"])
    if not type_name and not is_bit:
        usual = _USUAL_TYPES.get(width, "BOOL, INT, DINT or REAL")
        raise ValueError(f"does not say what type is there; add a colon and the type, such as {usual}")
    area = Area("DB", int(found["block"])) if found["block"] else _plain_area(found["area"])
    address = S7Address(area, int(found["start"]), bit or 0, *_type(type_name.lower() or "bool"))
    if address.type == "bool" and (bit is None or bit > 7):
        raise ValueError("needs a bit from 0 to 7 after the byte, as in DB10.4.3")
    if address.type != "bool" and bit:
        raise ValueError(f"starts at bit {bit}, which only a BOOL can")
    _check_width(address, width)
    if area.kind == "DB" and not 1 <= area.block <= 65535:
        raise ValueError("needs a block number from 1 to 65535")
    if address.end > _AREA_BYTES:
        raise ValueError(f"ends beyond byte {_AREA_BYTES - 1}, the last that can be reached")
    return address


def _plain_area(letter: str) -> Area:
    return Area(_GERMAN_AREAS.get(letter, letter))


def _check_width(address: S7Address, width: str | None) -> None:
    if width not in _WIDTHS or (width == "B" and address.type in ("text", "char")):
        return
    if address.type not in NUMBER_FORMATS or address.value_size != _WIDTHS[width]:
        raise ValueError(
            f"has a type of another size than its {width} says, which suits {_USUAL_TYPES[width]}"
        )


def _type(text: str) -> tuple[str, int | None]:
    length: int | None
    if array := _ARRAY.fullmatch(text):
        name, length = array[3], int(array[2]) - int(array[1]) + 1
    elif plain := _TYPE.fullmatch(text):
        name, length = plain[1], None if plain[2] is None else int(plain[2])
    else:
        name, length = "", None
    name = _SIEMENS_TYPES.get(name, name)
    if name not in (*NUMBER_FORMATS, "bool", "text", "char"):
        raise ValueError(
            f"has an unknown type; use BOOL, {', '.join(map(str.upper, _SIEMENS_TYPES))}, CHAR, "
            f"or {', '.join(NUMBER_FORMATS)}, with a length in brackets for an array or a text"
        )
    if length is not None and length < 1:
        raise ValueError("needs a length of 1 or more")
    if (name == "bool" and length) or (name == "text" and array):
        raise ValueError("is an array of bits or strings; give each its own name and address")
    if name == "text":
        length = length or _LONGEST_STRING
        if length > _LONGEST_STRING:
            raise ValueError(f"is longer than a STRING can be, {_LONGEST_STRING} characters")
    return name, length


def decode(address: S7Address, data: bytes) -> Value:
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


def string_problem(address: S7Address, header: bytes) -> str:
    """Says what is wrong with the header of a STRING. Zeros count as an empty STRING."""
    declared, used = header[:STRING_HEADER]
    if declared in (0, address.length) and used <= declared:
        return ""
    return (
        f"no STRING[{address.length}] starts there: its first two bytes say {used} characters of {declared}; "
        "check the offset and the length"
    )


def encode(address: S7Address, value: Scalar) -> bytes:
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
