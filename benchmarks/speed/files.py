"""Replaying files, and how the work grows with the job."""

import contextlib
import csv
import json
import os
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.speed.core import arm_cycles
from benchmarks.speed.timing import Result, best_times, growth, speedup
from epagent import Detector
from epagent.cli import main
from tests.support.cell import FILE_SOURCE, SENSORS, config

_PEAK = """
from epagent.cli import main
main()
print(next(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line))
"""


def recording(folder: Path, cycles: int, sensors: int, samples: int) -> list[str]:
    """Writes a CSV file and its configuration, and returns the arguments that replay it."""
    names, distinct = [f"s{at}" for at in range(sensors)], arm_cycles(200, sensors, samples).tolist()
    rows = [[f"{at},{','.join(map(str, row))}\n" for at, row in enumerate(cycle)] for cycle in distinct]
    with (folder / "a.csv").open("w") as file:
        file.write(f"cycle,sample,{','.join(names)}\n")
        file.writelines(f"{number},{row}" for number in range(cycles) for row in rows[number % 200])
    text = config(FILE_SOURCE + '\nformat = "csv"').replace(json.dumps(SENSORS), json.dumps(names))
    text = text.replace("samples = 15", f"samples = {samples}").replace("learn = 13", "learn = 20")
    (folder / "a.toml").write_text(text)
    return ["replay", "-c", str(folder / "a.toml"), str(folder / "a.csv")]


def read_plainly(path: Path) -> None:
    with path.open(newline="") as file:
        rows = csv.reader(file)
        next(rows)
        for row in rows:
            [float(cell) for cell in row]


def replay() -> Iterator[Result]:
    for cycles, sensors, samples in ((40_000, 6, 15), (2000, 20, 100)):
        with (
            TemporaryDirectory() as name,
            Path(os.devnull).open("w") as nowhere,
            contextlib.redirect_stdout(nowhere),
        ):
            arguments = recording(Path(name), cycles, sensors, samples)
            times = best_times(partial(main, arguments), partial(read_plainly, Path(name, "a.csv")), rounds=5)
        yield speedup(f"`replay` of a CSV, {cycles:,} cycles of {sensors} x {samples}", *times)


def scaling() -> Iterator[Result]:
    def fit_and_judge(sensors: int, samples: int) -> tuple[float, float]:
        cycles = arm_cycles(1040, sensors, samples)

        def work() -> None:
            list(map(Detector.fit(cycles[:40]).judge, cycles[40:]))

        (taken,) = best_times(work, rounds=3)
        tracemalloc.start()
        work()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return taken, peak

    def replay_process(cycles: int) -> tuple[float, float]:
        with TemporaryDirectory() as name:
            arguments, start = recording(Path(name), cycles, 6, 15), time.perf_counter()
            output = subprocess.check_output([sys.executable, "-c", _PEAK, *arguments], text=True)
            return time.perf_counter() - start, 1024 * int(output.split()[-1])

    usual = fit_and_judge(6, 15)
    yield growth("sensors", *zip(usual, fit_and_judge(60, 15), strict=True))
    yield growth("samples", *zip(usual, fit_and_judge(6, 150), strict=True))
    yield growth("file size", *zip(replay_process(20_000), replay_process(200_000), strict=True))
