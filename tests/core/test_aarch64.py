"""Most gateways are ARM. The kernel is cross-compiled and run under qemu-user."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from epagent import Detector
from epagent.core.chart.kernel import Window
from epagent.core.checks import kernel
from epagent.core.checks.numpy_kernel import residuals
from epagent.core.checks.shape import profiles_of
from epagent.core.checks.traits import centre_and_spread
from tests.core.press import Press

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("aarch64")]  # one worker compiles

NATIVE = Path(__file__).parents[2] / "agent/epagent/core/native"


@pytest.fixture(scope="module")
def on_arm(tmp_path_factory):
    """Gives bytes to the driver, and returns the doubles that it writes."""
    if not (shutil.which("aarch64-linux-gnu-gcc") and shutil.which("qemu-aarch64")):
        pytest.skip("this needs gcc-aarch64-linux-gnu and qemu-user")
    driver = tmp_path_factory.mktemp("aarch64") / "driver"
    sources = [Path(__file__).parents[1] / "support/kernel_driver.c", *NATIVE.glob("*.c")]
    flags = ["-static", "-O3", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math", f"-I{NATIVE}"]
    subprocess.run(["aarch64-linux-gnu-gcc", *flags, *sources, "-lm", "-o", driver], check=True)

    def run(data):
        done = subprocess.run(["qemu-aarch64", driver], input=data, capture_output=True, check=True)
        return np.frombuffer(done.stdout, "<f8")

    return run


@pytest.mark.parametrize("tolerance", [0, 1e-3], ids=["converged", "printed"])
def test_the_kernel_gives_the_same_results_on_aarch64(use_kernel, on_arm, tolerance):
    use_kernel("compiled")
    press = Press(jitter=0.05, lengths=(70, 110))
    model = Detector.fit(press.cycles(16))._model
    alignment, reference, limits = model.alignment, model.reference, model.limits
    cycles = [
        *press.cycles(100),
        *(-cycle for cycle in press.cycles(6)),
        np.zeros((90, 4)),
        press.cycle() + 1e12,
    ]
    neighbours, scales = (
        residuals(model.curves, reference),
        np.array([limits.centre, 1 / limits.above, 1 / limits.below]),
    )
    aligner, window = (
        kernel.Aligner(alignment),
        Window(profiles_of(model.curves), 8, (1, 2, 3, 7), tolerance, 0),
    )
    centre, spread = centre_and_spread(model, limits)
    tracer = kernel.Tracer(aligner, centre, 1 / spread, 0, None)
    checks = kernel.Scorer(aligner, kernel.Checks(aligner, reference, neighbours, scales), None, 0, 1, tracer)
    expected = []
    for cycle in cycles:
        expected += [checks.score(cycle, 0), window.update(aligner.curves[0].ravel()), *tracer.values]

    parts = [
        [*alignment.guide.shape, reference.bump_width, tolerance],
        *(alignment.bands, alignment.guide, alignment.weight, alignment.resolution),
        *(reference.expected, reference.weight, reference.gain_direction, reference.nugget),
        *(neighbours.reshape(2, 8, *neighbours.shape[1:]).transpose(2, 0, 3, 1), scales, model.curves),
        *(centre, 1 / spread),
        *(part for cycle in cycles for part in ([len(cycle)], cycle)),
    ]
    data = b"".join(np.ascontiguousarray(part, "<f8").tobytes() for part in parts)
    assert max(alignment.bands) > 1 and on_arm(data) == pytest.approx(expected, rel=1e-12)
