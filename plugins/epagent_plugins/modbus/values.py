"""Converts between values and the bytes of their registers."""

import struct
from array import array
from typing import NamedTuple

from epagent.plugin import Scalar, Value
from epagent_plugins.modbus.addresses import ModbusAddress
from epagent_plugins.modbus.settings import Order

_CODES = {"u16": "H", "i16": "h", "u32": "I", "i32": "i", "u64": "Q", "i64": "q", "f32": "f", "f64": "d"}
_CHARACTERS = "latin-1"  # every byte is one, so an id goes back as it came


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
    """A coil or a discrete input is one byte of `data`."""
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
    """The format for `struct`, and whether each register's bytes must change places for it."""
    layout = f"{address.length or 1}{_CODES[address.type]}"
    if address.width == 1:  # the standard fixes the order of a 16-bit number
        return f">{layout}", False
    return f"{'>' if orders.word == 'big' else '<'}{layout}", orders.word != orders.byte


def _swapped(data: bytes) -> bytes:
    registers = array("H", data)
    registers.byteswap()
    return registers.tobytes()
