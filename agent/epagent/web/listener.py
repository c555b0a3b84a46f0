"""Accepts connections, and limits their number and how long one may be idle.

aiohttp limits neither, and the daemon needs its file descriptors for judging.
"""

import asyncio
import errno
import math
import os
import socket
import ssl
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from aiohttp import web

MAX_CONNECTIONS = 128
IDLE_SECONDS = 30.0  # for a client to send a request's head, or to take more of the reply


@dataclass
class _Connection:
    """A client's connection, from before its TLS handshake until it is closed."""

    socket: socket.socket
    address: str
    idle_since: float  # infinite while a request is being answered
    opening: asyncio.Task[None] | None = None
    transport: asyncio.Transport | None = None

    def drop(self) -> None:
        if self.transport:
            self.transport.abort()
        else:  # in mid-handshake, which then fails and closes it
            with suppress(OSError):
                self.socket.shutdown(socket.SHUT_RDWR)


class Listener:
    """The web server's listening sockets and open connections."""

    def __init__(self) -> None:
        self.tls: ssl.SSLContext | None = None
        self._sockets: list[socket.socket] = []
        self._tasks: list[asyncio.Task[None]] = []
        self._open: list[_Connection] = []

    async def start(self, host: str, port: int, protocol: Callable[[], asyncio.Protocol]) -> None:
        found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
        errors = []
        for family, address in dict.fromkeys((entry[0], entry[4]) for entry in found):
            try:
                self._sockets.append(socket.create_server(address, family=family))
            except OSError as error:  # `localhost` names ::1 even where IPv6 is off
                errors.append(error)
        if taken := [error for error in errors if error.errno == errno.EADDRINUSE or not self._sockets]:
            raise OSError(taken[0].errno, os.strerror(taken[0].errno or 0))
        self._tasks = [asyncio.create_task(self._accept(each, protocol)) for each in self._sockets]
        self._tasks.append(asyncio.create_task(self._drop_idle()))

    async def stop(self) -> None:
        """Stops accepting. Open connections stay open."""
        tasks = [*self._tasks, *(each.opening for each in self._open if each.opening)]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        for each in self._sockets:
            each.close()

    @contextmanager
    def answering(self, request: web.Request) -> Iterator[None]:
        used = request.get_extra_info("socket")
        own = [each for each in self._open if used and each.socket.fileno() == used.fileno()]
        for connection in own:
            connection.idle_since = math.inf
        try:
            yield
        finally:
            for connection in own:
                connection.idle_since = time.monotonic()

    async def _accept(self, listening: socket.socket, protocol: Callable[[], asyncio.Protocol]) -> None:
        listening.setblocking(False)
        while True:
            try:
                accepted, peer = await asyncio.get_running_loop().sock_accept(listening)
            except OSError:  # such as when there are no free file descriptors
                await asyncio.sleep(0.1)
                continue
            self._make_room()
            connection = _Connection(accepted, peer[0], time.monotonic())
            connection.opening = asyncio.create_task(self._hand_over(connection, protocol))
            self._open.append(connection)
            await asyncio.sleep(0)  # a stream of arrivals must not keep the loop to itself

    async def _hand_over(self, connection: _Connection, protocol: Callable[[], asyncio.Protocol]) -> None:
        with suppress(OSError):  # such as plain HTTP to a TLS port; the transport closes the socket
            connection.socket.setsockopt(
                socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(1000 * IDLE_SECONDS)
            )
            connection.transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
                protocol, connection.socket, ssl=self.tls
            )

    def _make_room(self) -> None:
        """At the limit, drops a connection of the address with the most, so that it cannot block others."""
        self._open = [each for each in self._open if each.socket.fileno() >= 0]
        if len(self._open) >= MAX_CONNECTIONS:
            held = Counter(each.address for each in self._open)
            dropped = min(self._open, key=lambda each: (-held[each.address], each.idle_since))
            self._open.remove(dropped)
            dropped.drop()

    async def _drop_idle(self) -> None:
        while True:
            await asyncio.sleep(IDLE_SECONDS / 6)
            self._open = [each for each in self._open if each.socket.fileno() >= 0]
            for connection in self._open:
                if time.monotonic() - connection.idle_since > IDLE_SECONDS:
                    connection.drop()
