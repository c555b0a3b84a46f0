"""A source that takes each UDP datagram as one message."""

import asyncio
import socket

from epagent.plugin import Message, PluginError, Settings, Source


class UdpSettings(Settings, frozen=True):
    port: int
    host: str = "127.0.0.1"


class UdpSource(Source):
    settings_type = UdpSettings
    _socket: socket.socket | None = None

    async def start(self) -> None:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        try:
            self._socket.bind((self.settings.host, self.settings.port))
        except OSError as error:
            raise PluginError(f"cannot listen on port {self.settings.port}: {error.strerror}") from None

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        while self._socket:
            data, (sender, _) = await loop.sock_recvfrom(self._socket, 65536)
            await self.context.deliver([Message(data, origin=sender)])

    async def stop(self) -> None:
        if self._socket:
            self._socket.close()
