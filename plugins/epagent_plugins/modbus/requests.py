"""Packs a list of addresses into few read requests, and explains why a PLC refused one."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from epagent_plugins.modbus.addresses import DataTable, ModbusAddress, in_words, numbering_hint

_GAP = 16  # registers; on a serial line, more take longer than another request
_BITS = 16  # in a register

_BUSY = (5, 6)
_MEANINGS = {
    1: "the PLC does not offer this function for this table",
    2: "the PLC has no such address, or protects it",
    3: "the PLC does not take this value, or this many registers at once (see `max_registers`)",
    4: "the PLC could not carry out the request",
    **dict.fromkeys(_BUSY, "the PLC is busy"),
}


class RefusedError(Exception):
    """The PLC answered a request with an exception code."""

    def __init__(self, code: int) -> None:
        super().__init__(code)
        self.code = code

    @property
    def is_busy(self) -> bool:
        """Whether the PLC is only busy, which says nothing about the addresses."""
        return self.code in _BUSY

    def explain(self, address: ModbusAddress, end: int | None = None) -> str:
        meaning = _MEANINGS.get(self.code, "see the PLC's manual")
        hint = "" if self.is_busy else numbering_hint(address)
        where = in_words(address.table, address.start, end or address.end)
        return f"{where}: refused with exception {self.code}: {meaning}{hint}"


class Packing(IntEnum):
    """How addresses may share requests, from the fewest requests to the form that any PLC takes."""

    ACROSS_GAPS = 0
    NEIGHBOURS = 1
    ALONE = 2


class AddressPart(NamedTuple):
    """The part of an address that one request reads."""

    owner: int  # its place in the list of addresses
    start: int
    end: int


@dataclass
class ReadRequest:
    """One request for a range of registers or bits, and the addresses that it serves."""

    table: DataTable
    start: int
    end: int
    pieces: list[AddressPart] = field(default_factory=list)


class Plan(NamedTuple):
    """The requests that read a list of addresses."""

    addresses: Sequence[ModbusAddress]
    packing: Packing
    requests: list[ReadRequest]


def plan(addresses: Sequence[ModbusAddress], packing: Packing, max_registers: int) -> Plan:
    """Puts the addresses into requests of at most `max_registers`. A number is never split between two."""
    requests: list[ReadRequest] = []
    for owner, address in sorted(enumerate(addresses), key=lambda pair: (pair[1].table, pair[1].start)):
        scale = _BITS if address.table.has_bits else 1
        gap = _GAP * scale if packing == Packing.ACROSS_GAPS else 0
        most, start = max_registers * scale, address.start
        while start < address.end:
            last = requests[-1] if requests and packing != Packing.ALONE else None
            if not (
                last
                and last.table == address.table
                and last.start <= start <= last.end + gap
                and start + address.width <= last.start + most
            ):
                requests.append(last := ReadRequest(address.table, start, start))
            room = last.start + most - start
            end = min(address.end, start + room - room % address.width)
            last.pieces.append(AddressPart(owner, start, end))
            last.end, start = max(last.end, end), end
    return Plan(addresses, packing, requests)
