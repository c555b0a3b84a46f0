"""Each study is a list of cells. A trial of a cell draws a baseline, and runs every method on it."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from benchmarks.data import load
from benchmarks.paper import profiles
from benchmarks.paper.methods import METHODS, DefaultOnRobot, Method
from benchmarks.paper.profiles import Draw, Noise, Rng, Target, around

TIMEOUT = 500  # bad profiles after which a change counts as missed
_BLOCK = 1000

Row = dict[str, Any]
Processes = tuple[Draw, dict[str, Draw]]  # the good profiles, and the bad ones by the name of the change


@dataclass(frozen=True)
class Cell:
    """One combination of settings in a simulated study."""

    name: str
    processes: Callable[[Rng], Processes]
    m: int
    w: int
    taus: Sequence[int]
    methods: Sequence[str]

    def trial(self, seed: int) -> list[Row]:
        rng = np.random.Generator(np.random.SFC64(seed))
        good, changes = self.processes(rng)
        baseline = good(self.m)
        methods = {name: METHODS[name](baseline, self.w, seed) for name in self.methods}
        rows = []
        for tau in self.taus:
            # The wavelet chart's work grows with the square of time, so the paper too stops it at 30.
            running = {name: method for name, method in methods.items() if tau <= 30 or name != "wavelet"}
            false = _false_alarms(running, good, tau)
            for (name, method), change in itertools.product(running.items(), changes or [""]):
                # Only the last w good profiles bear on the delay, so each change gets its own.
                delay = _delay(method, good(min(tau, 2 * self.w)), changes[change]) if change else 1
                rows.append(_row(self.name, change, tau, name, false[name], delay))
        return rows


def _row(cell: str, change: str, tau: int, method: str, false: int, delay: int | None) -> Row:
    return {"cell": cell, "change": change, "tau": tau, "method": method, "false": false, "delay": delay}


def _false_alarms(methods: dict[str, Method], good: Draw, count: int) -> dict[str, int]:
    false = dict.fromkeys(methods, 0)
    for method in methods.values():
        method.reset()
    for start in range(0, count, _BLOCK):
        block = good(min(_BLOCK, count - start))
        for name, method in methods.items():
            false[name] += int(method.alarms(block).sum())
    return false


def _delay(method: Method, lead_in: np.ndarray, bad: Draw) -> int | None:
    method.reset()
    if len(lead_in):
        method.alarms(lead_in)
    for seen, count in ((0, 1), (1, 19), (20, TIMEOUT - 20)):
        if (alarms := method.alarms(bad(count))).any():
            return seen + int(alarms.argmax()) + 1
    return None


def _three_predictors(shape: str, with_changes: bool, rng: Rng) -> Processes:
    design, changes = rng.integers(2**63), {}
    for _, forcing, snr in (change for change in profiles.CHANGES if change[0] == shape):
        process = around(rng, *profiles.three_predictors(np.random.default_rng(design), shape, forcing, snr))
        changes[f"{forcing}, SNR {snr}"] = process.bad
    return process.good, changes if with_changes else {}


def _quadratics(targets: Sequence[Target], predictors: int, length: int, noise: Noise, rng: Rng) -> Processes:
    basis = profiles.orthonormal_quadratics(rng, predictors, length)
    processes = {str(target): around(rng, *target.functions(basis), noise) for target in targets}
    return processes[str(targets[0])].good, {name: process.bad for name, process in processes.items()}


def _jittered(jitter: float, rng: Rng) -> Processes:
    process = profiles.jittered(rng, jitter, 512)
    return process.good, {"3x^2 - x": process.bad}


def _reachable(variance: float) -> list[Target]:
    targets = (Target(variance, *rest) for rest in itertools.product((3, 5), (0.75, 0.9), (True, False)))
    return [target for target in targets if target.weights()]


EP = ("converged", "printed")


def multi_predictor() -> Iterator[Cell]:
    for shape, m in itertools.product(("linear", "quadratic"), (20, 40)):
        processes = partial(_three_predictors, shape, True)
        yield Cell(f"{shape}, m = {m}", processes, m, m // 2, (30, 10_000), (*EP, "Detector", "PCA"))


def run_length(cycles: int, methods: Sequence[str], sizes: Sequence[int]) -> Iterator[Cell]:
    for shape, m in itertools.product(("linear", "quadratic"), sizes):
        yield Cell(f"{shape}, m = {m}", partial(_three_predictors, shape, False), m, 10, (cycles,), methods)


def quadratic() -> Iterator[Cell]:
    for length, m, ratio, variance in itertools.product((128, 256, 512), (20, 40), (1, 2), (2, 4, 6)):
        processes = partial(_quadratics, _reachable(variance), 25, length, Noise())
        name = f"n = {length}, m = {m}, w = {m // ratio}, Var f = {variance}"
        methods = EP if ratio == 1 else (*EP, "Detector")  # it chooses its own window, so once is enough
        yield Cell(name, processes, m, m // ratio, (0, 30, 10_000), methods)


def single_predictor() -> Iterator[Cell]:
    for variance, w in itertools.product((2, 4, 6), (20, 40)):
        processes = partial(_quadratics, _reachable(variance), 1, 128, Noise())
        others = ("Detector", "PCA", "wavelet") if w == 20 else ()
        yield Cell(f"Var f = {variance}, w = {w}", processes, 40, w, (0, 30, 10_000), (*EP, *others))


def difficult() -> Iterator[Cell]:
    def around_quadratics(noise: Noise, snr: float = 3) -> Callable[[Rng], Processes]:
        correlation = max(0.9, math.sqrt(1 - snr / 12)) if snr < 3 else 0.9
        return partial(_quadratics, [Target(6, snr, correlation, True)], 25, 512, noise)

    cases = {
        f"t noise, {df} degrees of freedom": around_quadratics(Noise(freedom=df)) for df in (3, 4, 5, 10)
    }
    cases |= {f"AR(1) noise, {r}": around_quadratics(Noise(autocorrelation=r)) for r in (0.3, 0.6, 0.9)}
    cases |= {f"SNR {snr}": around_quadratics(Noise(), snr) for snr in (1, 0.5, 0.2)}
    cases |= {f"design points jittered by {sd}": partial(_jittered, sd) for sd in (0.05, 0.25)}
    for name, processes in cases.items():
        yield Cell(name, processes, 20, 10, (1000,), (*EP, "Detector"))


@dataclass(frozen=True)
class RobotCell:
    """One combination of settings in the study of the robot's recording."""

    m: int
    w: int

    def trial(self, seed: int) -> list[Row]:
        rng, data = np.random.default_rng(seed), load("robot_lp1")
        flat = np.array([cycle.T.ravel() for cycle in data.cycles], float)
        # The paper drops three good cycles without naming them; these fit its description.
        good = rng.permutation(np.delete(flat[data.good], [0, 9, 20], axis=0))
        kinds = {name: METHODS[name] for name in (*EP, "PCA")} | {"Detector": DefaultOnRobot}
        rows = []
        for name, kind in kinds.items():
            method = kind(good[: self.m], self.w, seed)
            for fault in sorted(set(data.labels[~data.good])):
                method.reset()
                false = int(method.alarms(good[self.m :]).sum())
                alarms = method.alarms(rng.permutation(flat[data.labels == fault]))
                delay = int(alarms.argmax()) + 1 if alarms.any() else None
                rows.append(
                    _row(f"m = {self.m}, w = {self.w}", str(fault), len(good) - self.m, name, false, delay)
                )
        return rows


def robot() -> Iterator[RobotCell]:
    return (RobotCell(m, w) for m, w in itertools.product((11, 12, 13), (4, 5, 6)))
