"""The class that a PLC driver extends, and the helper with which it connects over TCP."""

import asyncio
import os
import socket
import struct
from abc import abstractmethod
from collections.abc import Awaitable, Mapping, Sequence
from contextlib import suppress
from typing import Any, ClassVar, cast

from epagent.plugin.base import PluginError, Source, SourceContext
from epagent.plugin.station.contract import BadValue, Scalar, StationContext, Value
from epagent.plugin.station.handshake import Handshake
from epagent.plugin.station.panel import Panel
from epagent.plugin.station.plc import Plc, run_together
from epagent.plugin.station.polling import Polling, watch_parts
from epagent.plugin.station.settings import StationSettings

_SHOWN_SAMPLES = 4
_FINISH_SECONDS = 0.5
_RESET_AT_CLOSE = struct.pack("ii", 1, 0)  # SO_LINGER on, for no time


class Station(Source):
    """A source that reads a PLC and answers it. A driver implements `connect`, `read`, `write` and `close`.

    This class does the handshake and the polling, and no two calls to the driver overlap. A driver gives up
    on each request after `settings.timeout`, and never sends one again by itself. When the link fails it
    raises, and the agent makes a new object.
    """

    settings_type: ClassVar[type[StationSettings]] = StationSettings

    def __init__(self, settings: Any, context: SourceContext) -> None:
        super().__init__(settings, context)
        self.__plc = Plc(self, settings)
        self.__panel: Panel | None = None

    @abstractmethod
    async def connect(self) -> None: ...

    @abstractmethod
    async def read(self, addresses: Sequence[str]) -> Sequence[Value]:
        """Returns one value for each address, fresh from the PLC. An array is a list."""

    @abstractmethod
    async def write(self, values: Mapping[str, Scalar]) -> None:
        """Converts each value to its address's type. Returns once the PLC has confirmed them all."""

    async def close(self) -> None:
        """Drops the connection. It is also called after a `connect` that failed or never began."""

    async def describe(self, address: str) -> Sequence[str]:
        """Returns lines that describe the present value at the address, for `epagent tap`."""
        (value,) = await self.read([address])
        if isinstance(value, BadValue):
            return [f"BAD: {value.why}"]
        if isinstance(value, list):
            first = ", ".join(f"{number:.7g}" for number in value[:_SHOWN_SAMPLES])
            return [f"{first}{', ...' if len(value) > _SHOWN_SAMPLES else ''} ({len(value)} values)"]
        return [f"{value:.7g}" if isinstance(value, float) else repr(value)]

    async def start(self) -> None:
        await self.connect()
        # A PLC may take the connection and refuse every request, and must not count as up then.
        await self.read([self.settings.read[self.settings.trigger or next(iter(self.settings.read))]])

    async def run(self) -> None:
        settings, context = self.settings, cast("StationContext", self.context)
        plc = self.__plc
        if context.temporary:
            for table, addresses in (("read", settings.read), ("write", settings.write)):
                for name, address in addresses.items():
                    for line in await self.describe(address):
                        context.show(f"{table}.{name} ({address}): {line}")
            if settings.trigger is None:
                await Polling(plc, context, None).run()
            else:
                await watch_parts(plc, context)
            return
        self.__panel = panel = Panel(plc, context)
        work = Polling(plc, context, panel) if settings.trigger is None else Handshake(plc, context, panel)
        await run_together(work.run(), panel.run())

    async def stop(self) -> None:
        try:
            if self.__panel:
                await self.__panel.switch_off()
            await self.__plc.finish(_FINISH_SECONDS)
        finally:
            await self.close()


async def connect_tcp(opening: Awaitable[asyncio.BaseTransport | None], plc: str, timeout: float) -> None:
    """Awaits a driver's own call that connects to `plc`, and makes the new connection safe for answers.

    `opening` returns the connection's transport, or None if that has closed already. A failure or a timeout
    becomes a PluginError that names `plc`, the cause and what to check.

    Closing the connection then drops what is unsent, also if the agent is killed. The kernel would otherwise
    go on sending, and an old result could reach the PLC while it waits for the next part's.
    """
    try:
        async with asyncio.timeout(timeout):
            transport = await opening
    except (OSError, UnicodeError) as error:
        raise PluginError(f"cannot connect to {plc}: {_why_not_connected(error)}") from None
    if transport:
        with suppress(OSError):  # the connection is lost already, as the first request will find
            link = transport.get_extra_info("socket")
            link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_AT_CLOSE)


def _why_not_connected(error: OSError | UnicodeError) -> str:
    if isinstance(error, TimeoutError):
        return "it did not answer in time; check the host, the cable, any firewall, and that the PLC is on"
    if isinstance(error, socket.gaierror | UnicodeError):
        return "that name is not known; check the host"
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused; check the host and the port, and that the PLC's server is on"
    # Where a name has several addresses that fail differently, asyncio gives no error number.
    cause = os.strerror(error.errno).lower() if error.errno else "none of its addresses can be reached"
    return f"{cause}; check the host, the port and the network"
