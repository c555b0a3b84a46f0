"""One daemon with a hundred machines, and one with a thousand."""

import time
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.speed.daemon import Bench, bench, cpu_seconds, cycles_judged, proc
from benchmarks.speed.timing import Result, growth, seconds
from tests.support import wait_for
from tests.support.agents import Agent
from tests.support.cell import MQTT_SOURCE, Cell

CYCLES = 50


def many_machines(rig: Bench, count: int) -> tuple[Agent, float]:
    """An agent whose wildcard monitor has learned and judged that many machines, and the time it took."""
    source, keys = MQTT_SOURCE.replace("arm/ft", "+/ft"), f'machine = "$topic[1]"\nmax_machines = {count}'
    agent = rig.agent(source=source, monitor=keys).start()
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


class Cost(NamedTuple):
    processor_seconds: float
    resident_bytes: int
    restart_seconds: float


def cost_of(count: int) -> Cost:
    with bench() as rig:
        agent, taken = many_machines(rig, count)
        time.sleep(2)  # what it keeps, and not the peak of the burst
        memory = proc(agent, "status", "VmRSS") * 1024
        agent.stop()
        start = time.perf_counter()
        agent.start()
        return Cost(taken, memory, time.perf_counter() - start)


def monitors() -> Iterator[Result]:
    usual, large = cost_of(100), cost_of(1000)
    yield Result("Resident memory, 1,000 monitors", f"{large.resident_bytes / 1e6:.0f} MB")
    yield Result("Start-up with 1,000 monitors", seconds(large.restart_seconds))
    times = usual.processor_seconds, large.processor_seconds
    yield growth("monitors", times, (usual.resident_bytes, large.resident_bytes))
