"""Serves the control socket. File permissions are its guard."""

import asyncio
import socket
import struct
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import msgspec

from epagent.commands.control_socket import RELOAD, short_address, user_name
from epagent.commands.request import MAX_REQUEST_BYTES, Reply
from epagent.daemon.commands import Commands

_READ_SECONDS = 30.0


@asynccontextmanager
async def serve_control(
    path: Path, commands: Commands, reload: Callable[[], Awaitable[Reply]]
) -> AsyncIterator[None]:
    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        origin = f"user {user_name(struct.unpack('iII', peer)[1])} on the control socket"
        with suppress(OSError, ValueError, asyncio.CancelledError):
            line = await asyncio.wait_for(reader.readline(), _READ_SECONDS)
            if line.strip() == RELOAD:
                reply = msgspec.json.encode(await reload())
            else:
                reply = await asyncio.wrap_future(await asyncio.to_thread(commands.run, line, origin))
            writer.write(reply + b"\n")
            await writer.drain()
        writer.close()

    listener = socket.socket(socket.AF_UNIX)
    path.unlink(missing_ok=True)  # left by a crash; the folder's lock shows that nobody listens
    with short_address(path) as address:
        listener.bind(address)
    path.chmod(0o660)  # before listening, so that nobody else gets in first
    server = await asyncio.start_unix_server(answer, sock=listener, limit=MAX_REQUEST_BYTES)
    try:
        yield
    finally:
        server.close()
        with suppress(OSError):
            path.unlink()
