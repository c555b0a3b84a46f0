"""What the monitors need from whoever runs them."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Protocol, TypeVar

from epagent.ingest.cycles.curves import Curves
from epagent.monitor.refusals import Refusals
from epagent.plugin.outputs import AlarmChange, CycleVerdict
from epagent.store.keyvalue import State
from epagent.store.records import Mark

T = TypeVar("T")


class Background(Protocol):
    def __call__(self, work: Callable[[], T], /) -> Future[T]: ...


class Output(Protocol):
    def verdict(self, verdict: CycleVerdict, curves: Curves | None) -> None: ...

    def alarm(self, change: AlarmChange) -> None: ...


@dataclass(frozen=True)
class Services:
    state: State
    output: Output
    refusals: Refusals
    background: Background
    keep_mark: Callable[[Mark], None] | None = None


def at_once(work: Callable[[], T]) -> Future[T]:
    """Stands in for a background thread where nothing else is waiting."""
    future: Future[T] = Future()
    try:
        future.set_result(work())
    except ValueError as error:
        future.set_exception(error)
    return future
