"""Sends one Modbus request at a time and checks its reply. pymodbus builds and parses the frames.

The library's own clients are not used. They hide why a connection failed, notice a lost one only at the
timeout, and connect again by themselves, which could carry a stale answer to a PLC that has restarted.
"""

import asyncio
import logging
import struct

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU, bit_message, register_message

from epagent.plugin import PluginError
from epagent_plugins.modbus.addresses import COIL, DISCRETE, HOLDING, INPUT, DataTable
from epagent_plugins.modbus.requests import RefusedError
from epagent_plugins.modbus.settings import ModbusSettings
from epagent_plugins.modbus.wires import Wire, character_seconds, wire_for

GATEWAY_FAULTS = {
    10: "the gateway has no path to this unit (exception 10); check `unit_id` and the gateway's routes",
    11: "the device behind the gateway did not answer (exception 11); check it, its wiring and `unit_id`",
}

logging.getLogger("pymodbus").propagate = False
logging.getLogger("pymodbus").addHandler(logging.NullHandler())

_READS: dict[DataTable, type[ModbusPDU]] = {
    HOLDING: register_message.ReadHoldingRegistersRequest,
    INPUT: register_message.ReadInputRegistersRequest,
    COIL: bit_message.ReadCoilsRequest,
    DISCRETE: bit_message.ReadDiscreteInputsRequest,
}
_ERROR_BIT = 0x80
_GLITCHES = (0x00, 0xFF)  # never a unit id; an RS-485 line produces them when it changes direction
_FRAMING_BYTES = 8  # at most, around the data of a reply
_SECOND_REPLY_SECONDS = 0.1


class Client:
    """A Modbus connection. An exception reply raises RefusedError, and a PluginError closes it."""

    def __init__(self, settings: ModbusSettings) -> None:
        self._settings, self._is_serial = settings, isinstance(settings.port, str)
        self._framer = (FramerRTU if self._is_serial else FramerSocket)(DecodePDU(is_server=False))
        self._byte_seconds = character_seconds(settings) if self._is_serial else 0.0
        self._wire: Wire | None = None
        self._transaction = 0
        self._is_synchronised = not self._is_serial

    async def connect(self) -> None:
        self._wire = await wire_for(self._settings)
        try:
            await self._wire.open(self._settings)
        except BaseException:
            await self.close()
            raise

    async def close(self) -> None:
        if wire := self._wire:
            self._wire = None
            await wire.close()

    async def read(self, table: DataTable, start: int, count: int) -> bytes:
        """Returns two bytes for each register, or one for each bit."""
        size = (count + 7) // 8 if table.has_bits else 2 * count
        data = await self._ask(_READS[table](address=start, count=count), bytes([size]), size)
        return bytes(data[bit // 8] >> bit % 8 & 1 for bit in range(count)) if table.has_bits else data

    async def write(self, table: DataTable, start: int, data: bytes) -> None:
        """Writes whole registers, or one coil."""
        request: ModbusPDU
        if table.has_bits:
            request = bit_message.WriteSingleCoilRequest(address=start, bits=[bool(data[0])])
            confirmed = 0xFF00 if data[0] else 0
        else:
            confirmed = len(data) // 2
            registers = list(struct.unpack(f">{confirmed}H", data))
            request = register_message.WriteMultipleRegistersRequest(address=start, registers=registers)
        await self._ask(request, struct.pack(">HH", start, confirmed), 0)

    async def _ask(self, request: ModbusPDU, head: bytes, size: int) -> bytes:
        """Sends a request, and returns the `size` bytes that follow the function's code and `head`."""
        if not (wire := self._wire):
            raise PluginError(f"{self._settings.device}: the link is closed")
        try:
            async with wire.lock:
                reply = await self._exchange(wire, request, size)
            return _content(reply, request.function_code, head, size)
        except RefusedError:
            raise
        except BaseException as error:
            await self.close()
            if isinstance(error, TimeoutError):
                raise PluginError(self._timeout_message()) from None
            if isinstance(error, ConnectionError):
                raise PluginError(f"{self._settings.device}: {error}") from None
            raise

    async def _exchange(self, wire: Wire, request: ModbusPDU, size: int) -> bytes:
        self._transaction = self._framer.next_transaction_id(self._transaction)
        request.dev_id, request.transaction_id = self._settings.unit_id, self._transaction
        frame = self._framer.buildFrame(request)
        on_the_line = (len(frame) + size + _FRAMING_BYTES) * self._byte_seconds
        async with asyncio.timeout(self._settings.timeout + on_the_line):
            await wire.send(frame)
            while not (reply := self._take_reply(wire.received)):
                await wire.wait_for_bytes()
        if not self._is_synchronised:
            # RTU requests have no numbers, so only a second reply shows that the first was an old one.
            await asyncio.sleep(_SECOND_REPLY_SECONDS + on_the_line)
            if len(wire.received) >= self._framer.MIN_SIZE:
                raise ConnectionError(
                    "two replies came to one request; one is late, or two devices have this id"
                )
            self._is_synchronised = True
        return reply

    def _take_reply(self, received: bytearray) -> bytes:
        """Takes the reply out of `received`. Returns no bytes until it is complete."""
        while received:
            if self._is_serial and received[0] in _GLITCHES:
                del received[0]
                continue
            used, unit, transaction, reply = self._framer.decode(bytes(received))
            if not used:
                break
            if not reply and self._is_serial:
                raise ConnectionError(
                    "a reply was damaged; check `baud`, `parity`, the wiring and its termination"
                )
            if not reply:
                raise ConnectionError("the reply is not Modbus TCP; check `port`")
            del received[:used]
            if transaction != self._transaction:
                raise ConnectionError(f"the reply to request {self._transaction} is marked {transaction}")
            # Over TCP the number is proof enough, and devices that have no unit id give back any.
            if unit == self._settings.unit_id or not self._is_serial:
                return reply
        return b""

    def _timeout_message(self) -> str:
        keys = (
            "`unit_id`, `baud`, `parity` and the wiring" if self._is_serial else "`unit_id` and the network"
        )
        settings = self._settings
        return f"{settings.device} did not answer within {settings.timeout:g} s; check the PLC, {keys}"


def _content(reply: bytes, function: int, head: bytes, size: int) -> bytes:
    if len(reply) == 2 and reply[0] == function | _ERROR_BIT:
        if fault := GATEWAY_FAULTS.get(reply[1]):
            raise ConnectionError(fault)
        raise RefusedError(reply[1])
    start = 1 + len(head)
    if reply[0] == function and size and len(reply) != start + size:
        raise ConnectionError(
            f"the reply has {max(0, len(reply) - start)} bytes of data in place of {size}; "
            "if the device limits a request, lower `max_registers`"
        )
    if reply[:start] != bytes([function]) + head or len(reply) != start + size:
        raise ConnectionError(f"the reply does not fit the request: it begins {reply[:8].hex(' ')}")
    return reply[start:]
