"""Learns as a user does, from cycles that nobody has sorted: some may be bad, and there may be many."""

import multiprocessing
from collections.abc import Sequence

import numpy as np

from benchmarks import data
from benchmarks.detection.in_order import LONGEST, Method, lives
from benchmarks.tables import print_table
from epagent import Detector
from epagent.core.arrays import Floats

CASES = ("No bad cycle", "One bad cycle", "5% bad", "15% bad")
DRAWS = 3
SIZES = (100, 250, 500)
_FEWEST = 20  # of bad cycles in a recording, and of cycles in its baseline


def play(name: str, learned: np.ndarray, later: np.ndarray, method: Method = Detector.fit) -> Floats:
    """False alarms, catches and questions in %. The operator accepts each good cycle that is asked about."""
    recording = data.load(name)
    monitor = method(recording.pick(learned))
    asked = learned[monitor.report.set_aside]
    for cycle in recording.pick(asked[recording.good[asked]]):
        monitor.accept(cycle)
    alarms, is_good = [], recording.good[later]
    for cycle, was_good in zip(recording.pick(later), is_good, strict=True):
        alarms.append(monitor.judge(cycle).alarm)
        if alarms[-1] and was_good:
            monitor.accept(cycle)
    return 100 * np.array(
        [np.mean(alarms, where=is_good), np.mean(alarms, where=~is_good), len(asked) / len(learned)]
    )


def names() -> list[str]:
    return [
        name
        for name in data.names()
        if min(data.load(name).baseline, (~data.load(name).good).sum()) >= _FEWEST
    ]


def with_bad_cycles(name: str, case: str, method: Method = Detector.fit) -> Floats:
    """Swaps random cycles of the recording's first baseline for bad ones, which are not played later."""
    recording = data.load(name)
    clean, later = next(lives(recording))
    share_of = {"5% bad": 0.05, "15% bad": 0.15}
    count = max(2, round(share_of[case] * len(clean))) if case in share_of else CASES.index(case)
    results = []
    for seed in range(DRAWS if count else 1):
        rng, learned = np.random.default_rng(seed), clean.copy()
        bad = rng.choice(np.flatnonzero(~recording.good), count, replace=False)
        learned[rng.choice(len(clean), count, replace=False)] = bad
        results.append(play(name, learned, later[~np.isin(later, bad)], method))
    return np.mean(results, axis=0)


def play_all(cases: Sequence[str], method: Method = Detector.fit) -> Floats:
    """Recordings x cases x (false alarms, catches, questions)."""
    jobs = [(name, case, method) for name in names() for case in cases]
    with multiprocessing.get_context("fork").Pool() as pool:
        return np.reshape(pool.starmap(with_bad_cycles, jobs, 1), (-1, len(cases), 3))


def _cells(figures: Floats) -> list[str]:
    return [" / ".join(f"{figure:.1f}" for figure in cell) for cell in figures]


def report() -> None:
    results = play_all(CASES)
    rows = dict(zip(names(), results, strict=True)) | {"Mean": results.mean(axis=0)}
    print_table(["Recording", *CASES], ([name, *_cells(row)] for name, row in rows.items()))


def report_sizes(name: str = "screw") -> None:
    """Learns from more and more of the good cycles before a point, and judges the same cycles after it."""
    recording = data.load(name)
    good, rows = np.flatnonzero(recording.good), {}
    for end in range(max(SIZES), len(good) - LONGEST // 2, max(SIZES)):
        later = np.arange(good[end], len(recording.good))[:LONGEST]
        rows[f"Good cycle {end}"] = [play(name, good[end - size : end], later) for size in SIZES]
    rows["Mean"] = np.mean(list(rows.values()), axis=0)
    print_table(
        [f"`{name}`, learned up to", *(f"From {size}" for size in SIZES)],
        ([title, *_cells(np.array(row))] for title, row in rows.items()),
    )
