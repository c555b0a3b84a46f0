"""Fits a list of addresses into few requests."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from epagent_plugins.modbus.addresses import Address, Table

_GAP = 16  # registers; on a serial line, more take longer than another request
_BITS = 16  # in a register


class Packing(IntEnum):
    """From the fewest requests to the kind that any PLC takes."""

    ACROSS_GAPS = 0
    NEIGHBOURS = 1
    ALONE = 2


class Piece(NamedTuple):
    """The part of an address that one request reads."""

    owner: int  # its place in the list of addresses
    start: int
    end: int


@dataclass
class Request:
    table: Table
    start: int
    end: int
    pieces: list[Piece] = field(default_factory=list)


class Plan(NamedTuple):
    addresses: Sequence[Address]
    packing: Packing
    requests: list[Request]


def plan(addresses: Sequence[Address], packing: Packing, max_registers: int) -> Plan:
    requests: list[Request] = []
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
                requests.append(last := Request(address.table, start, start))
            room = last.start + most - start
            end = min(address.end, start + room - room % address.width)
            last.pieces.append(Piece(owner, start, end))
            last.end, start = max(last.end, end), end
    return Plan(addresses, packing, requests)
