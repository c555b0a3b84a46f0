"""Carries bytes to a PLC and back, over TCP or a serial line."""

import asyncio
import errno
import os
import termios
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from weakref import WeakValueDictionary

import serial

from epagent.plugin import PluginError, connect_tcp
from epagent_plugins.modbus.settings import ModbusSettings

_MOST_RECEIVED = 4096  # many times the longest reply
_CHARACTER_BITS = 11
_SHORTEST_PAUSE = 0.00175  # between two frames, by the standard


class Wire(ABC):
    """Sends frames to a PLC, and collects the bytes that come back."""

    def __init__(self) -> None:
        self.lock = asyncio.Lock()
        self.received = bytearray()
        self.failure = ""
        self._waiter: asyncio.Future[None] | None = None

    @abstractmethod
    async def open(self, settings: ModbusSettings) -> None: ...

    @abstractmethod
    async def send(self, frame: bytes) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...

    async def wait_for_bytes(self) -> None:
        """Returns when more has been received. Raises ConnectionError if nothing more can be."""
        self._raise_failure()
        self._waiter = asyncio.get_running_loop().create_future()
        await self._waiter

    def _raise_failure(self) -> None:
        if self.failure:
            raise ConnectionError(self.failure)

    def _take(self, data: bytes) -> None:
        self.received += data
        del self.received[:-_MOST_RECEIVED]
        self._wake()

    def _fail(self, why: str) -> None:
        self.failure = self.failure or why
        self._wake()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)


class TcpWire(Wire, asyncio.Protocol):
    """A TCP connection to one PLC."""

    _transport: asyncio.Transport | None = None

    async def open(self, settings: ModbusSettings) -> None:
        await connect_tcp(self._connect(settings), settings.device, settings.timeout)

    async def _connect(self, settings: ModbusSettings) -> asyncio.Transport:
        loop = asyncio.get_running_loop()
        self._transport, _ = await loop.create_connection(lambda: self, settings.host, int(settings.port))
        return self._transport

    def data_received(self, data: bytes) -> None:
        self._take(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._fail("the connection was lost; the PLC may have restarted, or have too many clients")

    async def send(self, frame: bytes) -> None:
        self._raise_failure()
        assert self._transport
        self._transport.write(frame)

    async def close(self) -> None:
        if self._transport:
            self._transport.abort()
            await asyncio.sleep(0)  # the socket closes in the loop's next turn


class SerialWire(Wire):
    """A serial line, which all sources on that port share by taking turns."""

    def __init__(self) -> None:
        super().__init__()
        self._port: serial.Serial | None = None
        self._users = 0
        self._line: tuple[int, str, int] | None = None
        self._pause = self._heard_at = 0.0

    async def open(self, settings: ModbusSettings) -> None:
        self._users += 1
        line = (settings.baud, settings.parity, settings.stop_bits)
        async with self.lock:
            if self._port and not self.failure:
                if line != self._line:
                    raise PluginError(
                        f"another source has {settings.port} open with another `baud`, `parity` or "
                        "`stop_bits`; all on one line need the same"
                    )
                return
            await self._close_port()
            self._port = await asyncio.to_thread(_open_port, settings)
            self._line, self.failure = line, ""
            self._pause = max(_SHORTEST_PAUSE, 3.5 * character_seconds(settings))
            asyncio.get_running_loop().add_reader(self._port.fileno(), self._read, self._port.fileno())

    async def send(self, frame: bytes) -> None:
        while (wait := self._heard_at + self._pause - time.monotonic()) > 0:
            await asyncio.sleep(wait)
        self._raise_failure()
        assert self._port
        self.received.clear()
        with suppress(OSError):
            if os.write(self._port.fileno(), frame) == len(frame):
                return
        self._fail("the port takes no data; was the adapter unplugged?")
        self._raise_failure()

    async def close(self) -> None:
        self._users -= 1
        if not self._users:
            async with self.lock:
                await self._close_port()

    def _read(self, descriptor: int) -> None:
        try:
            data = os.read(descriptor, _MOST_RECEIVED)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if data:
            self._heard_at = time.monotonic()
            self._take(data)
        else:
            asyncio.get_running_loop().remove_reader(descriptor)
            self._fail("the port is gone: the adapter was unplugged, or another program reads it")

    async def _close_port(self) -> None:
        if port := self._port:
            self._port = None
            asyncio.get_running_loop().remove_reader(port.fileno())
            await asyncio.to_thread(_drop_port, port)


_lines: WeakValueDictionary[tuple[asyncio.AbstractEventLoop, str], SerialWire] = WeakValueDictionary()


async def wire_for(settings: ModbusSettings) -> Wire:
    if isinstance(settings.port, int):
        return TcpWire()
    path = await asyncio.to_thread(os.path.realpath, settings.port)
    return _lines.setdefault((asyncio.get_running_loop(), path), SerialWire())


def character_seconds(settings: ModbusSettings) -> float:
    return _CHARACTER_BITS / settings.baud


def _open_port(settings: ModbusSettings) -> serial.Serial:
    path, parity = str(settings.port), settings.parity[0].upper()
    try:
        return serial.Serial(path, settings.baud, parity=parity, stopbits=settings.stop_bits, exclusive=True)
    except (OSError, ValueError, termios.error) as error:
        raise PluginError(_explain_serial(path, error)) from None


def _drop_port(port: serial.Serial) -> None:
    with suppress(OSError, termios.error):
        port.reset_output_buffer()
    port.close()


def _explain_serial(path: str, error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code == errno.ENOENT:
        return f"{path} does not exist; is the adapter plugged in?"
    if code == errno.EACCES:
        return f"no permission to open {path}; the user must be in its group, usually dialout"
    if code in (errno.EAGAIN, errno.EBUSY):
        return f"{path} is in use by another program, or by a source that is not Modbus"
    return f"cannot open {path} as a serial port with this `baud`, `parity` and `stop_bits`: {error}"
