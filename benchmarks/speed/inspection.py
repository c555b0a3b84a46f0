"""`epagent answer` with 10,000 results for the real daemon, while a PLC asks it about parts."""

import json
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.speed.timing import Result, seconds, speedup
from epagent.demo.robot import SENSORS
from tests.support.agents import Agent
from tests.support.cell import BY_ID, Cell, as_csv
from tests.support.lessons import faint
from tests.support.line import COUNTER, Line, config, source_table
from tests.support.plcs import counterpart

PARTS, LEARN = 10_000, 100
SHARES = {"OK": 0.94, "heavy": 0.02, "crash": 0.02, "worn": 0.02}  # heavy parts alarm, and worn ones pass
ARM = f"""
[sources.arm]
type = "file"
path = "*.arm"
format = "csv"

[monitors.grasp]
sources = ["arm"]
sensors = {json.dumps(SENSORS)}
samples = 15
cycle = {BY_ID}
learn = {LEARN}
"""


def _write_shift(recording: Path, results: Path) -> None:
    cell, kinds = Cell(), np.random.default_rng(0).choice(list(SHARES), PARTS, p=list(SHARES.values()))
    readings, lines = cell.readings("." * LEARN), ["part,result"]
    for kind in kinds:
        readings += (
            faint(cell) if kind == "worn" else cell.readings({"heavy": "h", "crash": "X"}.get(kind, "."))
        )
        lines.append(f"{cell.number},{'OK' if kind == 'heavy' else kind}")
    recording.write_bytes(as_csv(readings))
    results.write_text("\n".join(lines))


def bulk_results() -> Iterator[Result]:
    with ExitStack() as stack:
        # Not in /tmp, which may be in memory.
        folder = Path(stack.enter_context(TemporaryDirectory(dir=".", prefix=".bench-"))).absolute()
        plc = counterpart("LibmodbusTcp")(folder, COUNTER[0] | COUNTER[1])
        stack.callback(plc.kill)
        agent = Agent(folder / "agent", config(source_table(plc, *COUNTER)) + ARM)
        stack.callback(agent.kill)
        recording, results = agent.folder / "shift.arm", folder / "results.csv"
        _write_shift(recording, results)

        def timed(*words: object) -> float:
            start = time.monotonic()
            agent.cli(*words)
            return time.monotonic() - start

        replay = min(timed("replay", f"arm={recording}") for _ in range(3))
        plc.start()
        agent.start().wait_for_status(lambda status: status["monitors"]["grasp"]["cycles"] == LEARN + PARTS)
        line, threads = Line(plc, agent).learn(), stack.enter_context(ThreadPoolExecutor(1))
        for what in (f"`answer` with {PARTS:,} results", "The same file again"):
            words = "answer", "grasp", results, "--cycle", "part", "--label", "result", "--good", "OK"
            running, answers, moments = threads.submit(timed, *words), "", [time.monotonic()]
            while not running.done():
                answers += line.run(".")
                moments.append(time.monotonic())
            gaps = np.diff(moments)
            yield speedup(what, running.result(), replay, " (one replay)")
            yield Result(
                "The longest gap between answers meanwhile",
                seconds(gaps.max()),
                f"{seconds(np.median(gaps))} (median)",
            )
            yield Result("Parts that were not judged", f"{answers.count('?')} of {len(answers):,}")
