"""Converts between values and the bytes of their registers, and notices floats in the wrong word order."""

import math
import struct
from array import array
from typing import NamedTuple

from epagent.plugin import Scalar, Value
from epagent_plugins.modbus.addresses import ModbusAddress
from epagent_plugins.modbus.settings import Order

_CODES = {"u16": "H", "i16": "h", "u32": "I", "i32": "i", "u64": "Q", "i64": "q", "f32": "f", "f64": "d"}
_CHARACTERS = "latin-1"  # every byte is one, so an id goes back as it came

# A wrong order makes the exponent random, which puts most values outside these, and whole numbers always.
_SMALLEST, _LARGEST = 1e-15, 1e15
_SUSPICIOUS_VALUES = 4
_PROVING_VALUES = 12
_SUSPICIOUS_SHARE = 0.25


class Orders(NamedTuple):
    """The order of the words and bytes in a number, and of the characters in a register."""

    word: Order = "big"
    byte: Order = "big"
    text: Order = "big"

    @property
    def number_keys(self) -> str:
        return f'word_order = "{self.word}", byte_order = "{self.byte}"'


# By the names that manuals use, where A is the highest byte.
NUMBER_ORDERS = {
    "ABCD": Orders("big", "big"),
    "CDAB": Orders("little", "big"),
    "BADC": Orders("big", "little"),
    "DCBA": Orders("little", "little"),
}


def decode(address: ModbusAddress, data: bytes, orders: Orders) -> Value:
    """Converts the bytes that were read. A coil or a discrete input is one byte of `data`."""
    if address.type == "bool":
        return bool(int.from_bytes(data) >> (address.bit or 0) & 1)
    if address.type == "text":
        text = _swapped(data) if orders.text == "little" else data
        return text[: address.length].partition(b"\0")[0].decode(_CHARACTERS)
    values = numbers(address, data, orders)
    return list(values) if address.is_array else values[0]


def numbers(address: ModbusAddress, data: bytes, orders: Orders) -> tuple[float, ...]:
    layout, is_swapped = _layout(address, orders)
    return struct.unpack(layout, _swapped(data) if is_swapped else data)


def encode(address: ModbusAddress, value: Scalar, orders: Orders) -> bytes:
    """Raises ValueError if the value does not fit."""
    if address.type == "text":
        text = str(value).encode(_CHARACTERS)
        if len(text) > (address.length or 0) or b"\0" in text:
            raise ValueError
        text = text.ljust(2 * (address.end - address.start), b"\0")
        return _swapped(text) if orders.text == "little" else text
    if address.type == "bool":
        if value not in (0, 1):
            raise ValueError
        return bytes([bool(value)])
    if isinstance(value, float) and value.is_integer() and not address.type.startswith("f"):
        value = int(value)
    layout, is_swapped = _layout(address, orders)
    try:
        data = struct.pack(layout, value)
    except (struct.error, OverflowError):
        raise ValueError from None
    return _swapped(data) if is_swapped else data


def _layout(address: ModbusAddress, orders: Orders) -> tuple[str, bool]:
    """Returns the format for `struct`, and whether each register's bytes must change places for it."""
    layout = f"{address.length or 1}{_CODES[address.type]}"
    if address.width == 1:  # the standard fixes the order of a 16-bit number
        return f">{layout}", False
    return f"{'>' if orders.word == 'big' else '<'}{layout}", orders.word != orders.byte


def _swapped(data: bytes) -> bytes:
    registers = array("H", data)
    registers.byteswap()
    return registers.tobytes()


class WordOrderFinding(NamedTuple):
    """What some floats show about the configured order."""

    suspicion: str = ""
    is_certain: bool = False  # with a suspicion the order is then wrong, and without one it is right


def check_word_order(address: ModbusAddress, data: bytes, orders: Orders) -> WordOrderFinding:
    """Checks whether the floats are plausible. A wrong order gives finite ones, which nothing else refuses.

    Odd values alone prove nothing, as a filter decays to them. Another order must also make all plausible.
    """
    values = {value for value in numbers(address, data, orders) if value and math.isfinite(value)}
    odd = [value for value in values if not _is_plausible(value)]
    if not odd:
        return WordOrderFinding(is_certain=len(values) >= _PROVING_VALUES)
    if len(odd) < _SUSPICIOUS_SHARE * len(values):
        return WordOrderFinding()
    if not any(all(map(_is_plausible, numbers(address, data, other))) for other in NUMBER_ORDERS.values()):
        if len(odd) < _SUSPICIOUS_VALUES:
            return WordOrderFinding()
        return WordOrderFinding(_describe(odd[0], "the type or the address may be wrong"))
    cause = "`word_order` or `byte_order` is wrong, or the address is off by one"
    return WordOrderFinding(_describe(odd[0], cause), is_certain=len(odd) >= _SUSPICIOUS_VALUES)


def _is_plausible(value: float) -> bool:
    return value == 0 or _SMALLEST <= abs(value) <= _LARGEST


def _describe(value: float, cause: str) -> str:
    return f"{value:.3g} is unlikely to be a real reading: {cause}; run `epagent tap` to see all four orders"
