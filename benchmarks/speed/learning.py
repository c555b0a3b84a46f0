"""What a fit and a lesson cost."""

import os
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from time import process_time

import numpy as np

from benchmarks import data
from benchmarks.detection.in_order import lives
from benchmarks.speed.timing import Result
from epagent import Detector


def _cpu_time(work: Callable[[], object]) -> float:
    start = process_time()
    work()
    return process_time() - start


def _shares_of_a_fit(name: str) -> list[float]:
    """Of an accept and of a reject, each the median of five, after 200 cycles have been judged."""
    recording = data.load(name)
    baseline, later = (recording.pick(numbers) for numbers in next(lives(recording)))
    detector = Detector.fit(baseline)
    fit = _cpu_time(partial(Detector.fit, baseline))
    for cycle in later[:200]:
        detector.judge(cycle)
    return [
        float(np.median([_cpu_time(partial(teach, cycle)) for cycle in cycles])) / fit
        for teach, cycles in ((detector.accept, later[:5]), (detector.reject, later[-5:]))
    ]


def lessons() -> Iterator[Result]:
    if "EPAGENT_DATA" not in os.environ:
        return
    shares = np.array([_shares_of_a_fit(name) for name in data.names()])
    for what, column in zip(("An accept", "A reject"), shares.T, strict=True):
        yield Result(f"{what}, as a share of a fit", f"{np.median(column):.1%}, at most {column.max():.1%}")


def fit_memory() -> Iterator[Result]:
    phases = 2 * np.pi * np.outer(np.linspace(0, 1, 500), np.arange(80) % 7 + 1) + np.arange(80)
    cycles = 10 * np.sin(phases) + np.random.default_rng(0).normal(size=(100, *phases.shape))
    tracemalloc.start()
    Detector.fit(cycles)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    what = "Memory to fit 100 cycles of 80 sensors x 500 samples, beside the cycles themselves"
    yield Result(
        what, f"{peak / 1e6:.0f} MB", f"{cycles.nbytes / 1e6:.0f} MB", f"{peak / cycles.nbytes:.1f}x"
    )
