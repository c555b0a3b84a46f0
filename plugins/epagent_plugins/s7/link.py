"""Exchanges requests and replies with an S7 over one connection.

python-snap7 opens it and builds the requests, and this module checks the replies. The library's own parser
loses the reason for a refusal, gives up on all items if one is refused, and does not compare an item's length
with what was asked for.
"""

import asyncio
import logging
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

from snap7 import AsyncClient
from snap7.datatypes import S7Area, S7WordLen
from snap7.error import S7Error, S7TimeoutError

from epagent.plugin import PluginError, connect_tcp
from epagent_plugins.s7.addresses import Area
from epagent_plugins.s7.requests import Item
from epagent_plugins.s7.settings import S7Settings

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
_AREAS = {"DB": S7Area.DB, "M": S7Area.MK, "I": S7Area.PE, "Q": S7Area.PA}
_LARGEST_PDU = 960  # an S7-1500's; the others answer with less
_WRITE_HEADER = 28

T = TypeVar("T")

logging.getLogger("snap7").setLevel(logging.CRITICAL + 1)


class WrongReply(Exception):
    """A reply does not fit its request, so nothing more on this link can be trusted."""


class RequestRefused(Exception):
    """The PLC refused a whole request."""

    def __init__(self, code: int) -> None:
        super().__init__(f"error {code:#06x}; {ACCESS_REMEDY}")


class S7Connection:
    """A connection to an S7 that sends one request at a time, and closes after any failure."""

    def __init__(self, settings: S7Settings) -> None:
        self._settings, self._client = settings, AsyncClient()
        self._client.pdu_length = _LARGEST_PDU
        self._has_answered = False
        self.name = f"the PLC at {settings.host}:{settings.port}"

    @property
    def pdu_size(self) -> int:
        return min(self._client.pdu_length, _LARGEST_PDU)

    @property
    def longest_write(self) -> int:
        return self.pdu_size - _WRITE_HEADER

    async def open(self) -> None:
        try:
            await connect_tcp(self._connect(), self.name, self._settings.timeout)
        except PluginError:
            self.abort()
            raise

    async def _connect(self) -> asyncio.BaseTransport:
        settings = self._settings
        try:
            await self._client.connect(settings.host, settings.rack, settings.slot, settings.port)
        except S7TimeoutError:
            raise TimeoutError from None
        except S7Error as error:
            cause = error.__context__  # the library wraps the system's error in its own
            if isinstance(cause, OSError | UnicodeError) and not isinstance(cause, ConnectionResetError):
                raise cause from None
            raise PluginError(
                f"{self.name} gave no S7 connection to rack {settings.rack}, slot {settings.slot}; "
                "check `rack` and `slot` (1 for an S7-1200 or S7-1500, 2 for an S7-300), "
                "and that the PLC has a free connection"
            ) from None
        connection = self._client.connection
        assert connection and connection._writer
        # The library's timeout is fixed at 5 s, costs two tasks for each reply, and can hide a cancellation.
        connection.timeout = None  # type: ignore[assignment]
        return connection._writer.transport

    async def read(self, items: Sequence[Item]) -> list[bytes | str]:
        """Returns each item's bytes, or the reason why the PLC refused it."""
        request = self._client.protocol.build_multi_read_request(
            [(_AREAS[item.area.kind], item.area.block, item.start, item.size) for item in items]
        )
        sizes = [item.size for item in items]
        found = await self._ask(request, "a read", lambda data: read_items(data, sizes))
        return [refusal(item) if isinstance(item, int) else item for item in found]

    async def write(self, area: Area, start: int, bit: int | None, data: bytes, what: str) -> None:
        """Writes bytes. With a `bit`, the PLC changes only that bit."""
        unit, position = (S7WordLen.BYTE, start) if bit is None else (S7WordLen.BIT, start * 8 + bit)
        request = self._client.protocol.build_write_request(
            _AREAS[area.kind], area.block, position, unit, data
        )
        code = await self._ask(request, f"the write to {what}", write_code)
        if code != ACCEPTED:
            raise PluginError(f"{self.name} refused the write to {what}: {refusal(code)}")

    async def _ask(self, request: bytes, what: str, parse: Callable[[bytes], T]) -> T:
        try:
            return parse(body(request, await self._exchange(request)))
        except RequestRefused as error:
            raise PluginError(f"{self.name} refused {what} with {error}") from None
        except WrongReply as error:
            self.abort()
            raise PluginError(f"{self.name} gave a wrong reply to {what}: {error}") from None
        except TimeoutError:
            raise PluginError(f"{self.name} did not answer {what} in {self._settings.timeout:g} s") from None
        except S7Error:
            hint = "" if self._has_answered else f" at the first request; {ACCESS_REMEDY}"
            raise PluginError(f"lost the link to {self.name}{hint}") from None

    async def _exchange(self, request: bytes) -> bytes:
        connection = self._client.connection
        if connection is None:
            raise PluginError(f"the link to {self.name} is closed")
        try:
            async with asyncio.timeout(self._settings.timeout):
                await connection.send_data(request)
                reply = await connection.receive_data()
                while not reply:  # an empty frame only keeps the link alive
                    reply = await connection.receive_data()
        except BaseException:
            self.abort()
            raise
        self._has_answered = True
        return reply

    def abort(self) -> None:
        connection, self._client.connection = self._client.connection, None
        if connection and (writer := connection._writer):
            writer.transport.abort()

    async def close(self) -> None:
        connection = self._client.connection
        if connection:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._settings.timeout):
                    await connection.disconnect()
        self._client.connection = None


def refusal(code: int) -> str:
    """Explains why an item was refused. An optimized block gets the same code as a short or missing one."""
    return (
        f"{_ITEM_REFUSALS.get(code, 'it gives no known reason')} (code {code:#04x}). "
        f"Check the block's number and length; {ACCESS_REMEDY}"
    )


def body(request: bytes, reply: bytes) -> bytes:
    """Checks a reply's header against the request, and returns its data."""
    if len(reply) < _HEADER.size:
        raise WrongReply("it is cut short")
    protocol, kind, _, reference, parameter_size, data_size, error = _HEADER.unpack_from(reply)
    if protocol != _PROTOCOL or kind not in _REPLY_TYPES:
        raise WrongReply("it is not an S7 reply")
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
    """Returns each item's bytes, or the code with which it was refused."""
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
