import doctest

import numpy as np
import pytest

from epagent import EPChart
from epagent.core.chart import ep_chart as chart_module
from epagent.core.chart.ep_chart import replacement_counts

RNG = np.random.default_rng(0)
SHAPE = 5 * np.sin(np.linspace(0, 6, 60))
HISTORY = SHAPE + RNG.normal(size=(14, 60))
GOOD = SHAPE + RNG.normal(size=(30, 60))
QUICK = {"trials": 200, "pool": 500}


@pytest.fixture
def chart(each_kernel):
    return EPChart.fit(HISTORY, 6, **QUICK)


def test_the_docstring_example_runs():
    result = doctest.testmod(chart_module)
    assert result.attempted and not result.failed


@pytest.mark.parametrize(
    ("window", "levels", "expected"),
    [(10, 5, (1, 2, 4, 6, 9)), (6, 5, (1, 2, 3, 5)), (3, 5, (1, 2)), (20, 4, (1, 5, 10, 19)), (8, 2, (1, 7))],
)
def test_replacement_counts(window, levels, expected):
    assert replacement_counts(window, levels) == expected


def test_a_seed_fixes_the_limit_and_the_statistics(each_kernel):
    runs = []
    for seed in (1, 1, 2):
        chart = EPChart.fit(HISTORY, 6, seed, **QUICK)
        runs.append([chart.limit, *chart.update_many(GOOD)])
    assert runs[0] == runs[1] != runs[2]


def test_reset_repeats_the_run_and_a_batch_equals_single_steps(chart):
    single = [chart.update(profile) for profile in GOOD]
    chart.reset()
    assert list(chart.update_many(GOOD)) == single


@pytest.mark.parametrize("fault", [-SHAPE, np.zeros(60), np.roll(SHAPE, 15)])
def test_one_bad_profile_does_not_condemn_the_next(chart, fault):
    assert chart.update(fault) > chart.limit
    assert (chart.update_many(GOOD) < chart.limit).all()


def test_a_larger_tail_lowers_the_limit_and_early_stopping_raises_it(chart):
    assert EPChart.fit(HISTORY, 6, tail=1e-3, **QUICK).limit < chart.limit
    printed = EPChart.fit(HISTORY, 6, early_stop=1e-3, **QUICK)
    assert chart.limit < printed.limit < 1
    assert printed.update(-SHAPE) > printed.limit


@pytest.mark.parametrize("convert", [list, np.float32, lambda p: p.astype(">f8"), lambda p: p.repeat(2)[::2]])
def test_any_array_of_numbers_is_a_profile(chart, convert):
    expected = chart.update(GOOD[0])
    chart.reset()
    assert chart.update(convert(GOOD[0])) == pytest.approx(expected, rel=1e-4)


def with_value(value):
    profile = GOOD[0].copy()
    profile[7] = value
    return profile


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        (GOOD[0, :59], "length 59.*length 60"),
        (GOOD[0].reshape(6, 10), r"shape \(6, 10\)"),
        (with_value(np.nan), "NaN at index 7"),
        (with_value(-np.inf), "infinity at index 7"),
        (["a"] * 60, "not a regular array of numbers"),
        (GOOD[0] * 1j, "complex"),
    ],
)
def test_a_bad_profile_is_named_and_changes_nothing(chart, profile, message):
    expected = list(chart.update_many(GOOD))
    chart.reset()
    chart.update_many(GOOD[:8])
    with pytest.raises(ValueError, match=message):
        chart.update(profile)
    assert list(chart.update_many(GOOD[8:])) == expected[8:]


def test_one_bad_row_refuses_the_batch(chart):
    with pytest.raises(ValueError, match="NaN at profile 1, index 7"):
        chart.update_many([GOOD[1], with_value(np.nan)])
    assert chart.update(GOOD[0]) == EPChart.fit(HISTORY, 6, **QUICK).update(GOOD[0])


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        (HISTORY[:2], {}, "2 profiles"),
        (HISTORY[0], {}, "one row for each profile"),
        (np.ones((5, 9)), {}, "constant"),
        ([*HISTORY, with_value(np.inf)], {}, "infinity at profile 14, index 7"),
        (HISTORY, {"window": 15}, "window must be a whole number from 3 to 14"),
        (HISTORY, {"window": 6, "replacements": [6]}, "from 1 to 5"),
        (HISTORY, {"replacements": []}, "empty"),
        (HISTORY, {"tail": 0}, "tail"),
        (HISTORY, {"pool": 3}, "pool"),
        (HISTORY, {"early_stop": 0}, "early_stop"),
    ],
)
def test_fit_names_what_is_wrong(history, options, message):
    with pytest.raises(ValueError, match=message):
        EPChart.fit(history, **options)


def test_identical_baseline_profiles_do_not_alarm_on_themselves(each_kernel):
    chart = EPChart.fit(np.tile(SHAPE, (8, 1)), **QUICK)
    assert chart.update(SHAPE) < chart.limit < chart.update(GOOD[0])


def test_the_limit_ignores_units(chart):
    for history in (HISTORY * 1e300, HISTORY * 1e-300, HISTORY + 1e9):
        assert EPChart.fit(history, 6, **QUICK).limit == pytest.approx(chart.limit, rel=1e-4)
