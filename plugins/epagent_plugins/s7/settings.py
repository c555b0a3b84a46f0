"""The keys of an S7 source."""

from typing import Annotated

from msgspec import Meta

from epagent.plugin import Place, StationSettings, check_host
from epagent_plugins.s7.addresses import parse


class S7Settings(StationSettings, frozen=True, kw_only=True):
    """Where an S7 is: its host and port, and the rack and slot of its CPU."""

    host: Annotated[str, Meta(min_length=1, max_length=253)]
    port: Annotated[int, Meta(ge=1, le=65535)] = 102
    rack: Annotated[int, Meta(ge=0, le=7)] = 0
    slot: Annotated[int, Meta(ge=0, le=31)] = 1

    def __post_init__(self) -> None:
        check_host(self.host)
        super().__post_init__()

    def place(self, address: str, *, written: bool) -> Place:
        """Says where an address lies, counted in bits."""
        found = parse(address)
        if written and found.area.kind == "I":
            raise ValueError(f"{address!r} is an input, which the PLC overwrites; write to a data block")
        if written and found.is_array:
            raise ValueError(f"{address!r} is an array, but an output is one value")
        start = found.start * 8 + found.bit
        end = start + 1 if found.type == "bool" else found.end * 8
        if found.type in ("text", "char"):
            return Place(str(found.area), start, end, "text", characters=found.length or 1)
        return Place(str(found.area), start, end, found.type, found.is_array)

    @property
    def device(self) -> str:
        return f"s7 {self.host.lower()}:{self.port}"
