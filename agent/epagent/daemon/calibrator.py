"""The thread that fits baselines and works out lessons."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from epagent.daemon import memory

T = TypeVar("T")


class Calibrator:
    def __init__(self, on_done: Callable[[], object]) -> None:
        self._on_done = on_done
        self._thread = ThreadPoolExecutor(1, "calibration")
        self._has_worked = False

    def submit(self, work: Callable[[], T]) -> Future[T]:
        future, self._has_worked = self._thread.submit(work), True
        future.add_done_callback(lambda _: self._on_done())
        return future

    def release_memory(self) -> None:
        """For a quiet moment. A fit takes much for a short time."""
        if self._has_worked:
            self._has_worked = False
            memory.release_free_memory()

    def stop(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
