"""Runs the paper's studies on all cores, prints our figures beside the published ones, and draws them."""

import argparse
import json
import multiprocessing
import os
import zlib
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tqdm import tqdm

from benchmarks.paper import studies
from benchmarks.paper.studies import EP, Cell, RobotCell, Row


def plan(full: bool) -> dict[str, tuple[list[Cell | RobotCell], int]]:
    """By study, its cells and the trials of each."""
    trials = 100 if full else 2
    return {
        "multi-predictor": ([*studies.multi_predictor()], trials),
        "robot": ([*studies.robot()], trials),
        "detector-run-length": (
            [*studies.run_length(50_000 if full else 10_000, ["Detector"], [20])],
            trials,
        ),
        "difficult": ([*studies.difficult()], trials),
        "single-predictor": ([*studies.single_predictor()], trials if full else 1),
        "run-length": ([*studies.run_length(250_000 if full else 10_000, EP, [20, 40])], trials),
        "quadratic": ([*studies.quadratic()], trials if full else 1),
    }


def _trial(job: tuple[Cell | RobotCell, int]) -> list[Row]:
    return job[0].trial(job[1])


def _detector_alone(cell: Cell | RobotCell) -> Cell | RobotCell | None:
    if isinstance(cell, RobotCell):
        return cell
    return replace(cell, methods=["Detector"]) if "Detector" in cell.methods else None


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(plan(False))} (default: all)")
    parser.add_argument("--full", action="store_true", help="the sizes behind docs/paper.md")
    parser.add_argument("--detector", action="store_true", help="leave out the methods that never change")
    parser.add_argument("--trials", type=int, help="for each cell, in place of the mode's own")
    parser.add_argument("--out", type=Path, default=Path("results"), help="for the raw results and the plots")
    parser.add_argument("--again", action="store_true", help="only print and draw what is already there")
    options = parser.parse_args()
    chosen = plan(options.full)
    if unknown := set(options.studies) - chosen.keys():
        parser.error(f"no study {unknown.pop()!r}")
    options.out.mkdir(exist_ok=True)
    for name in options.studies or chosen:
        (cells, trials), path = chosen[name], options.out / f"{name}.json"
        if name == "robot" and "EPAGENT_DATA" not in os.environ:
            print("The robot study is skipped, as EPAGENT_DATA is not set.")
            continue
        if options.detector and not (cells := list(filter(None, map(_detector_alone, cells)))):
            continue
        if not options.again:
            seeds = range(options.trials or trials)
            jobs = [
                (cell, zlib.crc32(f"{name} {at} {n}".encode()))
                for n in seeds
                for at, cell in enumerate(cells)
            ]
            with multiprocessing.Pool() as pool:
                results = tqdm(pool.imap(_trial, jobs), name, len(jobs), leave=False, disable=None)
                path.write_text(json.dumps([row for rows in results for row in rows]))
        from benchmarks.paper import report  # matplotlib stays out of the workers

        report.show(name, json.loads(path.read_text()), options.out)


if __name__ == "__main__":
    main()
