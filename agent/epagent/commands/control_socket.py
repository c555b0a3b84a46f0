"""What both ends of the control socket share, and the asking end. A line of JSON goes each way."""

import os
import pwd
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

RELOAD = b"reload"  # only this socket takes it, and no sink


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
        raise ConnectionResetError("the daemon stopped before it answered")
    return reply
