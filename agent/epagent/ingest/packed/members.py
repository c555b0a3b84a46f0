"""The files that come out of a packed file, and the limit on their size and number."""

from typing import IO, NamedTuple

from epagent.ingest import capacity

_PIECE_BYTES = 2**18


class UnpackedFile(NamedTuple):
    """One file from an archive, or one table from a workbook."""

    name: str
    data: bytes


class UnpackError(Exception):
    """The file is damaged or too large. The text names the file, the cause and the remedy."""


class MissingExtra(UnpackError):
    """The file may be good, but the library that reads it is not installed."""


class UnpackBudget:
    """Limits the bytes and the files that come out of one packed file, including nested archives."""

    def __init__(self, name: str) -> None:
        self._name, self._bytes, self._members = name, capacity.UNPACKED_BYTES, capacity.PACKED_MEMBERS

    def expect(self, size: int) -> None:
        """Raises UnpackError if this many more bytes would be over the limit."""
        if size > self._bytes:
            raise UnpackError(
                f"{self._name} unpacks to more than {capacity.UNPACKED_BYTES / 2**20:g} MiB; "
                "split it, or give its data as plain files"
            )

    def spend(self, size: int) -> None:
        self.expect(size)
        self._bytes -= size

    def count(self, members: int) -> None:
        self._members -= members
        if self._members < 0:
            raise UnpackError(f"{self._name} holds more than {capacity.PACKED_MEMBERS} files; split it")

    def read(self, file: IO[bytes]) -> bytes:
        pieces = []
        while piece := file.read(_PIECE_BYTES):
            self.spend(len(piece))
            pieces.append(piece)
        return b"".join(pieces)
