"""Keeps the garbage collector's pauses short, and returns unused memory to the system under glibc."""

import ctypes
import gc

_LIBC = ctypes.CDLL(None)
_M_ARENA_MAX = -8


def share_one_heap() -> None:
    """Makes all threads share one heap. Otherwise each would hold on to the most that it ever used."""
    if hasattr(_LIBC, "mallopt"):
        _LIBC.mallopt(_M_ARENA_MAX, 1)


def release_free_memory() -> None:
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.malloc_trim(0)


def exempt_from_collection() -> None:
    """Excludes all that is imported from garbage collection, as searching it would delay an alarm."""
    gc.collect()
    gc.freeze()
