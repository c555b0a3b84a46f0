"""From a PLC's trigger to its answer: the real daemon beside a bare client, on one server."""

import json
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tomlkit

from benchmarks.speed.timing import Result, seconds
from epagent.commands.control_socket import ask
from epagent.core.checks.screening import ADVISED_CYCLES
from tests.support.agents import Agent
from tests.support.plcs.modbus import LibmodbusTcp
from tests.support.plcs.opcua import AsyncuaServer
from tests.support.plcs.s7 import PythonSnap7

SERVERS = {"Modbus TCP": LibmodbusTcp, "OPC UA": AsyncuaServer, "S7": PythonSnap7}
SAMPLES = 1000
POINTS = {"counter": "u16", "part": "u32", "force": f"f32[{SAMPLES}]", "result": "u16", "done": "u16"}
DEFAULT_RATE, HIGHEST_RATE = 100, 1000
TURNS, PARTS_PER_TURN = 16, 25
LESSONS = 3  # of each kind
OK, ALARM, INVALID, LEARNING = 1, 2, 3, 4
REST_SECONDS, LOOK_SECONDS, LONGEST_WAIT = 0.002, 0.0001, 15


class Press:
    """Plays the PLC's program. Each client has its own points, so neither sees the other's parts."""

    def __init__(self, plc, client: str, rate: int) -> None:
        self._plc, self._client, self.rate = plc, client, rate
        self._random, self.count = np.random.default_rng(0), 0
        self.addresses = {name: plc.addresses[f"{client}_{name}"] for name in POINTS}

    def part(self, *expected: int, dent: float = 0.0) -> float:
        """The seconds from the trigger to the echo, which must come with one of these results."""
        self.count += 1
        stroke = np.linspace(0, 1, SAMPLES)
        force = 10 * np.sin(3 * stroke) ** 2 + self._random.normal(0, 0.1, SAMPLES)
        if dent:
            force -= 5 * np.exp(-(((stroke - dent) / 0.02) ** 2))
        self._set(force=force.tolist(), part=self.count, result=0)
        # Otherwise the trigger would keep in step with the polls, as it follows the last answer.
        time.sleep(REST_SECONDS + self._random.random() / self.rate)
        self._set(counter=self.count)
        start = time.perf_counter()
        while self._plc.get(f"{self._client}_done") != self.count:
            if time.perf_counter() - start > LONGEST_WAIT:
                raise SystemExit(f"{self._client} did not answer part {self.count}")
            time.sleep(LOOK_SECONDS)
        taken = time.perf_counter() - start
        if (result := self._plc.get(f"{self._client}_result")) not in expected:
            raise SystemExit(f"{self._client} answered part {self.count} with {result}, not with {expected}")
        return taken

    def _set(self, **values: object) -> None:
        self._plc.set(**{f"{self._client}_{name}": value for name, value in values.items()})


class Rig:
    def __init__(self, stack: ExitStack, server: type) -> None:
        # Not in /tmp, which may be in memory, where a sync costs nothing.
        self._folder = Path(stack.enter_context(TemporaryDirectory(dir=".", prefix=".bench-"))).absolute()
        points = {f"{client}_{name}": kind for client in ("agent", "bare") for name, kind in POINTS.items()}
        self._plc = server(self._folder, points)
        stack.callback(self._plc.kill)
        self._plc.start()
        self.ours, self.bare = (Press(self._plc, client, DEFAULT_RATE) for client in ("agent", "bare"))

    @contextmanager
    def agent(self) -> Iterator[Agent]:
        addresses = self.ours.addresses
        source = self._plc.keys | {
            "trigger": "counter",
            "rate": self.ours.rate,
            "timeout": 20,  # a request may be under way when its turn ends
            "read": {name: addresses[name] for name in ("counter", "part", "force")},
            "write": {name: addresses[name] for name in ("result", "done")},
        }
        cycle = {"by": "message", "field": "part"}
        monitor = {"sources": ["plc"], "sensors": ["force"], "samples": SAMPLES, "cycle": cycle}
        config = {
            "agent": {"name": "cell7", "state_dir": "state"},
            "sources": {"plc": source},
            "monitors": {"press": monitor},
        }
        agent = Agent(self._folder / "agent", tomlkit.dumps(config))
        try:
            yield agent.start()
        finally:
            agent.kill()

    @contextmanager
    def bare_client(self) -> Iterator[subprocess.Popen]:
        job = [self._plc.keys, self.bare.addresses, self.bare.rate, str(self._folder / "synced")]
        with subprocess.Popen([sys.executable, "-m", "benchmarks.speed.bare_plc", json.dumps(job)]) as client:
            try:
                yield client
            finally:
                client.kill()


def _command(agent: Agent, **request: object) -> None:
    reply = json.loads(ask(agent.folder / "state/control.sock", json.dumps(request).encode()))
    if not reply["ok"]:
        raise SystemExit(f"{request}: {reply['message']}")


def _first_after_learning(press: Press) -> float:
    for _ in range(ADVISED_CYCLES):
        press.part(LEARNING)
    return press.part(OK, ALARM)


def _worst_around_a_relearn(press: Press, agent: Agent) -> float:
    _command(agent, command="relearn")
    return max([press.part(OK, ALARM) for _ in range(ADVISED_CYCLES + 5)][-6:])


def _worst_during_lessons(press: Press, agent: Agent) -> float:
    times = []
    with ThreadPoolExecutor(1) as operator:
        for at, command in enumerate(["accept", "reject"] * LESSONS):
            press.part(ALARM, dent=0.15 + 0.7 * at / (2 * LESSONS))
            taught = operator.submit(_command, agent, command=command, cycle=press.count)
            while not taught.done():
                times.append(press.part(OK, ALARM))
            taught.result()
    return max(times)


def _side_by_side(name: str, rig: Rig, agent: Agent) -> Iterator[Result]:
    """The one whose turn it is not is stopped, as its polls would take the server's time."""
    ours: list[float] = []
    bare: list[float] = []
    with rig.bare_client() as client:
        rig.bare.part(OK)
        sides = (rig.ours, agent.process, ours), (rig.bare, client, bare)
        client.send_signal(signal.SIGSTOP)
        for _ in range(TURNS):
            for press, process, times in sides:
                process.send_signal(signal.SIGCONT)
                press.part(OK, ALARM)  # not counted, since it has just been woken
                times.extend(press.part(OK, ALARM) for _ in range(PARTS_PER_TURN))
                process.send_signal(signal.SIGSTOP)
        agent.process.send_signal(signal.SIGCONT)
    for figure, at in (("median", 49), ("p99", 98)):
        a, b = (statistics.quantiles(times, n=100)[at] for times in (ours, bare))
        what = f"Trigger to answer, {name}, `rate = {rig.ours.rate}`, {figure}"
        yield Result(what, seconds(a), seconds(b), f"{a / b:.2f}x")


def answers() -> Iterator[Result]:
    delays: dict[str, list[float]] = {
        "First answer after learning": [],
        "Slowest answer around a relearn's fit": [],
        "Slowest answer during a lesson": [],
    }
    after_learning, around_a_relearn, during_lessons = delays.values()
    for name, server in SERVERS.items():
        with ExitStack() as stack:
            rig = Rig(stack, server)
            with rig.agent() as agent:
                after_learning.append(_first_after_learning(rig.ours))
                yield from _side_by_side(name, rig, agent)
                during_lessons.append(_worst_during_lessons(rig.ours, agent))
                around_a_relearn.append(_worst_around_a_relearn(rig.ours, agent))
            rig.ours.rate = rig.bare.rate = HIGHEST_RATE
            with rig.agent() as agent:
                yield from _side_by_side(name, rig, agent)
    for what, times in delays.items():
        yield Result(f"{what}: {', '.join(SERVERS)}", ", ".join(map(seconds, times)))
