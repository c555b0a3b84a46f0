"""What the monitors need from whoever runs them."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Protocol

from epagent.ingest.cycles.curves import Curves
from epagent.monitor.refusals import Refusals
from epagent.plugin.outputs import AlarmChange, CycleVerdict
from epagent.store.records import Baseline
from epagent.store.state import State

Background = Callable[[Callable[[], Baseline]], Future[Baseline]]


class Output(Protocol):
    def verdict(self, verdict: CycleVerdict, curves: Curves | None) -> None: ...

    def alarm(self, change: AlarmChange) -> None: ...


@dataclass(frozen=True)
class Services:
    state: State
    output: Output
    refusals: Refusals
    background: Background


def at_once(work: Callable[[], Baseline]) -> Future[Baseline]:
    """Stands in for a background thread where nothing else is waiting."""
    future: Future[Baseline] = Future()
    try:
        future.set_result(work())
    except ValueError as error:
        future.set_exception(error)
    return future
