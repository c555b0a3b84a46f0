"""Sends what a packed file holds piece by piece, so that a restart goes on where it stopped."""

from epagent.plugin import Message, MissingExtra, UnpackError, as_text, unpack
from epagent_plugins.file.positions import Ledger, Position, checksum_of, witness_of
from epagent_plugins.file.view import View

_PIECE_BYTES = 2**18


class PackedFiles:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._held: object = None  # which file the pieces are of
        self._pieces: list[tuple[str, memoryview, bool]] = []  # with its member's name, and if it ends that

    def read(self, path: str, file: View, position: Position) -> tuple[Position, bool]:
        """Sends one piece. Also says whether that was all. Raises MissingExtra."""
        stamp, position = file.stamp, position._replace(typed=position.typed or not position.pieces)
        if self._held != (path, stamp):
            self._held, self._pieces = None, []
            self._unpack(path, file, position)
            self._held = path, stamp
        for name, data, is_last in self._pieces[position.pieces : position.pieces + 1]:
            message = Message(bytes(data), name, str(position.stream), "end" if is_last else None)
            self._ledger.batch.messages.append(message)
        position = position._replace(inode=stamp.inode, modified=stamp.modified, pieces=position.pieces + 1)
        if position.pieces < len(self._pieces):
            return position, False
        self._held, self._pieces = None, []
        witness, checksum = witness_of(file, stamp.size), checksum_of(file, stamp.size)
        return position._replace(
            offset=stamp.size, witness=witness, checksum=checksum, ended=True, pieces=0, typed=False
        ), True

    def _unpack(self, path: str, file: View, position: Position) -> None:
        refusals = self._ledger.refusals
        try:
            with file.opened() as opened:
                members, skipped = unpack(opened, as_text(path), typed=position.typed)
        except MissingExtra:
            raise
        except UnpackError as error:
            refusals.append(("unreadable", str(error)))
            return
        refusals += (("skipped", note) for note in skipped if not position.pieces)
        for name, data in members:
            for start in range(0, len(data), _PIECE_BYTES):
                end = start + _PIECE_BYTES
                self._pieces.append((name, memoryview(data)[start:end], end >= len(data)))
