"""Keeps the end of what a program prints."""

import asyncio
import errno
import os
from contextlib import suppress

_KEPT_BYTES = 400
_PIPE_BYTES = 2**16
_SYSTEM_ERRORS = [*map(os.strerror, errno.errorcode), "no new privileges", "command not found"]


class Output:
    """Reads on for as long as a child that the program left behind writes, and waits for none."""

    def __init__(self) -> None:
        self._reading, self.descriptor = os.pipe()
        self._tail = b""
        self._loop = asyncio.get_running_loop()
        os.set_blocking(self._reading, False)
        self._loop.add_reader(self._reading, self._read)

    def close(self) -> None:
        os.close(self.descriptor)
        self._read()

    def _read(self) -> None:
        with suppress(BlockingIOError):
            if data := os.read(self._reading, _PIPE_BYTES):
                self._tail = (self._tail + data)[-_KEPT_BYTES:]
            else:
                self._loop.remove_reader(self._reading)
                os.close(self._reading)

    @property
    def text(self) -> str:
        return " ".join(self._tail.decode(errors="replace").split())

    @property
    def system_error(self) -> str:
        """The system's own words hold no secret."""
        text = self.text
        return max((words for words in _SYSTEM_ERRORS if words in text), key=len, default="")
