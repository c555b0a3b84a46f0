"""The queue through which other threads give work to the pipeline's thread."""

import math
import queue
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")

_BATCH_SECONDS = 0.05  # the longest that jobs run before they are committed


def uncancellable() -> Future[T]:
    """Returns a future that is not cancelled when one of its waiters is cancelled."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()
    return future


class Jobs:
    """Runs queued jobs in batches, and holds back their results until the batch is committed."""

    def __init__(self) -> None:
        self._queue: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any], float]] = queue.SimpleQueue()
        self._held: list[Callable[[], None]] = []
        self.due = math.inf  # when the held results must be released, on the monotonic clock

    @property
    def is_empty(self) -> bool:
        return self._queue.empty()

    def submit(self, job: Callable[[], T], may_wait: float = 0.0) -> Future[T]:
        """Queues a job. Its result may be held back for `may_wait` seconds."""
        future: Future[T] = uncancellable()
        self._queue.put((job, future, time.monotonic() + may_wait))
        return future

    def run_batch(self, timeout: float) -> bool:
        """Runs what is waiting, and holds the results until `release`. Returns whether a job ran."""
        before = len(self._held)
        with suppress(queue.Empty):
            self._run(*self._queue.get(timeout=timeout))
            deadline = time.monotonic() + _BATCH_SECONDS
            while not self._queue.empty() and time.monotonic() <= deadline:
                self._run(*self._queue.get_nowait())
        return len(self._held) > before

    def release(self) -> None:
        held, self._held, self.due = self._held, [], math.inf
        for give_result in held:
            give_result()

    def _run(self, job: Callable[[], Any], future: Future[Any], due: float) -> None:
        self.due = min(self.due, due)
        try:
            self._held.append(partial(future.set_result, job()))
        except sqlite3.Error:
            raise  # the job is half done, so only a restart from the disk is safe
        except Exception as error:
            self._held.append(partial(future.set_exception, error))
