"""Enforces the in-flight window that Debian 12's Mosquitto 2.0.11 does not."""

import asyncio
import threading
from contextlib import suppress

_PUBLISH, _PUBACK = 3, 4


async def _packet(reader: asyncio.StreamReader) -> bytes:
    header = await reader.readexactly(2)
    while header[-1] & 128:
        header += await reader.readexactly(1)
    length = sum((byte & 127) << 7 * at for at, byte in enumerate(header[1:]))
    return header + await reader.readexactly(length)


class WindowRelay:
    """A relay on loopback that lets a client have only so many unacknowledged messages."""

    def __init__(self, broker_port: int, window: int) -> None:
        self._broker_port, self._window, self._loop = broker_port, window, asyncio.new_event_loop()

    def __enter__(self) -> int:
        self._server = self._loop.run_until_complete(asyncio.start_server(self._serve, "127.0.0.1", 0))
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        return self._server.sockets[0].getsockname()[1]

    def __exit__(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._server.close)

    async def _serve(self, from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        from_broker, to_broker = await asyncio.open_connection("127.0.0.1", self._broker_port)
        room, waiting = self._window, []

        async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            nonlocal room
            with suppress(asyncio.IncompleteReadError, OSError):
                while packet := await _packet(reader):
                    if reader is from_broker and packet[0] >> 4 == _PUBLISH:
                        waiting.append(packet)
                    else:
                        writer.write(packet)
                        if reader is from_client and packet[0] >> 4 == _PUBACK:
                            room += 1
                    if passing := waiting[:room]:
                        to_client.write(b"".join(passing))
                        del waiting[:room]
                        room -= len(passing)
            writer.close()

        await asyncio.gather(relay(from_client, to_broker), relay(from_broker, to_client))
