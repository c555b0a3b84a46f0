"""Kills and stalls each side in mid-handshake, and compares the answers with an unbroken run's."""

import itertools
import json
import os
import random
import signal
import time
from collections import Counter

import pytest

from tests.support.cell import script_of, timeless
from tests.support.line import HANDSHAKES, LEARN, stroke
from tests.support.plcs import COUNTERPARTS, INDEPENDENT

PARTS = int(os.environ.get("EPAGENT_PARTS", "40"))
KILLS, STALLS = max(4, PARTS // 20), max(2, PARTS // 50)
TIMEOUT = 0.5
STEPS = ("trigger", "read", "result")


def cases():
    if "EPAGENT_PARTS" in os.environ:
        return list(itertools.product([kind for kind in INDEPENDENT if kind in COUNTERPARTS], HANDSHAKES))
    slow = [("LibmodbusTcp", "flag"), ("AsyncuaServer", "counter"), ("PythonSnap7", "counter")]
    return [("LibmodbusTcp", "counter"), *(pytest.param(*case, marks=pytest.mark.slow) for case in slow)]


def reach(line, step, rng):
    """Returns at about that step of the handshake. Steps are too short for `wait_for`."""
    if step == "read":
        time.sleep(rng.uniform(0.002, 0.012))
    gives_up = time.monotonic() + 2
    while step == "result" and not line.plc.get("result") and time.monotonic() < gives_up:
        os.sched_yield()


def strike(line, side, how, rng):
    """Returns how far the handshake had come."""
    if how == "kill":
        getattr(line, side).kill()
    else:
        line.plc.stall() if side == "plc" else line.agent.process.send_signal(signal.SIGSTOP)
    stage = "after the echo" if line.program.is_answered else "before the result"
    if not line.program.is_answered and line.plc.get("result"):
        stage = "between result and echo"
    if how == "kill":
        getattr(line, side).start()
    else:
        time.sleep(rng.choice([0.2, 1.4]) * TIMEOUT)
        line.plc.resume() if side == "plc" else line.agent.process.send_signal(signal.SIGCONT)
    return stage


def plan(rng):
    """By part. The first falls on the part that ends learning, whose baseline is then being fitted."""
    sides = itertools.cycle(("agent", "plc"))
    blows = [(next(sides), how) for how in ["kill"] * KILLS + ["stall"] * STALLS]
    parts = [LEARN, *rng.sample([n for n in range(1, PARTS + 1) if n != LEARN], len(blows) - 1)]
    return dict(zip(parts, blows, strict=True))


@pytest.mark.timeout(180 + PARTS)
@pytest.mark.parametrize(("kind", "handshake"), cases())
def test_kills_and_stalls_change_no_answer(kind, handshake, make_line):
    rng = random.Random(int(os.environ.get("EPAGENT_SEED", "0")))
    script = "".join("X" if number >= LEARN and rng.random() < 0.3 else "." for number in range(PARTS))
    line = make_line(HANDSHAKES[handshake], kind=kind, timeout=TIMEOUT, deadline=120, rate=200).start()
    blows, steps, answers, stages = plan(rng), itertools.cycle(STEPS), "", Counter()
    for number, quality in enumerate(script, 1):
        line.plc.set(result=0)  # so that an echo ahead of its result would show
        line.offer(quality)
        if number in blows:
            reach(line, next(steps), rng)
            stages[strike(line, *blows[number], rng)] += 1
        answers += line.answer()

    recording = line.agent.folder / "unbroken.jsonl"
    parts = ({"part": number, "force": stroke(number, quality)} for number, quality in enumerate(script, 1))
    recording.write_text("".join(json.dumps(part) + "\n" for part in parts))
    unbroken = list(map(json.loads, line.agent.cli("replay", "--json", recording).stdout.splitlines()))
    assert answers == script_of(unbroken) and set(answers) == set("L.X")
    assert timeless(line.verdicts()) == timeless(unbroken)
    assert line.refused() == {}

    # A stalled server may still carry out a write that the agent has given up on and made again.
    echoes = line.written("done")
    wanted = [True, False] * PARTS if handshake == "flag" else list(range(1, PARTS + 1))
    assert [echo for echo, _ in itertools.groupby(echoes)] == wanted
    assert len(echoes) - len(wanted) <= STALLS
    assert {name for name, _ in line.plc.writes()} == {"result", "done"}
    print(
        f"\n{kind}, {handshake}: {PARTS} parts, {KILLS} kills, {STALLS} stalls, {dict(stages)}, "
        f"{len(echoes) - len(wanted)} echoes written again"
    )
