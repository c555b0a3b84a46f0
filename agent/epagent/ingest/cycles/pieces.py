"""Recognises pieces of a cycle by the lengths of the cycles around them."""

from collections import deque
from collections.abc import Iterable, Iterator
from statistics import median

from epagent.ingest.cycles.curves import Cycle
from epagent.ingest.cycles.progress import REMEMBERED_CYCLES

SPLIT = "it is one of two pieces with this id, with other cycles between them"


def is_short(length: int, others: list[int]) -> bool:
    return bool(others) and length < 0.85 * median(others)


def make_one_cycle(first: int, second: int, others: list[int]) -> bool:
    """Otherwise their id was merely used again."""
    return is_short(max(first, second), others) and 0.75 <= (first + second) / median(others) <= 1.25


def without_first_pieces(found: Iterable[tuple[str, str, Cycle]]) -> Iterator[tuple[str, str, Cycle]]:
    """Looks ahead in a recording, since only the second piece of a cycle gives the first away."""
    window: deque[tuple[str, str, Cycle]] = deque()
    for monitor, machine, cycle in found:
        if cycle.problem == SPLIT:
            for at in reversed(range(len(window))):
                if window[at][:2] == (monitor, machine) and (first := window[at][2]).id == cycle.id:
                    window[at] = monitor, machine, first._replace(curves=None, problem=SPLIT)
                    break
        window.append((monitor, machine, cycle))
        if len(window) > REMEMBERED_CYCLES:
            yield window.popleft()
    yield from window
