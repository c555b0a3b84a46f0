"""Typed views of the state's keys."""

from typing import Generic, TypeVar, cast

from msgspec import DecodeError, msgpack

from epagent.store.seal import Damaged, seal, unseal
from epagent.store.state import State

V = TypeVar("V")
Key = str | int


class Shelf(Generic[V]):
    """An owner's values of one type, whose keys share a prefix. All but bytes are stored as MessagePack.

    Reading one that is not as it was stored raises Damaged.
    """

    __slots__ = ("_kind", "_owner", "_prefix", "_state")

    def __init__(self, state: State, owner: str, kind: type[V], prefix: str = "") -> None:
        self._state, self._owner, self._kind, self._prefix = state, owner, kind, prefix

    def get(self, key: Key) -> V | None:
        stored = self._state.get(self._owner, f"{self._prefix}{key}")
        return None if stored is None else self._decode(key, stored)

    def __getitem__(self, key: Key) -> V:
        value = self.get(key)
        if value is None:
            raise KeyError(f"{self._owner}: {self._prefix}{key}")
        return value

    def put(self, key: Key, value: V | None) -> None:
        """None deletes."""
        place = self._owner, f"{self._prefix}{key}"
        data = value if value is None or isinstance(value, bytes) else msgpack.encode(value)
        self._state.put(*place, None if data is None else seal(*place, data))

    def items(self) -> dict[str, V]:
        return {key: self._decode(key, stored) for key, stored in self._stored().items()}

    def names(self) -> list[str]:
        return list(self._stored())

    def clear(self) -> None:
        for key in self.names():
            self.put(key, None)

    def _stored(self) -> dict[str, bytes]:
        stored, prefix = self._state.items(self._owner), self._prefix
        return {key.removeprefix(prefix): value for key, value in stored.items() if key.startswith(prefix)}

    def _decode(self, key: Key, stored: bytes) -> V:
        data = unseal(self._owner, f"{self._prefix}{key}", stored)
        try:
            return cast("V", data) if self._kind is bytes else msgpack.decode(data, type=self._kind)
        except (DecodeError, UnicodeDecodeError) as error:
            raise Damaged(f"the record {self._prefix}{key} of {self._owner}: {error}") from None


class Slot(Generic[V]):
    """A value under a key of its own."""

    __slots__ = ("_key", "_shelf")

    def __init__(self, state: State, owner: str, key: str, kind: type[V]) -> None:
        self._shelf, self._key = Shelf(state, owner, kind), key

    def get(self) -> V | None:
        return self._shelf.get(self._key)

    def put(self, value: V | None) -> None:
        self._shelf.put(self._key, value)
