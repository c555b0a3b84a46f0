"""`Detector.judge` on the real recordings, beside the PCA of the detection benchmarks."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

from benchmarks import data
from benchmarks.detection.in_order import lives
from benchmarks.detection.peers import Pca
from benchmarks.speed.timing import best_times, seconds
from benchmarks.tables import print_table
from epagent import Detector
from epagent.core.arrays import Floats
from epagent.core.checks.reasons import AlarmReason, CheckFinding

MOST_CYCLES = 300
ACCEPTS, FAULTS = 20, 5
ROUNDS = 15


class NoReason(AlarmReason):
    """Stands in for an alarm's reason, so that judging can be timed without it."""

    def in_words(self, *_: object) -> str:
        return ""


class Times(NamedTuple):
    """Seconds for each cycle."""

    pca: float
    judge: float
    wordless: float  # without an alarm's explanation
    taught: float
    alarms: float  # their share of the cycles

    def cells(self) -> list[str]:
        explanation = seconds((self.judge - self.wordless) / self.alarms) if self.alarms >= 0.05 else ""
        beside = [
            f"{seconds(own)}, {self.pca / own:.1f}x" for own in (self.judge, self.wordless, self.taught)
        ]
        return [seconds(self.pca), beside[0], f"{self.alarms:.0%}", explanation, *beside[1:]]


def in_order(detector: Detector, cycles: Sequence[Floats]) -> Callable[[], int]:
    """Each run starts afresh, and counts its alarms."""

    def run() -> int:
        detector.reset()
        return sum([detector.judge(cycle).alarm for cycle in cycles])

    return run


def teach(detector: Detector, cycles: Sequence[Floats], good: Sequence[bool]) -> None:
    """Accepts the good cycles that score highest, and names the first bad ones."""
    scores = [detector.judge(cycle).score for cycle in cycles]
    for at in [at for at in np.argsort(scores)[::-1] if good[at]][:ACCEPTS]:
        detector.accept(cycles[at])
    for at in [at for at, is_good in enumerate(good) if not is_good][:FAULTS]:
        detector.reject(cycles[at], f"fault {at}")


def measure(
    baseline: Sequence[Floats], later: Sequence[Floats], good: Sequence[bool], samples: int | None = None
) -> Times:
    pca, detector, cycles = Pca(baseline), Detector.fit(baseline, samples=samples), later[:MOST_CYCLES]
    wordless, taught = (Detector.from_bytes(detector.to_bytes()) for _ in range(2))
    nothing = NoReason([CheckFinding("", "level")])
    wordless._scoring.explain = lambda cycle: nothing  # type: ignore[method-assign]
    teach(taught, later, good)
    runs = [in_order(one, cycles) for one in (detector, wordless, taught)]
    times = best_times(
        lambda: sum([pca.judge(cycle).alarm for cycle in cycles]),
        *runs,
        rounds=ROUNDS,
        clock=time.thread_time,
    )
    return Times._make(total / len(cycles) for total in (*times, runs[0]()))


def real(name: str) -> Times:
    recording = data.load(name)
    baseline, later = next(lives(recording))
    return measure(recording.pick(baseline), recording.pick(later), recording.good[later].tolist())


def long_cycles(samples: int | None) -> Times:
    """Each sensor steps up at a moment of its own, which varies by a tenth of the cycle."""
    rng, phase = np.random.default_rng(0), np.linspace(0, 1, 5000)[:, None]
    cycles = [
        100 * (phase > rng.uniform(0.4, 0.5, 8)) + 20 * phase + rng.normal(size=(5000, 8)) for _ in range(70)
    ]
    return measure(cycles[:40], cycles[40:], [True] * 30, samples)


def rows() -> Iterator[list[str]]:
    results = []
    for name in data.names():
        results.append(real(name))
        yield [name, *results[-1].cells()]
    ratios = [[times.pca / own for own in (times.judge, times.wordless, times.taught)] for times in results]
    for name, summary in (("Median", median), ("Worst", min)):
        judge, wordless, taught = (f"{summary(column):.1f}x" for column in zip(*ratios, strict=True))
        yield [name, "", judge, "", "", wordless, taught]
    yield ["Simulated, 8 x 5,000", *long_cycles(None).cells()]
    yield ["The same, `samples = 512`", *long_cycles(512).cells()]


def report() -> None:
    if "EPAGENT_DATA" not in os.environ:
        print("The recordings are left out: set EPAGENT_DATA to their folder; see docs/method.md")
        return
    header = [
        "Recording",
        "PCA",
        "`judge`",
        "Alarms",
        "One explanation",
        "Without explanations",
        "With lessons",
    ]
    print_table(header, rows())
