"""A restore of a large backup into the real daemon, while a PLC asks it about one part after another."""

import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.speed.timing import Result, seconds
from epagent.store.history.rows import read_progress, write_progress
from tests.support.agents import Agent
from tests.support.line import COUNTER, Line, config, source_table
from tests.support.past import Past
from tests.support.plcs import counterpart

HISTORY_MB = 1000
OLD_VERDICTS, VERDICTS_WITH_CURVES = 400_000, 115_000
WATCHDOG_SECONDS = 1  # the daemon then pings every 0.25 s


def _fill(state: Path) -> None:
    """As a history that has been full for long: its oldest verdicts have lost their curves."""
    curves, count = np.random.default_rng(0).normal(size=(128, 6)), OLD_VERDICTS + VERDICTS_WITH_CURVES
    start = time.time() - 5 * count - 3600
    with closing(Past(state)) as past:
        for at in range(count):
            past.add(start + 5 * at, "robot", values=None if at < OLD_VERDICTS else curves)
            if at % 5000 == 0:
                past.settle()
            if at == OLD_VERDICTS:
                progress = read_progress(past.connection)
                write_progress(past.connection, progress._replace(stripped=progress.summarised))
        past.settle()


def _listen(systemd: socket.socket, pings: list[float], stop: threading.Event) -> None:
    systemd.settimeout(0.1)
    while not stop.is_set():
        with suppress(TimeoutError):
            if b"WATCHDOG" in systemd.recv(4096):
                pings.append(time.monotonic())


def _longest_gap(moments: list[float], start: float, end: float) -> float:
    return max(b - a for a, b in pairwise([start, *(m for m in moments if start < m < end), end]))


def live_restore() -> Iterator[Result]:
    with ExitStack() as stack:
        # Not in /tmp, which may be in memory.
        folder = Path(stack.enter_context(TemporaryDirectory(dir=".", prefix=".bench-"))).absolute()
        plc = counterpart("LibmodbusTcp")(folder, COUNTER[0] | COUNTER[1])
        stack.callback(plc.kill)
        systemd = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        systemd.bind(f"\0{folder.name}")
        env = {"NOTIFY_SOCKET": f"@{folder.name}", "WATCHDOG_USEC": str(WATCHDOG_SECONDS * 10**6)}
        agent = Agent(folder / "agent", config(source_table(plc, *COUNTER)), env=env)
        stack.callback(agent.kill)
        agent.edit('state_dir = "state"', f'state_dir = "state", history_mb = {HISTORY_MB}')
        _fill(agent.folder / "state")
        pings, stop, threads = [], threading.Event(), stack.enter_context(ThreadPoolExecutor(2))
        stack.callback(stop.set)
        threads.submit(_listen, systemd, pings, stop)
        plc.start()
        agent.launch()
        while not agent.log("ready") and agent.process.poll() is None:  # it checks the whole database first
            time.sleep(1)
        line, backup = Line(plc, agent).learn(), folder / "backup.db"
        for command in ("backup", "restore"):
            start, answers, answered = time.monotonic(), "", []
            running = threads.submit(lambda c=command: (agent.cli(c, backup), time.monotonic())[1])
            while not running.done() or time.monotonic() < running.result() + 5:
                answers += line.run(".")
                answered.append(time.monotonic())
            end, what = time.monotonic(), f"`{command}` of {backup.stat().st_size / 1e6:,.0f} MB"
            usual = float(np.median(np.diff(answered)))
            yield Result(f"{what} beside a running station", seconds(running.result() - start))
            gap = seconds(_longest_gap(answered, start, end))
            yield Result("The longest gap between answers meanwhile", gap, f"{seconds(usual)} (median)")
            yield Result("Parts that were not judged", f"{answers.count('?')} of {len(answers):,}")
            gap = seconds(_longest_gap(pings, start, end))
            yield Result("The longest gap between watchdog pings", gap, seconds(WATCHDOG_SECONDS / 4))
