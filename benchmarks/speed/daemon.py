"""The real daemon beside bare paho clients, each in a process of its own, on a real Mosquitto."""

import json
import queue
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.speed.timing import Result, seconds
from benchmarks.speed.window_relay import WindowRelay
from tests.support import wait_for
from tests.support.agents import EPAGENT, Agent
from tests.support.brokers import MOSQUITTO, Broker
from tests.support.cell import MQTT_SINK, MQTT_SOURCE, Cell, config

TOPIC = "plant/arm/ft"
BARE = (sys.executable, "-m", "benchmarks.speed.bare")
SLOW_COMMITS = (sys.executable, str(Path(__file__).with_name("slow_commits.py")))


class Bench:
    def __init__(self, stack: ExitStack) -> None:
        if not MOSQUITTO:
            raise SystemExit("these benchmarks need Mosquitto")
        # Not in /tmp, which may be in memory, where a sync costs nothing.
        self.folder = Path(stack.enter_context(TemporaryDirectory(dir=".", prefix=".bench-"))).absolute()
        self.broker, self._stack, self._agents = Broker(self.folder).start(), stack, 0
        stack.callback(self.broker.close)
        self.plant = self.broker.client()

    def agent(
        self, port: int = 0, source: str = MQTT_SOURCE, command: tuple = EPAGENT, more: str = "", **keys: str
    ) -> Agent:
        text = config(source, port=port or self.broker.port, more=MQTT_SINK + more, **keys)
        self._agents += 1
        agent = Agent(self.folder / str(self._agents), text, command, {"PYTHONPATH": str(Path.cwd())})
        agent.edit('[sinks.log]\ntype = "jsonl"\npath = "events.jsonl"', "")
        self._stack.callback(agent.kill)
        return agent

    def bare(self, *arguments: object) -> subprocess.Popen:
        process = subprocess.Popen([*BARE, *map(str, arguments)], stdout=subprocess.PIPE, text=True)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process


@contextmanager
def bench() -> Iterator[Bench]:
    with ExitStack() as stack:
        yield Bench(stack)


def proc(agent: Agent, file: str, key: str) -> int:
    lines = Path(f"/proc/{agent.process.pid}/{file}").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key))


def cpu_seconds(agent: Agent) -> float:
    tasks = Path(f"/proc/{agent.process.pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def cycles_judged(agent: Agent) -> int:
    return sum(monitor["cycles"] for monitor in agent.status()["monitors"].values())


def _agent_rate(rig: Bench, readings: list[str], **options: object) -> float:
    """Readings per second while it drains a backlog, by the times in its own verdicts."""
    agent, cell = rig.agent(**options).start(), Cell(1)
    rig.plant.publish(TOPIC, cell.learning(), qos=1)
    agent.wait_for_status(lambda status: status["monitors"]["grasp"]["ready"])
    agent.stop()
    rig.plant.publish(TOPIC, readings)
    agent.start()
    while cycles_judged(agent) < 13 + len(readings) // 15:
        time.sleep(0.2)
    agent.stop()
    times = [json.loads(line)["time"] for line in agent.cli("history", "--json").stdout.splitlines()][13:]
    first, last = (datetime.fromisoformat(times[at]).timestamp() for at in (0, -1))
    return (len(readings) - 15 * times.count(times[0])) / (last - first)


def _bare_rate(rig: Bench, readings: list[str], port: int = 0) -> float:
    rig.bare("count", port or rig.broker.port, 0).wait()
    rig.plant.publish(TOPIC, readings)
    return float(rig.bare("count", port or rig.broker.port, len(readings)).stdout.readline())


def throughput() -> Iterator[Result]:
    cell = Cell()
    cell.number = 100
    readings = [json.dumps(reading) for reading in cell.readings("." * 3000)]
    rates = []
    for _ in range(3):
        with bench() as rig:
            ours = _agent_rate(rig, readings)
        with bench() as rig:
            rates.append((ours, _bare_rate(rig, readings)))
    ours, bare = map(max, zip(*rates, strict=True))
    yield Result("MQTT readings per second", f"{ours:,.0f}", f"{bare:,.0f}", f"{ours / bare:.2f}x")
    for window, count in ((1000, 30_000), (20, 3000)):
        with bench() as rig, WindowRelay(rig.broker.port, window) as port:
            rate = _agent_rate(rig, readings[:count], port=port, command=SLOW_COMMITS)
        what = f"The same with a window of {window} enforced and 10 ms added to each commit"
        yield Result(what, f"{rate:,.0f}")


def latency() -> Iterator[Result]:
    with bench() as rig:
        cell, arrivals = Cell(), queue.SimpleQueue()
        rig.agent(monitor="alarm = { clear_after = 1 }").start()
        rig.bare("echo", rig.broker.port, rig.folder / "synced").stdout.readline()
        listener = rig.broker.client("epagent/cell7/grasp/alarm", "echo/out")
        listener.paho.on_message = lambda *_: arrivals.put(time.perf_counter())

        def timed(topic: str, reading: dict) -> float:
            time.sleep(0.01)  # a machine's pace, at which the readings before are stored already
            payload, start = json.dumps(reading), time.perf_counter()
            rig.plant.paho.publish(topic, payload, qos=1)
            return arrivals.get(timeout=30) - start

        rig.plant.publish(TOPIC, cell.learning())
        ours, bare = [], []
        for _ in range(3000):
            *before, last = cell.readings("X")
            rig.plant.publish(TOPIC, before)
            ours.append(timed(TOPIC, last))
            rig.plant.publish(TOPIC, cell.readings("."))
            arrivals.get(timeout=30)
            bare.append(timed("echo/in", last))
    for name, at in (("p99", 98), ("median", 49)):
        a, b = (statistics.quantiles(times, n=100)[at] for times in (ours, bare))
        yield Result(f"Last reading to alarm, {name}", seconds(a), seconds(b), f"{a / b:.2f}x")


def footprint() -> Iterator[Result]:
    with bench() as rig:
        agent, cell = rig.agent(), Cell()
        agent.edit("learn = 13", "")
        start = time.perf_counter()
        agent.start()
        yield Result("Start-up, until subscribed", seconds(time.perf_counter() - start))
        rig.plant.publish(TOPIC, cell.readings("." * 1000))
        wait_for(lambda: cycles_judged(agent) == 1000)
        megabytes = proc(agent, "status", "VmRSS") * 1024 / 1e6
        yield Result("Resident memory, one monitor", f"{megabytes:.0f} MB")

        # As many cycles as there are commits between checkpoints, so that each run pays for one.
        for name, together in (("its readings one by one", 1), ("one message", 15)):
            before, judged = proc(agent, "io", "write_bytes"), cycles_judged(agent)
            for _ in range(512):
                readings = cell.readings(".")
                for at in range(0, 15, together):
                    rig.plant.publish(TOPIC, {"cycle": cell.number, "samples": readings[at : at + together]})
                    time.sleep(0.01)
                judged += 1
                wait_for(lambda: cycles_judged(agent) == judged)  # noqa: B023 - no two share a commit
            written = (proc(agent, "io", "write_bytes") - before) / 512
            yield Result(f"Bytes written per cycle, sent as {name}", f"{written / 1e3:.1f} kB")

        time.sleep(3)
        cpu, written = cpu_seconds(agent), proc(agent, "io", "write_bytes")
        time.sleep(30)
        share, written = (cpu_seconds(agent) - cpu) / 30, proc(agent, "io", "write_bytes") - written
        yield Result("Idle", f"{share:.2%} of a core, {written} bytes")
