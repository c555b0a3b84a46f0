"""The control socket: a line of JSON in, a line of JSON out. File permissions are its guard."""

import asyncio
import os
import pwd
import socket
import struct
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path

from epagent.runtime.commands import Commands

MAX_REQUEST_BYTES = 256 * 2**20  # an imported baseline travels in one
_READ_SECONDS = 30.0


@contextmanager
def _short_name(path: Path) -> Iterator[str]:
    """A socket's address holds about 100 bytes, and a state folder's path may be longer."""
    folder = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


def user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return f"uid {uid}"


@asynccontextmanager
async def serve_control(path: Path, commands: Commands) -> AsyncIterator[None]:
    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        origin = f"user {user_name(struct.unpack('iII', peer)[1])} on the control socket"
        with suppress(OSError, ValueError, asyncio.CancelledError):
            line = await asyncio.wait_for(reader.readline(), _READ_SECONDS)
            reply = await asyncio.wrap_future(await asyncio.to_thread(commands.run, line, origin))
            writer.write(reply + b"\n")
            await writer.drain()
        writer.close()

    listener = socket.socket(socket.AF_UNIX)
    path.unlink(missing_ok=True)  # left by a crash; the folder's lock shows that nobody listens
    with _short_name(path) as address:
        listener.bind(address)
    path.chmod(0o660)  # before listening, so that nobody else gets in first
    server = await asyncio.start_unix_server(answer, sock=listener, limit=MAX_REQUEST_BYTES)
    try:
        yield
    finally:
        server.close()
        with suppress(OSError):
            path.unlink()


def ask(path: Path, request: bytes, timeout: float = 300) -> bytes:
    """Raises FileNotFoundError or ConnectionRefusedError if no daemon listens."""
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(timeout)
        with _short_name(path) as address:
            client.connect(address)
        client.sendall(request + b"\n")
        with client.makefile("rb") as replies:
            reply = replies.readline()
    if not reply:
        raise ConnectionResetError("the daemon stopped before it answered")
    return reply
