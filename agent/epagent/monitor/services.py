"""What the monitors need from whoever runs them."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol, TypeVar

from epagent.ingest.cycles.curves import Curves
from epagent.monitor.refusals import Refusals
from epagent.plugin.outputs import AlarmChange, CycleVerdict
from epagent.store.history.answers import AnswerChanges
from epagent.store.keyvalue import State
from epagent.store.records import TrendEvent

T = TypeVar("T")


class Background(Protocol):
    """Runs slow work outside the pipeline's thread."""

    def __call__(self, work: Callable[[], T], /) -> Future[T]: ...


class Output(Protocol):
    """Takes the monitors' verdicts and alarms."""

    def verdict(self, verdict: CycleVerdict, curves: Curves | None) -> None: ...

    def alarm(self, change: AlarmChange) -> None: ...


@dataclass(frozen=True)
class Services:
    """The state, the output and the background worker that all monitors of a pipeline share."""

    state: State
    output: Output
    refusals: Refusals
    background: Background
    add_trend_event: Callable[[TrendEvent], None] | None = None
    database: Path | None = None  # for the background, which reads it by itself
    answers: AnswerChanges = field(default_factory=AnswerChanges)  # those that await a commit


def at_once(work: Callable[[], T]) -> Future[T]:
    """A `Background` that does the work at once, for commands that run without a daemon."""
    future: Future[T] = Future()
    try:
        future.set_result(work())
    except Exception as error:
        future.set_exception(error)
    return future
