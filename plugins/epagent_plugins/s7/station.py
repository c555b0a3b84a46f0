"""Reads and writes the data blocks and other areas of a Siemens S7."""

import asyncio
import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from epagent.plugin import BadValue, PluginError, Scalar, SourceContext, Station, Value
from epagent_plugins.s7.addresses import STRING_HEADER, Area, S7Address, decode, encode, parse, string_problem
from epagent_plugins.s7.requests import Item, ReadPlan
from epagent_plugins.s7.settings import S7Settings

if TYPE_CHECKING:
    from epagent_plugins.s7.link import S7Connection


@dataclass
class _Write:
    """The bytes, or the one bit, that one request writes."""

    area: Area
    start: int
    bit: int | None
    data: bytes
    what: str


class S7Station(Station):
    """The S7 driver. It reads in few requests, and writes only the bytes and bits that it is given."""

    settings_type = S7Settings
    settings: S7Settings
    _link: "S7Connection"

    def __init__(self, settings: S7Settings, context: SourceContext) -> None:
        super().__init__(settings, context)
        self._plans: dict[tuple[tuple[str, ...], bool], ReadPlan] = {}
        self._checked_strings: set[S7Address] = set()

    async def connect(self) -> None:
        try:
            module = await asyncio.to_thread(importlib.import_module, "epagent_plugins.s7.link")
        except ImportError as error:
            raise PluginError(
                f"S7 needs the package python-snap7 3: install epagent with its s7 extra ({error})"
            ) from None
        self._link = module.S7Connection(self.settings)
        await self._link.open()

    async def close(self) -> None:
        if hasattr(self, "_link"):
            await self._link.close()

    async def read(self, addresses: Sequence[str]) -> list[Value]:
        values, shared_refusals = await self._read(tuple(addresses), share=True)
        if shared_refusals:  # an address must not be blamed for its neighbour
            again, _ = await self._read(tuple(addresses[index] for index in shared_refusals), share=False)
            for index, value in zip(shared_refusals, again, strict=True):
                values[index] = value
        return values

    async def _read(self, texts: tuple[str, ...], *, share: bool) -> tuple[list[Value], list[int]]:
        """Returns the values, and the indexes of those that were refused in an item shared with others."""
        plan = self._plans.get((texts, share))
        if plan is None:
            plan = ReadPlan([parse(text) for text in texts], self._link.pdu_size, share=share)
            self._plans[texts, share] = plan
        items = [item for request in plan.requests if request for item in await self._link.read(request)]
        values: list[Value] = []
        shared_refusals = []
        for text, address, pieces in zip(texts, plan.addresses, plan.pieces, strict=True):
            parts = []
            for piece in pieces:
                item = items[piece.item]
                if isinstance(item, str):
                    if plan.items[piece.item].is_shared:
                        shared_refusals.append(len(values))
                    values.append(BadValue(f"the PLC refused {text}: {item}"))
                    break
                parts.append(item[piece.within])
            else:
                value = decode(address, b"".join(parts))
                values.append(BadValue(f"{text}: {value.why}") if isinstance(value, BadValue) else value)
        return values, shared_refusals

    async def write(self, values: Mapping[str, Scalar]) -> None:
        """Sends one item in each request, as some servers carry out only the first. Neighbours share it."""
        writes = [await self._prepare(text, value) for text, value in values.items()]
        longest = self._link.longest_write
        for write in _joined(writes, longest):
            # Only a long text needs several. Its length is in its first bytes, which go last.
            for offset in reversed(range(0, len(write.data), longest)):
                data = write.data[offset : offset + longest]
                await self._link.write(write.area, write.start + offset, write.bit, data, write.what)

    async def _prepare(self, text: str, value: Scalar) -> _Write:
        try:
            self.settings.place(text, written=True)
        except ValueError as error:
            raise PluginError(f"cannot write to {self._link.name}: {error}") from None
        address = parse(text)
        try:
            data = encode(address, value)
        except ValueError:
            raise PluginError(f"{value!r} does not fit {text} in {self._link.name}") from None
        if address.type == "text" and address not in self._checked_strings:
            await self._check_string(text, address)
        return _Write(
            address.area, address.start, address.bit if address.type == "bool" else None, data, text
        )

    async def _check_string(self, text: str, address: S7Address) -> None:
        """Checks the STRING's length in the PLC. If it is shorter, a write would overwrite what follows."""
        (header,) = await self._link.read([Item(address.area, address.start, address.start + STRING_HEADER)])
        if problem := header if isinstance(header, str) else string_problem(address, header):
            raise PluginError(f"cannot write to {text} in {self._link.name}: {problem}")
        self._checked_strings.add(address)


def _joined(writes: list[_Write], longest: int) -> list[_Write]:
    """Joins runs of whole bytes that touch."""
    joined: list[_Write] = []
    for write in sorted(writes, key=lambda write: (write.area, write.start)):
        last = joined[-1] if joined else None
        if (
            last
            and last.bit is None
            and write.bit is None
            and (last.area, last.start + len(last.data)) == (write.area, write.start)
            and len(last.data) + len(write.data) <= longest
        ):
            last.data += write.data
            last.what += f" and {write.what}"
        else:
            joined.append(write)
    return joined
