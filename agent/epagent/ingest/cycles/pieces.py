"""Recognises pieces of a cycle by the lengths of the cycles around them."""

from collections import deque
from collections.abc import Iterable, Iterator
from statistics import median, median_high, median_low

from epagent.ingest.cycles.curves import Cycle
from epagent.ingest.cycles.progress import REMEMBERED_CYCLES

SPLIT = "it is one of two pieces with this id, with other cycles between them"


def make_one_cycle(first: int, second: int, others: list[int]) -> bool:
    """Whether two runs with the same id are pieces of one cycle. Otherwise the id was only reused."""
    usual = median(others or [0])
    return max(first, second) < 0.85 * usual and 0.75 <= (first + second) / usual <= 1.25


class UsualLength:
    """The range of a machine's usual cycles, in readings. It is false while no cycle is known."""

    def __init__(self, lengths: list[int]) -> None:
        middle = median_high(lengths or [0])
        spread = max(0.15 * middle, 4 * median_low(abs(length - middle) for length in lengths or [0]))
        usual = [length for length in lengths if abs(length - middle) <= spread]
        self.shortest, self.longest = min(usual, default=0), max(usual, default=0)

    def __bool__(self) -> bool:
        return self.longest > 0

    def may_make_one(self, first: int, second: int) -> bool:
        """Whether two stretches of readings are not too long for one cycle. The second may still grow."""
        if min(first, second) >= 0.75 * self.shortest:
            return False
        one_is_whole = self.shortest == self.longest <= max(first, second)
        return not one_is_whole and first + second <= 1.25 * self.longest

    def make_one(self, first: int, second: int) -> bool:
        return self.may_make_one(first, second) and first + second >= 0.75 * self.shortest


def without_first_pieces(found: Iterable[tuple[str, str, Cycle]]) -> Iterator[tuple[str, str, Cycle]]:
    """Marks the first piece of a split cycle as invalid too. It looks ahead to find the second."""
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
