"""The types that pass between a PLC driver, the station and the agent."""

import asyncio
from collections.abc import Coroutine, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeAlias, TypeVar

from msgspec import Struct

from epagent.plugin.base import SourceContext
from epagent.plugin.outputs import MonitorState, Result

T = TypeVar("T")

Scalar: TypeAlias = bool | int | float | str
LAST_PART = "part"  # the key of a `LastPart` among the source's positions


class BadValue(Struct, frozen=True):
    """The PLC answered, but has no usable value at this address. `why` is for the user."""

    why: str


Value: TypeAlias = Scalar | list[float] | list[int] | BadValue


class Driver(Protocol):
    """The part of a driver that the station calls once it is connected."""

    async def read(self, addresses: Sequence[str]) -> Sequence[Value]: ...

    async def write(self, values: Mapping[str, Scalar]) -> None: ...


class PartResult(Struct, frozen=True):
    """The result and score that the PLC gets for one part."""

    result: Result
    score: float | None = None


class LastPart(Struct, frozen=True):
    """The record of the latest part. It is stored in one transaction with the verdict, so the two agree."""

    trigger: int
    identity: bytes  # a digest of its curves and its id
    curves: bytes  # a digest of the latest curves that were read whole
    answer: PartResult = PartResult("invalid")
    closed: bool = False  # the handshake is known to be over


class Part(Struct, frozen=True):
    """One part to judge. It is `invalid` if it has a `problem`, or after `due` on the monotonic clock."""

    values: dict[str, Value]
    record: LastPart  # is stored with the verdict
    due: float
    problem: str = ""
    label: str = ""  # names the part if its id cannot be trusted
    skipped: int = 0  # how many values the counter skipped before this part


class StationContext(SourceContext, Protocol):
    """What a station needs of the agent, beyond what any source gets.

    Under `epagent tap`, where `temporary` is true, it adds only `show`, `reached` and `state_dir`.
    """

    @property
    def state_dir(self) -> Path | None:
        """The agent's folder, for a driver's own files, such as a key. None if there is no agent."""

    @property
    def alive(self) -> bool:
        """Whether the pipeline is making progress."""

    @property
    def monitors(self) -> Mapping[str, MonitorState]:
        """The states of the monitors that this source feeds."""

    async def judge(self, part: Part, *, can_wait: bool) -> PartResult | None:
        """Returns once the verdicts are on disk. Cancelling the wait does not take the part back.

        With `can_wait`, it does nothing while a baseline is being fitted, and returns None: ask again later.
        """

    def run_to_completion(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Runs work that must finish even if the link is lost.

        The next link is not `alive` until the outcome of that work is in `positions`.
        """

    async def command(self, request: bytes, origin: str, monitor: str | None = None) -> bytes: ...

    def reached(self, rate: float) -> None:
        """Shows how many polls a second there really are."""

    def show(self, line: str) -> None:
        """Prints a line for the user of `epagent tap`."""
