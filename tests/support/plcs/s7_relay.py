"""Sits between the driver and an S7 server, to see the traffic and to play a PLC's faults."""

import asyncio
from contextlib import suppress

FRAME_HEADER = 7
READ, WRITE = 4, 5


class Relay:
    """`change` gets each reply to a read or a write, and gives those to send instead, or None to hang up."""

    def __init__(self, server_port):
        self.server_port, self.change = server_port, lambda reply: [reply]
        self.requests, self.replies, self.connection_request = [], [], None
        self.ending = asyncio.get_running_loop().create_future()  # how the driver left

    async def start(self):
        self._listener = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.port = self._listener.sockets[0].getsockname()[1]
        return self

    def close(self):
        self._listener.close()

    async def _serve(self, from_driver, to_driver):
        from_server, to_server = await asyncio.open_connection("127.0.0.1", self.server_port)
        try:
            with suppress(asyncio.CancelledError):
                while True:
                    request = await _frame(from_driver)
                    self.connection_request = self.connection_request or request
                    to_server.write(request)
                    reply = await _frame(from_server)
                    if request[FRAME_HEADER] != 0x32 or request[FRAME_HEADER + 10] not in (READ, WRITE):
                        to_driver.write(reply)
                        continue
                    self.requests.append(request[FRAME_HEADER:])
                    self.replies.append(reply[FRAME_HEADER:])
                    if (changed := self.change(reply[FRAME_HEADER:])) is None:
                        return
                    for data in changed:
                        to_driver.write(
                            b"\3\0" + (FRAME_HEADER + len(data)).to_bytes(2) + b"\2\xf0\x80" + data
                        )
        except (ConnectionResetError, asyncio.IncompleteReadError) as error:
            self.ending.set_result("reset" if isinstance(error, ConnectionResetError) else "closed")
        finally:
            to_driver.close()
            to_server.close()


async def _frame(reader):
    header = await reader.readexactly(4)
    return header + await reader.readexactly(int.from_bytes(header[2:]) - 4)
