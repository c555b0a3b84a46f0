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
_FAULT_SECONDS = 4


@asynccontextmanager
async def serve_control(
    path: Path, commands: Commands, reload: Callable[[], Awaitable[Reply]], fault: Callable[[], str]
) -> AsyncIterator[None]:
    """`fault` says why the state cannot be stored just now, if so."""

    async def carry_out(line: bytes, origin: str) -> bytes:
        if line.strip() == RELOAD:
            return msgspec.json.encode(await reload())
        return await asyncio.wrap_future(await asyncio.to_thread(commands.run, line, origin))

    async def unless_the_disk_fails(work: asyncio.Task[bytes]) -> bytes:
        """Nobody is kept waiting for a disk that stays full. What was asked for stays in the queue."""
        seconds = 0
        while seconds < _FAULT_SECONDS:
            if (await asyncio.wait([work], timeout=1))[0]:
                return work.result()
            seconds = seconds + 1 if (problem := fault()) else 0
        work.cancel()
        message = f"{problem}\nWhat you asked for is waiting until the state can be stored."
        return msgspec.json.encode({"ok": False, "message": message})

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        origin = f"user {user_name(struct.unpack('iII', peer)[1])} on the control socket"
        with suppress(OSError, ValueError, asyncio.CancelledError):
            line = await asyncio.wait_for(reader.readline(), _READ_SECONDS)
            reply = await unless_the_disk_fails(asyncio.create_task(carry_out(line, origin)))
            writer.write(reply + b"\n")
            await writer.drain()
        writer.close()

    path.unlink(missing_ok=True)  # left by a crash; the folder's lock shows that nobody listens
    with socket.socket(socket.AF_UNIX) as listener, short_address(path) as address:
        listener.bind(address)
        path.chmod(0o660)  # before listening, so that nobody else gets in first
        server = await asyncio.start_unix_server(answer, sock=listener.dup(), limit=MAX_REQUEST_BYTES)
    try:
        yield
    finally:
        server.close()
        with suppress(OSError):
            path.unlink()
