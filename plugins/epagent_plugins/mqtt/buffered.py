"""paho's client, with buffers in place of a socket."""

import io
from typing import Any

from paho.mqtt import client as paho


class Wire:
    """The socket as paho sees it: two buffers."""

    def __init__(self) -> None:
        self.incoming = io.BytesIO()
        self.outgoing: list[bytes] = []

    def recv(self, size: int) -> bytes:
        if data := self.incoming.read(size):
            return data
        raise BlockingIOError

    def send(self, data: bytes) -> int:
        self.outgoing.append(data)
        return len(data)

    def setblocking(self, flag: bool) -> None:
        pass

    def close(self) -> None:
        pass


class BufferedClient(paho.Client):
    wire: Wire

    def _create_socket(self) -> Any:
        return self.wire

    def adopt_keepalive(self, seconds: int) -> None:
        """paho 2.1 ignores the broker's choice, and its setter refuses an open connection."""
        self._keepalive = seconds
