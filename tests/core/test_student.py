import math

import pytest

from epagent.core.checks.student import student_quantile


@pytest.mark.parametrize("tail", [0.25, 1e-3, 5e-5, 1e-13])
def test_one_and_two_degrees_of_freedom_give_their_closed_forms(tail):
    assert student_quantile(tail, 1) == pytest.approx(1 / math.tan(math.pi * tail), rel=1e-12)
    exact = (1 - 2 * tail) / math.sqrt(2 * tail * (1 - tail))
    assert student_quantile(tail, 2) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize(
    ("tail", "freedom", "by_scipy"),
    [
        (1e-8, 3, 479.5250695797382),
        (5e-5, 12, 5.694465793270573),
        (1e-6 / 6, 12, 10.066591461291571),
        (1e-6, 99, 5.0519739982525165),
        (1e-3, 200, 3.131479814221121),
        (1e-10, 999, 6.427943479659739),
    ],
)
def test_it_gives_what_scipys_stdtrit_gives(tail, freedom, by_scipy):
    assert student_quantile(tail, freedom) == pytest.approx(by_scipy, rel=1e-12)


@pytest.mark.parametrize(("tail", "freedom"), [(0, 5), (0.5, 5), (math.nan, 5), (1e-3, 0)])
def test_what_has_no_far_tail_is_refused(tail, freedom):
    with pytest.raises(ValueError, match="no Student quantile"):
        student_quantile(tail, freedom)
