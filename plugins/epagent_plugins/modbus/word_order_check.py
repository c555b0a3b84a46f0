"""Notices floats that are read in the wrong order. Such floats are finite, so nothing else refuses them."""

import math
from typing import NamedTuple

from epagent_plugins.modbus.addresses import ModbusAddress
from epagent_plugins.modbus.values import NUMBER_ORDERS, Orders, numbers

# A wrong order makes the exponent random, which puts most values outside these, and whole numbers always.
_SMALLEST, _LARGEST = 1e-15, 1e15
_TELLING_VALUES = 4
_PROVING_VALUES = 12
_TELLING_SHARE = 0.25


class WordOrderFinding(NamedTuple):
    """What some floats show about the configured order."""

    suspicion: str = ""
    is_certain: bool = False  # with a suspicion the order is then wrong, and without one it is right


def examine(address: ModbusAddress, data: bytes, orders: Orders) -> WordOrderFinding:
    """Checks whether the floats are plausible in the configured order.

    Odd values alone prove nothing, as a filter decays to them. Another order must also make all plausible.
    """
    values = {value for value in numbers(address, data, orders) if value and math.isfinite(value)}
    odd = [value for value in values if not _is_plausible(value)]
    if not odd:
        return WordOrderFinding(is_certain=len(values) >= _PROVING_VALUES)
    if len(odd) < _TELLING_SHARE * len(values):
        return WordOrderFinding()
    if not any(all(map(_is_plausible, numbers(address, data, other))) for other in NUMBER_ORDERS.values()):
        if len(odd) < _TELLING_VALUES:
            return WordOrderFinding()
        return WordOrderFinding(_describe(odd[0], "the type or the address may be wrong"))
    cause = "`word_order` or `byte_order` is wrong, or the address is off by one"
    return WordOrderFinding(_describe(odd[0], cause), is_certain=len(odd) >= _TELLING_VALUES)


def _is_plausible(value: float) -> bool:
    return value == 0 or _SMALLEST <= abs(value) <= _LARGEST


def _describe(value: float, cause: str) -> str:
    return f"{value:.3g} is unlikely to be a real reading: {cause}; run `epagent tap` to see all four orders"
