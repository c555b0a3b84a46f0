"""An open file, read at any offset."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from epagent_plugins.file.scanner import stamp_of


class View:
    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._frozen = descriptor, b""
        self.stamp = stamp_of(os.fstat(descriptor))

    def freeze(self, most: int) -> None:
        """Keeps a small file as it is now, so that a write cannot fall between two looks at it."""
        if not self._frozen and self.stamp.size <= most:
            self._frozen = self.read(self.stamp.size, 0)

    def opened(self) -> BinaryIO:
        return os.fdopen(self._descriptor, "rb", closefd=False)

    def read(self, length: int, offset: int) -> bytes:
        if self._frozen:
            return self._frozen[offset : offset + length]
        return os.pread(self._descriptor, length, offset)


@contextmanager
def view_of(path: str) -> Iterator[View]:
    with Path(path).open("rb") as file:
        yield View(file.fileno())
