"""One daemon with a hundred machines, and one with a thousand."""

import os
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from benchmarks.speed.daemon import Bench, bench, cpu_seconds, cycles_judged, proc
from benchmarks.speed.timing import Result, growth, seconds
from tests.support import wait_for
from tests.support.agents import EPAGENT, Agent
from tests.support.cell import MQTT_SOURCE, Cell

CYCLES = 50


def many_machines(rig: Bench, count: int, command: tuple = EPAGENT) -> tuple[Agent, float]:
    """An agent whose wildcard monitor has learned and judged that many machines, and the time it took."""
    source, keys = MQTT_SOURCE.replace("arm/ft", "+/ft"), f'machine = "$topic[1]"\nmax_machines = {count}'
    agent = rig.agent(source=source, command=command, monitor=keys).start()
    cell, start = Cell(), cpu_seconds(agent)
    cycles = [cell.readings(".") for _ in range(CYCLES)]
    whole = [{"cycle": cycle[0]["cycle"], "samples": cycle} for cycle in cycles]
    for machine in range(count):
        rig.plant.publish(f"plant/{machine}/ft", whole)

    # Asking after every machine, again and again, would itself cost the square of their number.
    def is_idle() -> bool:
        before = cpu_seconds(agent)
        time.sleep(0.5)
        return cpu_seconds(agent) - before < 0.02

    wait_for(lambda: is_idle() and cycles_judged(agent) == CYCLES * count, seconds=900)
    return agent, cpu_seconds(agent) - start


def memory_and_restart(count: int) -> tuple[float, float]:
    with bench() as rig:
        agent, _ = many_machines(rig, count)
        time.sleep(2)  # what it keeps, and not the peak of the burst
        memory = proc(agent, "status", "VmRSS") * 1024
        agent.stop()
        start = time.perf_counter()
        agent.start()
        return memory, time.perf_counter() - start


def processor_times() -> tuple[float, float]:
    """The machine's speed drifts, so the two sizes share one core at the same time."""
    pinned = ("taskset", "-c", str(max(os.sched_getaffinity(0))), *EPAGENT)

    def run(count: int) -> float:
        with bench() as rig:
            return many_machines(rig, count, pinned)[1]

    with ThreadPoolExecutor(1) as pool:
        large, usual = pool.submit(run, 1000), [run(100)]
        while not large.done():
            usual.append(run(100))
    return statistics.mean(usual), large.result()


def monitors() -> Iterator[Result]:
    (usual, _), (memory, restart) = memory_and_restart(100), memory_and_restart(1000)
    yield Result(
        "Resident memory, 1,000 monitors", f"{memory / 1e6:.0f} MB", "", "", "150 MB", memory <= 150e6
    )
    yield Result("Start-up with 1,000 monitors", seconds(restart), "", "", "")
    yield growth("monitors", processor_times(), (usual, memory))
