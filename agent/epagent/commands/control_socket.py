"""The control socket's client, and what it shares with the server. One line of JSON goes each way."""

import os
import pwd
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

RELOAD = b"reload"  # not in the table of commands, as only this socket takes it


@contextmanager
def short_address(path: Path) -> Iterator[str]:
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


def ask(path: Path, request: bytes, timeout: float = 300) -> bytes:
    """Raises FileNotFoundError or ConnectionRefusedError if no daemon listens."""
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(timeout)
        with short_address(path) as address:
            client.connect(address)
        client.sendall(request + b"\n")
        with client.makefile("rb") as replies:
            reply = replies.readline()
    if not reply:
        raise ConnectionResetError("the agent stopped before it answered")
    return reply
