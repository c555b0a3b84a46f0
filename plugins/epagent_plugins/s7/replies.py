"""Checks replies, and takes them apart.

python-snap7's own parser loses the reason for a refusal, gives up on all items if one is refused, and does
not compare an item's length with what was asked for.
"""

import struct
from collections.abc import Sequence

ACCEPTED = 0xFF
ACCESS_REMEDY = (
    'on an S7-1200 or S7-1500, switch on "Permit access with PUT/GET communication" '
    "in the CPU's properties, "
    'switch off "Optimized block access" in the block\'s, and download both'
)

_HEADER = struct.Struct(">BBH2sHHH")
_ITEM = struct.Struct(">BBH")
_PROTOCOL, _REPLY_TYPES = 0x32, (2, 3)
_SIZED_IN_BITS = (4, 5)
_ITEM_REFUSALS = {
    0x01: "it reports a hardware fault",
    0x03: "access is not allowed",
    0x05: "the address is out of range",
    0x06: "it does not take that type there",
    0x07: "the type does not match",
    0x0A: "it has no such block or area",
}


class WrongReply(Exception):
    """Nothing more on this link can be trusted."""


class RequestRefused(Exception):
    def __init__(self, code: int) -> None:
        super().__init__(f"error {code:#06x}; {ACCESS_REMEDY}")


def refusal(code: int) -> str:
    """Why one item was refused. An optimized block is refused just as a short or a missing one is."""
    return (
        f"{_ITEM_REFUSALS.get(code, 'it gives no known reason')} (code {code:#04x}). "
        f"Check the block's number and length; {ACCESS_REMEDY}"
    )


def body(request: bytes, reply: bytes) -> bytes:
    if len(reply) < _HEADER.size:
        raise WrongReply("it is cut short")
    protocol, kind, _, reference, parameter_size, data_size, error = _HEADER.unpack_from(reply)
    if protocol != _PROTOCOL or kind not in _REPLY_TYPES:
        raise WrongReply("it is no S7 reply")
    if reference != request[4:6]:
        raise WrongReply("it belongs to another request")
    if error:
        raise RequestRefused(error)
    if len(reply) != _HEADER.size + parameter_size + data_size:
        raise WrongReply("its length is not what its header says")
    data_start = _HEADER.size + parameter_size
    if reply[_HEADER.size : data_start] != request[10:12]:
        raise WrongReply("it has another function or number of items than the request")
    return reply[data_start:]


def read_items(data: bytes, sizes: Sequence[int]) -> list[bytes | int]:
    """Each item's bytes, or the code with which it was refused."""
    items: list[bytes | int] = []
    end = 0
    for size in sizes:
        start = end + end % 2 + _ITEM.size
        if start > len(data):
            raise WrongReply("an item is missing")
        code, unit, length = _ITEM.unpack_from(data, start - _ITEM.size)
        if code != ACCEPTED:  # no bytes follow, whatever its length says
            items.append(code)
            end = start
            continue
        if length != (size * 8 if unit in _SIZED_IN_BITS else size):
            raise WrongReply(f"an item does not have the {size} bytes that were asked for")
        end = start + size
        items.append(data[start:end])
    if len(data) not in (end, end + end % 2):
        raise WrongReply("its items do not add up to its length")
    return items


def write_code(data: bytes) -> int:
    if len(data) != 1:
        raise WrongReply("it does not confirm exactly one item")
    return data[0]
