"""Plays each recording in its own order, alone and with an operator."""

import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks import data
from benchmarks.tables import print_table
from epagent import Detector
from epagent.core.arrays import Floats

LONGEST = 1500
# Whether the operator accepts false alarms, and how many missed faults they reject.
OPERATORS = {"Alone": (False, 0), "Attended": (True, 0), "Taught": (True, 5)}

Method = Callable[[Sequence[Floats]], Any]


def lives(recording: data.Recording) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The numbers of a baseline's cycles and of those that follow. A long recording has three such lives."""
    good, count = np.flatnonzero(recording.good), recording.baseline
    starts = [0, len(good) // 4, len(good) // 2] if len(good) >= 6 * count else [0]
    for start in starts:
        last = good[start + count - 1]
        later = np.arange(last + 1, min(last + 1 + LONGEST, len(recording.good)))
        if start == 0 and recording.good[later].all():  # its faults all came before
            later = np.append(later, np.flatnonzero(~recording.good[:last]))
        yield good[start : start + count], later


def play(name: str, operator: str, method: Method = Detector.fit) -> tuple[float, float]:
    """False alarms and catches in %. A cycle that the operator corrects still counts as judged wrongly."""
    recording, (accepts, rejects) = data.load(name), OPERATORS[operator]
    false, caught = [], []
    for baseline, later in lives(recording):
        monitor, rejected = method(recording.pick(baseline)), 0
        for cycle, is_good in zip(recording.pick(later), recording.good[later], strict=True):
            alarm = monitor.judge(cycle).alarm
            (false if is_good else caught).append(alarm)
            if is_good and alarm and accepts:
                monitor.accept(cycle)
            elif not is_good and not alarm and rejected < rejects:
                monitor.reject(cycle)
                rejected += 1
    return 100 * float(np.mean(false)), 100 * float(np.mean(caught)) if caught else np.nan


def play_all(operators: Sequence[str], method: Method = Detector.fit) -> Floats:
    """Recordings x operators x (false alarms, catches)."""
    jobs = [(name, operator, method) for name in data.names() for operator in operators]
    with multiprocessing.get_context("fork").Pool() as pool:
        return np.reshape(pool.starmap(play, jobs, 1), (-1, len(operators), 2))


def cells(figures: Floats) -> list[str]:
    return [f"{false:.1f} / {'-' if np.isnan(caught) else f'{caught:.1f}'}" for false, caught in figures]


def report() -> None:
    results = play_all(list(OPERATORS))
    rows = dict(zip(data.names(), results, strict=True))
    rows |= {"Mean": np.nanmean(results, axis=0), "Median": np.nanmedian(results, axis=0)}
    print_table(["Recording", *OPERATORS], ([name, *cells(row)] for name, row in rows.items()))
