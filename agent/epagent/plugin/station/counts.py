"""Tells counts that were skipped from a counter that wrapped around or began again."""

from collections.abc import Iterable

_RANGES = (2**15, 2**16, 2**31, 2**32)
_NEAR_THE_END = 100  # a counter that falls from further away was reset


def skipped_counts(earlier: Iterable[int], counter: int) -> int:
    """The fewest counts that can lie between any of the `earlier` values and this one."""
    gaps = [gap for before in earlier if (gap := _gap(before, counter)) is not None]
    return min(gaps, default=0)


def _gap(before: int, counter: int) -> int | None:
    if counter >= before:
        return max(0, counter - before - 1)
    for size in _RANGES:
        if 0 < counter + size - before <= _NEAR_THE_END:
            passed_zero = counter > 0  # many programs leave it out
            return max(0, counter + size - before - 1 - passed_zero)
    return None
