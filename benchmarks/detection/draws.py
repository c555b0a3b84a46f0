"""Baselines drawn at random, which takes drift out of the picture."""

import itertools
import multiprocessing

import numpy as np

from benchmarks import data
from benchmarks.tables import print_table
from epagent import Detector

RECORDINGS = ("hydraulic", "robot_lp1", "robot_lp2", "robot_lp4", "screw", "wafer")
SEEDS = 30


def trial(name: str, seed: int) -> tuple[float, float]:
    """False alarms among up to 600 other good cycles, and catches among up to 300 bad ones, in %.

    The operator accepts the learning cycles that are asked about, and does nothing more.
    """
    recording, rng = data.load(name), np.random.default_rng(seed)
    good = rng.permutation(np.flatnonzero(recording.good))
    bad = rng.permutation(np.flatnonzero(~recording.good))[:300]
    detector = Detector.fit(recording.pick(good[: recording.baseline]), seed)
    for cycle in recording.pick(good[detector.report.set_aside]):
        detector.accept(cycle)
    false = [detector.judge(cycle).alarm for cycle in recording.pick(good[recording.baseline :][:600])]
    caught = []
    for cycle in recording.pick(bad):
        detector.reset()
        caught.append(detector.judge(cycle).alarm)
    return 100 * float(np.mean(false)), 100 * float(np.mean(caught))


def report() -> None:
    names = [*RECORDINGS, "st_wafer"]
    with multiprocessing.Pool() as pool:
        results = pool.starmap(trial, itertools.product(names, range(SEEDS)))
    rows = dict(zip(names, np.reshape(results, (len(names), SEEDS, 2)).mean(axis=1), strict=True))
    rows["Mean of the first six"] = np.mean([rows[name] for name in RECORDINGS], axis=0)
    print_table(
        ["Recording", "False alarms %", "Caught %"],
        ([name, f"{false:.1f}", f"{caught:.1f}"] for name, (false, caught) in rows.items()),
    )
