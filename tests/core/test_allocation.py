"""Counts calls of the C allocator. PYTHONMALLOC=malloc sends Python's own allocations there too."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

COUNT = """
import collections, ctypes, sys
import numpy as np
from epagent import Detector, EPChart

counter = ctypes.c_long.in_dll(ctypes.CDLL(sys.argv[1]), "allocations")
rng = np.random.default_rng(0)
shape = 5 * rng.normal(size=90)
history = shape + rng.normal(size=(13, 90))
profiles = [shape + rng.normal(size=90) for _ in range(7)] + [-shape, np.zeros(90), 1e300 * shape]
{setup}

def allocations(inputs):
    steps = map(step, inputs)
    before = counter.value
    collections.deque(steps, maxlen=0)
    return counter.value - before

allocations(inputs)
print(allocations(inputs * 2100) - allocations(inputs * 100))
"""
STEPS = 20_000


@pytest.fixture
def count(tmp_path, use_kernel):
    """Returns a function that gives the allocations of STEPS calls of `step` on `inputs`."""
    use_kernel("compiled")
    if not shutil.which("cc") or platform.libc_ver()[0] != "glibc":
        pytest.skip("counting allocations needs a C compiler and glibc")
    shim = tmp_path / "count.so"
    source = Path(__file__).parents[1] / "support/count_allocations.c"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", shim, source], check=True)
    env = os.environ | {"LD_PRELOAD": str(shim), "PYTHONMALLOC": "malloc", "EPAGENT_KERNEL": ""}

    def run(setup):
        return int(subprocess.check_output([sys.executable, "-c", COUNT.format(setup=setup), shim], env=env))

    return run


@pytest.mark.parametrize("early_stop", [None, 1e-3])
def test_a_step_allocates_nothing(count, early_stop):
    assert count(f"step, inputs = EPChart.fit(history, 6, early_stop={early_stop}).update, profiles") == 0


def test_the_counter_sees_a_step_that_has_to_convert_its_input(count):
    assert count("step, inputs = EPChart.fit(history, 6).update, [list(p) for p in profiles]") >= STEPS


JUDGING = """
def cycle():
    phase = np.linspace(0, 1, rng.integers(50, 70))[:, None]
    return 100 * (phase > rng.uniform(0.4, 0.5)) + phase * [1, 20, 3] + rng.normal(size=(len(phase), 3))

detector = Detector.fit([cycle() for _ in range(40)], sensitivity=0.1)
step, inputs = detector.judge, [cycle() for _ in range(10)]
"""
LESSONS = """
odd = cycle() + [0, 200, 0]
detector.reject(cycle() - [0, 0, 200], "low")
assert step(odd).alarm
detector.accept(odd)
inputs[0] = odd
"""
NOTICE = """
inputs = [cycle() + [0, 3, 0] for _ in range(10)]
assert any([step(one).notice for one in inputs * 100]) and detector.notices
"""


@pytest.mark.parametrize("history", ["", LESSONS, NOTICE], ids=["new", "taught", "after a notice"])
def test_judging_allocates_only_the_verdict(count, history):
    assert count(JUDGING + history) == STEPS
