"""Reads bytes from a serial port, or from anything that pyserial has a URL for."""

import asyncio
import errno
import queue
import select
import threading
import time
from contextlib import suppress
from typing import Annotated, Literal

import serial
from msgspec import Meta

from epagent.plugin import Message, PluginError, Settings, Source, SourceContext

_IDLE_SECONDS = 0.1  # no device pauses for this long inside a reading
_FLOW_CONTROL_SECONDS = 2.0  # how long flow control may delay a request
_DRIVER_BYTES = 4096  # how much the port's driver may have to send before a request
_MOST_BITS_PER_BYTE = 12
_BACKLOG_BYTES = 16 * 2**20
_UNSTORED_BYTES = 2**19
_MESSAGE_OVERHEAD = 200


class SerialSettings(Settings, frozen=True, kw_only=True):
    """The keys of a serial source."""

    port: Annotated[str, Meta(min_length=1)]
    baud: Annotated[int, Meta(ge=50, le=20_000_000)] = 9600
    data_bits: Literal[5, 6, 7, 8] = 8
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1
    flow_control: Literal["none", "rtscts", "xonxoff"] = "none"
    poll: str = ""
    poll_hex: str = ""
    poll_every: Annotated[float, Meta(ge=0.001, le=86400)] = 1.0

    def __post_init__(self) -> None:
        if self.poll and self.poll_hex:
            raise ValueError("give `poll` or `poll_hex`, not both")
        try:
            bytes.fromhex(self.poll_hex)
        except ValueError:
            raise ValueError('`poll_hex` is hexadecimal bytes, such as "01 03 0A"') from None


class SerialSource(Source):
    """Reads the port in a thread that never pauses, as the port's buffer would overflow in a slow commit."""

    settings_type = SerialSettings
    settings: SerialSettings

    def __init__(self, settings: SerialSettings, context: SourceContext) -> None:
        super().__init__(settings, context)
        self._request = settings.poll.encode() or bytes.fromhex(settings.poll_hex)
        self._arrivals: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._queued_bytes = self._taken_bytes = self._unstored_bytes = 0
        self._stored: asyncio.Future[None] | None = None  # the latest delivery
        self._failure: PluginError | None = None
        self._stopping = False
        self._thread = threading.Thread(target=self._work, name=f"serial {context.name}", daemon=True)
        self._loop = asyncio.get_running_loop()
        self._changed, self._ended = asyncio.Event(), asyncio.Event()

    async def start(self) -> None:
        self._thread.start()
        await self._changed.wait()
        if self._failure and self._arrivals.empty():
            raise self._failure

    async def run(self) -> None:
        while not self._failure:
            self._changed.clear()
            await self._deliver()
            await self._changed.wait()
        raise self._failure

    async def stop(self) -> None:
        self._stopping = True
        if self._thread.ident:
            await self._ended.wait()
        await self._deliver(last=True)

    async def _deliver(self, *, last: bool = False) -> None:
        messages = [self._arrivals.get() for _ in range(self._arrivals.qsize())]
        size = sum(len(message.data) + _MESSAGE_OVERHEAD for message in messages)
        self._taken_bytes += size
        if self._stored is None or self._stored.done():
            self._unstored_bytes = 0
        self._unstored_bytes += size
        # It waits for a commit now and then, so that a backlog stays here, where its size is limited.
        if self._unstored_bytes > (0 if last else _UNSTORED_BYTES):
            self._unstored_bytes = 0
            await self.context.deliver(messages)
        elif messages:
            self._stored = self.context.deliver_unhurried(messages)

    def _signal(self, event: asyncio.Event) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(event.set)

    def _work(self) -> None:
        """Opens the port and reads it, in the source's own thread."""
        settings = self.settings
        sending = _MOST_BITS_PER_BYTE * (len(self._request) + _DRIVER_BYTES) / settings.baud
        try:
            with serial.serial_for_url(
                settings.port,
                settings.baud,
                bytesize=settings.data_bits,
                parity=settings.parity[0].upper(),
                stopbits=settings.stop_bits,
                rtscts=settings.flow_control == "rtscts",
                xonxoff=settings.flow_control == "xonxoff",
                timeout=0 if _has_descriptor(settings.port) else min(_IDLE_SECONDS, settings.poll_every),
                write_timeout=_FLOW_CONTROL_SECONDS + sending if _has_descriptor(settings.port) else None,
                exclusive=True,
            ) as port:
                self._read(port)
        except Exception as error:  # pyserial's URL handlers and termios raise kinds of their own
            self._failure = PluginError(_explain(settings.port, error))
        finally:
            self._signal(self._changed)
            self._signal(self._ended)

    def _read(self, port: serial.Serial) -> None:
        name, request = self.settings.port, self._request
        idle = max(_IDLE_SECONDS, 30 / self.settings.baud)
        data = _read_chunk(port, idle)
        # A device that is already talking may be in the middle of a reading.
        self._put(Message(data, name, "port", opening="busy" if data else "quiet"))
        last = time.monotonic() if data else None
        next_poll, overflowed = 0.0, False
        while not self._stopping:
            if request and time.monotonic() >= next_poll:
                _send_request(port, request)
                next_poll = time.monotonic() + self.settings.poll_every
            wait = 0.5 if last is None else idle
            if request:
                wait = min(wait, max(0, next_poll - time.monotonic()))
            data = _read_chunk(port, wait)
            if self._queued_bytes - self._taken_bytes > _BACKLOG_BYTES:  # drop data until there is room
                if data:
                    overflowed = True
            elif overflowed:
                why = "the agent could not store readings as fast as they came"
                self._put(Message(data, name, "port", opening="busy", lost=why))
                last, overflowed = time.monotonic(), False
            elif data:
                self._put(Message(data, name, "port"))
                last = time.monotonic()
            elif last is not None and time.monotonic() - last >= idle:
                self._put(Message(b"", name, "port", ending="idle"))
                last = None

    def _put(self, message: Message) -> None:
        self._queued_bytes += len(message.data) + _MESSAGE_OVERHEAD
        self._arrivals.put(message)
        self._signal(self._changed)


def _has_descriptor(port: str) -> bool:
    """Whether pyserial gives this kind of port a file descriptor to wait on."""
    return not port.lower().startswith(("rfc2217://", "loop://", "cp2110://"))


def _send_request(port: serial.Serial, request: bytes) -> None:
    try:
        port.write(request)
    except serial.SerialTimeoutException:
        port.reset_output_buffer()  # or closing the port would wait for it to drain
        raise


def _read_chunk(port: serial.Serial, seconds: float) -> bytes:
    """Returns all waiting bytes, or none after `seconds`. Reading by line would be slow, and cut lines."""
    if port.timeout:
        first = port.read(1)
        return first + port.read(port.in_waiting)
    waiting = select.poll()
    waiting.register(port.fileno(), select.POLLIN)
    return port.read(65536) if waiting.poll(1000 * seconds) else b""


def _explain(port: str, error: Exception) -> str:
    code, text = getattr(error, "errno", None), str(error)
    if isinstance(error, serial.SerialTimeoutException):
        return f"the device on {port} takes no requests; check `flow_control` and the cable"
    if code == errno.ENOENT:
        return f"{port} does not exist; is the device plugged in?"
    if code == errno.EACCES:
        return f"no permission to open {port}; the user must be in its group, usually dialout"
    if code in (errno.EAGAIN, errno.EBUSY):
        return f"{port} is in use by another program"
    if "returned no data" in text or code == errno.EIO or "Input/output error" in text:
        return f"{port} is gone: the device was unplugged, or another program reads the port"
    return f"{port}: {text}"
