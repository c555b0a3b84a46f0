"""Parses Modbus addresses, such as 100:f32[15], and describes them in messages."""

import re
from typing import NamedTuple

from epagent.plugin import Place

_SIZE = 65536
_LONGEST_TEXT = 240  # so that one request writes it
_REGISTERS = {"u16": 1, "i16": 1, "u32": 2, "i32": 2, "f32": 2, "u64": 4, "i64": 4, "f64": 4}
_FORM = re.compile(r"(?:([a-z]+):)?([0-9]{1,6})(?::([a-z0-9]+)(?:\[([0-9]{1,6})\])?)?")
_EXAMPLES = '"0:u16", "100:f32[15]", "20:text[12]", "3:bit0", "input:0:i16", "coil:5" or "discrete:5"'


class DataTable(NamedTuple):
    """One of Modbus's four tables, such as the holding registers."""

    name: str
    noun: str
    digit: int  # the first of a number such as 40001
    has_bits: bool


HOLDING = DataTable("holding", "holding register", 4, has_bits=False)
INPUT = DataTable("input", "input register", 3, has_bits=False)
COIL = DataTable("coil", "coil", 0, has_bits=True)
DISCRETE = DataTable("discrete", "discrete input", 1, has_bits=True)
_TABLES = {table.name: table for table in (HOLDING, INPUT, COIL, DISCRETE)}


class ModbusAddress(NamedTuple):
    """A parsed address: its table, its first register or bit, and its type."""

    table: DataTable
    start: int
    type: str
    length: int | None = None  # an array's values, or a text's characters
    bit: int | None = None  # of a register

    @property
    def width(self) -> int:
        """The registers or bits of one value, which must be read in one request."""
        return _REGISTERS.get(self.type, 1)

    @property
    def end(self) -> int:
        length = self.length or 1
        return self.start + ((length + 1) // 2 if self.type == "text" else length * self.width)

    @property
    def is_array(self) -> bool:
        return self.length is not None and self.type != "text"

    @property
    def place(self) -> Place:
        if self.bit is not None:
            first = 16 * self.start + self.bit
            return Place(self.table.name, first, first + 1, "bool")
        characters = (self.length or 0) if self.type == "text" else 0
        return Place(self.table.name, 16 * self.start, 16 * self.end, self.type, self.is_array, characters)


def parse(text: str) -> ModbusAddress:
    """Parses an address. Raises ValueError with advice."""
    if not (match := _FORM.fullmatch(":".join(part.strip() for part in text.lower().split(":")))):
        raise ValueError(f"{text!r} is not a Modbus address; write one like {_EXAMPLES}")
    name, number, kind, length = match.groups()
    if not (table := _TABLES.get(name or "holding")):
        raise ValueError(f"{text!r}: Modbus has no table {name!r}; there are {', '.join(_TABLES)}")
    address = _typed(
        text, ModbusAddress(table, int(number), kind or "", None if length is None else int(length))
    )
    if address.end > _SIZE:
        raise ValueError(f"{text!r} goes past {_SIZE - 1}, the last address{numbering_hint(address)}")
    return address


def _typed(text: str, address: ModbusAddress) -> ModbusAddress:
    if address.table.has_bits:
        if address.type not in ("", "bool") or address.length is not None:
            raise ValueError(f'{text!r}: a {address.table.noun} is one bit; write "{_bare(address)}"')
        return address._replace(type="bool")
    if bit := re.fullmatch(r"bit([0-9]|1[0-5])", address.type):
        if address.length is not None:
            raise ValueError(f"{text!r}: there are no arrays of bits")
        return address._replace(type="bool", bit=int(bit[1]))
    if address.type == "text":
        if not 1 <= (address.length or 0) <= _LONGEST_TEXT:
            raise ValueError(
                f"{text!r}: give text a length of 1 to {_LONGEST_TEXT} characters, as in text[12]"
            )
    elif address.type not in _REGISTERS:
        fault = "has an unknown type; write it" if address.type else "needs a type,"
        raise ValueError(
            f'{text!r} {fault} as in "{_bare(address)}:u16": '
            f"one of {', '.join(_REGISTERS)}, text[12], or bit0 to bit15"
        )
    elif address.length == 0:
        raise ValueError(f"{text!r}: an array needs at least one value")
    return address


def _bare(address: ModbusAddress) -> str:
    return str(address.start) if address.table == HOLDING else f"{address.table.name}:{address.start}"


def in_words(table: DataTable, start: int, end: int) -> str:
    """Describes a range in both notations, as manuals use either."""
    digits = 4 if end <= 9999 else 5
    first, last = (f"{table.digit}{number:0{digits}}" for number in (start + 1, end))
    if end - start == 1:
        return f"{table.noun} {start} ({first})"
    return f"{table.noun}s {start} to {end - 1} ({first} to {last})"


def numbering_hint(address: ModbusAddress) -> str:
    """Returns a hint if the address looks like a manual's number, such as 40001."""
    for table in (HOLDING, INPUT, DISCRETE):
        for scale, most in ((10_000, 9999), (100_000, _SIZE)):
            start = address.start - table.digit * scale - 1
            if 0 <= start < most and table.has_bits == address.table.has_bits:
                meant = _bare(ModbusAddress(table, start, ""))
                return f"; addresses count from 0, so if the manual says {address.start}, write {meant}"
    return ""
