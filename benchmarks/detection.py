"""Scores the detector and its peers on labelled cycles from real machines: the table of docs/method.md."""

import argparse
import itertools
import multiprocessing
import os
from collections.abc import Callable, Sequence
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from benchmarks import data
from benchmarks.paper.methods import Pca
from benchmarks.tables import print_table
from epagent import Detector
from epagent.core.arrays import Floats
from epagent.core.checks.numpy_checks import stretch

# Takes the baseline and a seed. What it returns scores cycles, in a run or each by itself; above 1 alarms.
Scorer = Callable[[Sequence[Floats], bool], Floats]
COLUMNS = ["False alarms %", "Caught %", "AUC", "Caught at 1% false"]


def detector(baseline: Sequence[Floats], seed: int, **options: str) -> Scorer:
    fitted = Detector.fit(baseline, seed, **options)

    def score(cycle: Floats, alone: bool) -> float:
        if alone:
            fitted.reset()
        return fitted.judge(cycle).score

    return lambda cycles, alone: np.array([score(cycle, alone) for cycle in cycles])


def on_rows(
    fit: Callable[[Floats, int], Callable[[Floats], Floats]], baseline: Sequence[Floats], seed: int
) -> Scorer:
    """For peers that need each cycle as one row of standardised values."""
    samples = min(128, int(np.median([len(cycle) for cycle in baseline])))

    def rows(cycles: Sequence[Floats]) -> Floats:
        return np.array([stretch(cycle, samples)[0].ravel() for cycle in cycles])

    known = rows(baseline)
    mean, spread = known.mean(axis=0), known.std(axis=0, ddof=1)
    spread[spread < 1e-9] = 1
    score = fit((known - mean) / spread, seed)
    return lambda cycles, _alone: score((rows(cycles) - mean) / spread)


def envelope(_known: Floats, _seed: int) -> Callable[[Floats], Floats]:
    return lambda rows: np.abs(rows).max(axis=1) / 6


def pca(known: Floats, seed: int) -> Callable[[Floats], Floats]:
    return Pca(known, 0, seed, share=0.8, run_length=1000).scores


def neighbour(known: Floats, seed: int) -> Callable[[Floats], Floats]:
    from sklearn.neighbors import NearestNeighbors

    index = NearestNeighbors(n_neighbors=1).fit(known)
    return lambda rows: index.kneighbors(rows)[0][:, 0] / index.kneighbors()[0].max()


def forest(known: Floats, seed: int) -> Callable[[Floats], Floats]:
    from sklearn.ensemble import IsolationForest

    score = IsolationForest(random_state=seed).fit(known).score_samples
    return lambda rows: score(rows) / score(known).min()


METHODS = {
    "epagent": detector,
    'The EP chart alone (`method = "paper"`)': partial(detector, method="paper"),
    "Envelope, 6 sd": partial(on_rows, envelope),
    "PCA, T2 and Q": partial(on_rows, pca),
    "Nearest neighbour": partial(on_rows, neighbour),
    "Isolation Forest": partial(on_rows, forest),
}


def trial(name: str, method: str, seed: int, in_order: bool = False, learn: int | None = None) -> list[float]:
    """Learns from some good cycles, runs up to 600 others, and judges up to 300 bad ones each by itself."""
    recorded, rng = data.load(name), np.random.default_rng(seed)
    count, good = min(learn or 10**9, int(recorded["baseline"])), np.flatnonzero(recorded["good"])
    good = good if in_order else rng.permutation(good)
    bad = rng.permutation(np.flatnonzero(~recorded["good"]))

    def cycles(numbers: np.ndarray) -> list[Floats]:
        return [recorded["values"][at, : recorded["length"][at]].astype(float) for at in numbers]

    score = METHODS[method](cycles(good[:count]), seed)
    normal, faulty = score(cycles(good[count:][:600]), False), score(cycles(bad[:300]), True)
    area = (np.sign(faulty[:, None] - normal).mean() + 1) / 2
    strict = np.quantile(normal, 0.99, method="higher")
    return [100 * np.mean(normal > 1), 100 * np.mean(faulty > 1), area, 100 * np.mean(faulty > strict)]


def _cells(figures: Floats) -> list[str]:
    return [f"{value:.{digits}f}" for value, digits in zip(figures, (1, 1, 3, 1), strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.detection", description=__doc__)
    parser.add_argument("--peers", action="store_true", help="also score the other methods")
    parser.add_argument("--in-order", action="store_true", help="learn from the first good cycles")
    parser.add_argument("--seeds", type=int, default=5, help="how many baselines to draw")
    parser.add_argument("--learn", type=int, help="at most this many cycles in a baseline")
    options = parser.parse_args()
    names, methods = (
        sorted(path.stem for path in data.folder().glob("*.npz")),
        list(METHODS)[: None if options.peers else 1],
    )
    seeds = range(1 if options.in_order else options.seeds)
    with multiprocessing.Pool() as pool:
        work = partial(trial, in_order=options.in_order, learn=options.learn)
        results = pool.starmap(work, itertools.product(names, methods, seeds), 1)
    means = np.reshape(results, (len(names), len(methods), len(seeds), 4)).mean(axis=2)
    print_table(
        ["epagent on", *COLUMNS], [[name, *_cells(row[0])] for name, row in zip(names, means, strict=True)]
    )
    print()
    print_table(
        ["Mean over the sets", *COLUMNS],
        [[m, *_cells(row)] for m, row in zip(methods, means.mean(axis=0), strict=True)],
    )


if __name__ == "__main__":
    main()
