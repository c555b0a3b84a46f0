"""The vector code against its NumPy twin, at every count of lanes and depth of band."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epagent.core.checks import numpy_kernel
from epagent.core.checks.model import Alignment, Reference

compiled = pytest.importorskip("epagent.core.native._compiled")


def both_aligners(alignment, cycle):
    aligners = compiled.Aligner(alignment), numpy_kernel.Aligner(alignment)
    for aligner in aligners:
        aligner.align(cycle[::-1].copy(), 0)  # nothing of an earlier cycle may stay
        aligner.align(cycle, 0)
    return aligners


@pytest.mark.parametrize("samples", [2, 3, 8, 21])
@pytest.mark.parametrize("shift", [-9, -1, 0, 4])
def test_every_band_gives_the_twins_path_even_where_paths_tie(samples, shift):
    guide = np.tile(np.random.default_rng(samples).integers(0, 9, samples), (samples, 1)).astype(float)
    alignment = Alignment(guide, np.ones(samples), np.ones(samples), list(range(samples)))
    ours, twin = both_aligners(alignment, np.roll(guide.T, shift, axis=0).copy())
    assert ours.paths.tolist() == twin.paths.tolist() and ours.curves.tolist() == twin.curves.tolist()
    assert ours.measures == pytest.approx(twin.measures)


@given(
    seed=st.integers(0, 2**32),
    sensors=st.integers(1, 9),
    samples=st.integers(1, 30),
    length=st.integers(1, 90),
)
def test_any_cycle_is_aligned_and_described_as_by_the_twin(seed, sensors, samples, length):
    rng = np.random.default_rng(seed)
    expected, weight = rng.normal(size=(3, sensors, samples)), rng.uniform(0.5, 2, (3, sensors, samples))
    bands = rng.integers(0, samples, sensors).tolist()
    alignment = Alignment(expected[0], weight[0, :, 0].copy(), np.ones(sensors), bands)
    ours, twin = both_aligners(alignment, 3 * rng.normal(size=(length, sensors)))
    assert ours.curves == pytest.approx(twin.curves) and ours.measures == pytest.approx(twin.measures)

    direction = rng.choice([-1.0, 1.0], (sensors, samples))
    reference = Reference(expected, weight, direction, np.ones(sensors), 1)
    found, wanted = compiled.Deviations(ours, reference), numpy_kernel.Deviations(twin, reference)
    scores = rng.uniform(0, 1.2, len(ours.measures))
    assert found.suspects(scores) == wanted.suspects(scores)
    for sensor in range(sensors):
        assert found.describe(sensor) == pytest.approx(tuple(wanted.describe(sensor)))
