"""The thread that fits baselines and works out lessons."""

import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from epagent.daemon import memory

T = TypeVar("T")

# A thread that comes back from a socket or the disk waits this long for a busy one to let go of the
# interpreter, and an answer to a PLC comes back dozens of times. Python's own interval is 5 ms.
_SWITCH_SECONDS = 0.0001


class Calibrator:
    def __init__(self, on_done: Callable[[], object]) -> None:
        self._on_done = on_done
        self._thread = ThreadPoolExecutor(1, "calibration")
        self._has_worked = False

    def submit(self, work: Callable[[], T]) -> Future[T]:
        future, self._has_worked = self._thread.submit(_giving_way, work), True
        future.add_done_callback(lambda _: self._on_done())
        return future

    def release_memory(self) -> None:
        """For a quiet moment. A fit takes much for a short time."""
        if self._has_worked:
            self._has_worked = False
            memory.release_free_memory()

    def stop(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)


def _giving_way(work: Callable[[], T]) -> T:
    usual = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_SECONDS)
    try:
        return work()
    finally:
        sys.setswitchinterval(usual)
