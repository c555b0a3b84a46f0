"""The pages of the real daemon: with a large history against a small one, and what viewers cost a verdict."""

import json
import queue
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from http.client import HTTPConnection

from benchmarks.speed.daemon import TOPIC, Bench, bench
from benchmarks.speed.timing import Result, best_times, seconds
from epagent.clock import timestamp
from epagent.demo.robot import SENSORS
from epagent.store.history import SPANS
from tests.support import free_port
from tests.support.agents import Agent
from tests.support.cell import LEARN, Cell
from tests.support.past import Past

SMALL, LARGE = 1000, 1_000_000
QUIET = f"""
[monitors.quiet]
sources = ["idle"]
sensors = {json.dumps(SENSORS)}
samples = 15
cycle = {{ by = "id", field = "cycle", index = "sample" }}

[sources.idle]
type = "mqtt"
topic = "plant/idle"
"""
OPEN_PAGES = ["/", "/monitor?name=grasp"] * 5


def _learned_agent(rig: Bench, cell: Cell, **keys: str) -> tuple[Agent, int]:
    port = free_port()
    agent = rig.agent(more=f"{QUIET}\n[web]\nport = {port}\n", **keys).start()
    rig.plant.publish(TOPIC, cell.learning())
    agent.wait_for_status(lambda status: status["monitors"]["grasp"]["ready"])
    return agent, port


def _fill(agent: Agent, count: int, now: float) -> None:
    """A third lies in each span of the trends. Only plain good cycles are more in a larger history."""
    cell, every = Cell(1), count // SMALL
    ages = [SPANS[span].seconds for span in ("month", "week", "shift")] + [0]
    with closing(Past(agent.folder / "state", LEARN)) as past:
        for at in range(count):
            third, share = divmod(3 * at / count, 1)
            moment = now - ages[int(third)] + share * (ages[int(third)] - ages[int(third) + 1])
            place, rest = divmod(at, every)
            if rest < every - 1:
                past.add(moment)
            elif place < 20:
                past.add(moment, "quiet", cycle=f"quiet{place}")
            elif place < 60:
                past.add(moment, "grasp", "alarm", 3.0, f"part{place}", cell.cycle("X"), fault="crash")
            else:
                recipe = "rare" if place < 80 else ""
                past.add(moment, "grasp", "ok", 0.5, f"part{place}", cell.cycle("."), recipe=recipe)
            if at % 10_000 == 0:
                past.settle()
        past.settle()


def _reads(now: float) -> dict[str, str]:
    early = timestamp(now - 20 * 86400)
    return {
        "Overview": "/",
        "The machine now": "/monitor?name=grasp",
        "An old cycle": "/monitor?name=grasp&cycle=part130",
        "A quiet monitor": "/monitor?name=quiet",
        "Review queue": "/review?name=grasp",
        "Baseline": "/baseline?name=grasp",
        "Compare": "/compare?name=grasp&cycle=part30&cycle=part130",
        "Who did what": "/actions",
        **{f"Trends, a {span}": f"/trends?name=grasp&span={span}" for span in SPANS},
        "Find, the latest": "/find",
        "Find, an old part": "/find?cycle=part90",
        "Find, an absent part": "/find?cycle=absent",
        "Find, a rare fault": "/find?fault=crash",
        "API, an old part": "/api/v1/verdicts?monitor=grasp&cycle=part90",
        "API, a rare result": "/api/v1/verdicts?result=alarm",
        "API, a quiet monitor": "/api/v1/verdicts?monitor=quiet",
        "API, an early time": f"/api/v1/verdicts?until={early}",
        "API, a rare recipe, result and time": f"/api/v1/verdicts?recipe=rare&result=ok&until={early}",
        "API, curves": "/api/v1/curves?monitor=grasp&cycle=part90",
        "API, trends": "/api/v1/trends?monitor=grasp&span=month",
    }


def _get(port: int, path: str) -> None:
    with closing(HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        text = response.read()
    if response.status != 200:
        raise SystemExit(f"{path} gave {response.status}: {text[:200]!r}")


def large_history() -> Iterator[Result]:
    with bench() as small_rig, bench() as large_rig:
        now, ports, starts = time.time(), [], []
        for rig, count in ((large_rig, LARGE), (small_rig, SMALL)):
            agent, port = _learned_agent(rig, Cell(), agent="history_mb = 2000")
            agent.stop()
            _fill(agent, count, now)
            ports.append(port)
            starts += best_times(agent.start, rounds=1)
        for what, path in _reads(now).items():
            large, small = best_times(*(partial(_get, port, path) for port in ports))
            yield Result(
                f"A million verdicts: {what}", seconds(large), seconds(small), f"{large / small:.2f}x"
            )
        yield Result("A million verdicts: start-up, which checks them all", *map(seconds, starts))


def viewers() -> Iterator[Result]:
    with bench() as rig:
        cell, arrivals = Cell(), queue.SimpleQueue()
        agent, port = _learned_agent(rig, cell)
        rig.plant.publish(TOPIC, cell.readings("." * 200 + "X" * 20))
        agent.wait_for_status(lambda status: status["monitors"]["grasp"]["cycles"] == LEARN + 220)
        listener = rig.broker.client("epagent/cell7/grasp/verdict")
        listener.paho.on_message = lambda *_: arrivals.put(time.perf_counter())

        def timed() -> float:
            *before, last = cell.readings(".")
            rig.plant.publish(TOPIC, before)
            time.sleep(0.01)
            while not arrivals.empty():
                arrivals.get()
            payload, start = json.dumps(last), time.perf_counter()
            rig.plant.paho.publish(TOPIC, payload, qos=1)
            return arrivals.get(timeout=30) - start

        command = [sys.executable, "-m", "benchmarks.speed.viewer", str(port), *OPEN_PAGES]
        watched, alone = [], []
        with subprocess.Popen(command, stdout=subprocess.PIPE) as pages:
            try:
                pages.stdout.readline()
                for _ in range(4):
                    for times, order in ((watched, signal.SIGCONT), (alone, signal.SIGSTOP)):
                        pages.send_signal(order)
                        time.sleep(0.3)
                        times += [timed() for _ in range(200)]
                if pages.poll() is not None:
                    raise SystemExit("a page failed")
            finally:
                pages.kill()
    for name, at in (("median", 49), ("p99", 98)):
        a, b = (statistics.quantiles(times, n=100)[at] for times in (watched, alone))
        yield Result(
            f"Last reading to verdict with ten open pages, {name}", seconds(a), seconds(b), f"{a / b:.2f}x"
        )
