"""Keeps the collector's pauses short and, where the C library is glibc, resident memory near its use."""

import ctypes
import gc

_LIBC = ctypes.CDLL(None)
_M_ARENA_MAX = -8


def share_one_heap() -> None:
    """Otherwise each thread keeps its own high-water mark."""
    if hasattr(_LIBC, "mallopt"):
        _LIBC.mallopt(_M_ARENA_MAX, 1)


def release_free_memory() -> None:
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.malloc_trim(0)


def exempt_from_collection() -> None:
    """What is imported stays for good, and searching it for garbage would hold up an alarm."""
    gc.collect()
    gc.freeze()
