"""Quantiles of Student's t. Loading SciPy for them would hold up the first verdict after learning."""

import math
from functools import lru_cache

import numpy as np

_MOST_STEPS = 50  # it takes about six
_SETTLED = 1e-9  # Newton's method squares the error, so a step this small leaves only rounding
_LOG_NEGLIGIBLE = -40.0


@lru_cache(maxsize=256)
def student_quantile(tail: float, freedom: int) -> float:
    """The value that Student's t exceeds with probability `tail`."""
    if freedom < 1 or not 0 < tail <= 0.25:
        raise ValueError(f"no Student quantile for a tail of {tail:g} and {freedom} degrees of freedom")
    t = 3.0
    # The tail's logarithm is concave in that of t, so Newton's method converges from any start.
    for _ in range(_MOST_STEPS):
        log_tail, slope = _log_tail(t, freedom)
        step = (math.log(tail) - log_tail) / slope
        t *= math.exp(step)
        if abs(step) < _SETTLED:
            break
    return t


def _log_tail(t: float, freedom: int) -> tuple[float, float]:
    """The logarithm of the chance to exceed t, and its slope over the logarithm of t.

    The chance is t times the density, over `freedom`, times the incomplete beta function's power series
    in x = freedom / (freedom + t^2). All its terms are positive, so no digits cancel.
    """
    log_x = -math.log1p(t * t / freedom)
    k = np.arange(math.ceil(_LOG_NEGLIGIBLE / log_x))
    log_ratios = log_x + np.log1p(-1 / (freedom + 2 + 2 * k))
    series = 1 + float(np.exp(log_ratios.cumsum()).sum())
    log_density = math.log(_peak_density(freedom)) + (freedom + 1) / 2 * log_x
    return log_density + math.log(t * series / freedom), -freedom / series


def _peak_density(freedom: int) -> float:
    """The density at 0. It is a product, since a difference of large `lgamma` values would lose digits."""
    earlier = np.arange(freedom - 2, 0, -2)
    first = 1 / math.pi if freedom % 2 else 0.5
    return first * float(np.prod((earlier + 1) / earlier)) / math.sqrt(freedom)
