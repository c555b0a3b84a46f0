"""Both kernels against corrcoef and eigh, on a window kept as a plain list."""

import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epagent import EPChart
from epagent.core.chart.ep_chart import replacement_counts
from epagent.core.chart.numpy_window import draw, random_stream


def oracle_distance(profiles):
    """The distance, and the gap under the leading eigenvalue, which bounds its accuracy."""
    with np.errstate(invalid="ignore", divide="ignore"):
        corr = np.nan_to_num(np.corrcoef(profiles))
    np.fill_diagonal(corr, 1)
    values, vectors = np.linalg.eigh(corr)
    uniform = len(corr) ** -0.5
    return min(np.linalg.norm(sign * vectors[:, -1] - uniform) for sign in (1, -1)), values[-1] - values[-2]


def oracle(history, size, seed, profiles):
    window = list(enumerate(history))[-size:]
    for step, profile in enumerate(profiles, 1):
        window = [*window[1:], (None, profile)]
        stream, results = random_stream(seed, step), []
        for k in replacement_counts(size):
            in_window = {row for row, _ in window[k:]}
            free = [good for row, good in enumerate(history) if row not in in_window]
            drawn = [free[i] for i in draw(k, len(free), stream)]
            results.append(oracle_distance(drawn + [kept for _, kept in window[k:]]))
        yield max(distance for distance, _ in results), min(gap for _, gap in results)


def never_restarting(history, size, seed=0, **options):
    chart = EPChart.fit(history, size, seed, trials=2, pool=size, **options)
    chart.limit = math.inf
    return chart


KINDS = ["good", "inverted", "constant", "huge offset", "huge", "tiny", "noise", "copy", "near copy"]


def sample(kind, shape, history, rng):
    """What the chart gets, and a profile with the same correlations that corrcoef can take."""
    good = np.round((shape + rng.normal(size=len(shape))) * 64) / 64
    plain = {
        "inverted": -good,
        "constant": np.full(len(shape), 7.0),
        "noise": rng.normal(size=len(shape)),
        "copy": history[-1],
        "near copy": -history[-1] + 1e-7 * good,
    }.get(kind, good)
    return {"huge offset": plain + 2.0**45, "huge": plain * 1e305, "tiny": plain * 1e-305}.get(
        kind, plain
    ), plain


@given(
    seed=st.integers(0, 2**64 - 1),
    length=st.integers(8, 70),
    size=st.integers(3, 14),
    spare=st.integers(0, 10),
    amplitude=st.sampled_from([0.1, 1, 30]),
    kinds=st.lists(st.sampled_from(KINDS), min_size=1, max_size=25),
)
def test_statistics_match_the_oracle(each_kernel, seed, length, size, spare, amplitude, kinds):
    rng = np.random.default_rng(seed)
    shape = amplitude * rng.normal(size=length)
    history = shape + rng.normal(size=(size + spare, length))
    chart = never_restarting(history, size, seed)
    fed, plain = zip(*(sample(kind, shape, history, rng) for kind in kinds), strict=True)
    for profile, (expected, gap) in zip(fed, oracle(history, size, seed, plain), strict=True):
        statistic = chart.update(profile)
        assert 0 <= statistic <= math.sqrt(2) + 1e-12
        if gap > 1e-6:  # a repeated eigenvalue has no one eigenvector to compare
            assert statistic == pytest.approx(expected, abs=1e-9 + 1e-13 / gap)


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-3])
def test_a_half_inverted_window_is_as_far_as_can_be(each_kernel, noise):
    rng = np.random.default_rng(0)
    shape = rng.normal(size=40)
    chart = never_restarting(shape + noise * rng.normal(size=(12, 40)), 6, replacements=[3])
    statistics = [chart.update(-shape + noise * rng.normal(size=40)) for _ in range(3)]
    assert statistics[-1] == pytest.approx(math.sqrt(2), abs=1e-6)


@pytest.mark.parametrize("tilt", [0, 1e-13, 1e-6, 1e-3])
def test_kernels_agree_where_two_eigenvalues_tie(use_kernel, tilt):
    angle = np.arange(32) * math.tau / 32
    results = []
    for name in ("compiled", "numpy"):
        use_kernel(name)
        chart = never_restarting(np.tile(np.sin(angle), (8, 1)), 6, replacements=[3])
        results.append([chart.update(np.cos(angle - tilt)) for _ in range(3)])
    assert results[0] == pytest.approx(results[1], abs=1e-8)


@pytest.mark.parametrize("early_stop", [None, 1e-3])
def test_kernels_give_the_same_limit_and_verdicts(use_kernel, early_stop):
    rng = np.random.default_rng(1)
    shape = 3 * rng.normal(size=90)
    history = shape + rng.normal(size=(13, 90))
    profiles = shape + rng.normal(size=(300, 90)) * rng.choice([1, 1, 2, 8], size=(300, 1))
    results = []
    for name in ("compiled", "numpy"):
        use_kernel(name)
        chart = EPChart.fit(history, 6, seed=5, early_stop=early_stop)
        results.append(chart.update_many(profiles) / chart.limit)
    assert results[0] == pytest.approx(results[1], rel=1e-7)
    assert 10 < (results[0] > 1).sum() < 200


def test_draws_are_distinct_and_even():
    draws = [draw(3, 7, random_stream(9, step)) for step in range(7000)]
    assert all(len(set(drawn)) == 3 for drawn in draws)
    counts = Counter(row for drawn in draws for row in drawn)
    assert sorted(counts) == list(range(7))
    assert all(2850 < count < 3150 for count in counts.values())


def test_the_limit_is_the_papers_bootstrap(each_kernel):
    rng = np.random.default_rng(2)
    history = 100 + 3 * rng.normal(size=100) + rng.normal(size=(40, 100))
    mean, noise = history.mean(axis=0), np.sqrt(history.var(axis=0, ddof=1).mean())
    statistics = []
    for _ in range(1000):
        window = mean + noise * rng.normal(size=(6, 100))
        replaced = (np.vstack([rng.permutation(history)[:k], window[k:]]) for k in (1, 2, 3, 5))
        statistics.append(max(oracle_distance(profiles)[0] for profiles in replaced))
    expected = np.mean(statistics) + 7.65 * np.std(statistics, ddof=1)
    assert EPChart.fit(history, 6).limit == pytest.approx(expected, rel=0.12)
