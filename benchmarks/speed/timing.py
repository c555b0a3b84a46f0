import time
from collections.abc import Callable, Sequence
from typing import NamedTuple


class Result(NamedTuple):
    what: str
    ours: str
    reference: str = ""
    ratio: str = ""


def best_times(
    *works: Callable[[], object], rounds: int = 7, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """The best seconds of each. They take turns, so that a busy spell hits them alike."""
    best = [float("inf")] * len(works)
    for _ in range(rounds):
        for at, work in enumerate(works):
            start = clock()
            work()
            best[at] = min(best[at], clock() - start)
    return best


def seconds(value: float) -> str:
    for unit, scale in (("s", 1), ("ms", 1e-3), ("us", 1e-6)):
        if value >= scale:
            return f"{value / scale:.3g} {unit}"
    return f"{value / 1e-9:.3g} ns"


def speedup(what: str, ours: float, reference: float, note: str = "") -> Result:
    ratio = reference / ours
    shown = f"{ratio:.0f}x" if ratio >= 100 else f"{ratio:.3g}x"
    return Result(what, seconds(ours), seconds(reference) + note, shown)


def growth(what: str, times: Sequence[float], sizes: Sequence[float]) -> Result:
    """From the time and the bytes at the usual size and at ten times that."""
    small, large = (f"{seconds(time)}, {size / 1e6:.3g} MB" for time, size in zip(times, sizes, strict=True))
    slower, larger = times[1] / times[0], sizes[1] / sizes[0]
    return Result(f"Ten times the {what}", large, small, f"{slower:.1f}x, {larger:.1f}x")
