"""The Eigenvector Perturbation control chart."""

from collections.abc import Iterable
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from epagent.core.arrays import Floats, as_profiles
from epagent.core.chart import kernel
from epagent.core.chart.bootstrap import bootstrap_limit

MIN_WINDOW = 3  # with two profiles the leading eigenvector is uniform whatever they hold
MAX_WINDOW = 200
MAX_BASELINE = 5000


def default_window(profiles: int) -> int:
    return max(MIN_WINDOW, min(10, profiles // 2))


def replacement_counts(window: int, levels: int = 5) -> tuple[int, ...]:
    """The paper's K for a window of w and L levels."""
    step = max(1, window // levels)
    inner = range(step, min(window, (levels - 1) * step), step)
    return tuple(sorted({1, *inner, window - 1}))


def whole_number(name: str, value: object, lowest: int, highest: int) -> int:
    if not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        raise ValueError(f"{name} must be a whole number from {lowest} to {highest}, not {value!r}")
    return int(value)


class EPChart:
    """Watches whether profiles keep the shape of a few good ones.

    From Iguchi, Barrientos, Chicken and Sinha, "Profile Monitoring via Eigenvector Perturbation".

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> shape = 5 * np.sin(np.linspace(0, 6, 100))
    >>> chart = EPChart.fit(shape + rng.normal(size=(20, 100)), window=10, seed=0)
    >>> chart.update(shape + rng.normal(size=100)) > chart.limit
    False
    >>> chart.update(np.roll(shape, 20) + rng.normal(size=100)) > chart.limit
    True
    """

    def __init__(self, _window: kernel.Window, _length: int) -> None:
        """Use `fit`."""
        self._window = _window
        self._length = _length

    @classmethod
    def fit(
        cls,
        history: ArrayLike,
        window: int | None = None,
        seed: int = 0,
        *,
        levels: int = 5,
        replacements: Iterable[int] | None = None,
        tail: float = 1e-14,
        trials: int = 1000,
        pool: int = 5000,
        early_stop: float | None = None,
    ) -> Self:
        """Learns from good profiles, one in each row of `history`.

        Args:
            window: the paper's w. By default half the history, from 3 to 10.
            seed: the same seed, history and profiles give the same statistics.
            levels: L, how many replacement counts to try.
            replacements: K, the counts themselves, in place of `levels`.
            tail: c, the upper tail probability at the limit.
            trials: N, the number of bootstrapped statistics.
            pool: N0, the number of simulated profiles that they are drawn from.
            early_stop: a tolerance (the paper has 1e-3) selects the detector as printed. It is less
                sensitive than the converged eigenvector.
        """
        profiles = as_profiles(history, "the history")
        count, length = profiles.shape
        if not MIN_WINDOW <= count <= MAX_BASELINE or length < 3:
            raise ValueError(
                f"the history has {count} profiles of {length} values; it needs {MIN_WINDOW} to "
                f"{MAX_BASELINE} profiles of at least 3 values"
            )
        if (profiles == profiles[:, :1]).all():
            raise ValueError("every profile in the history is constant, so there is no shape to watch")
        size = default_window(count) if window is None else window
        size = whole_number("window", size, MIN_WINDOW, min(count, MAX_WINDOW))
        seed = whole_number("seed", seed, 0, 2**64 - 1)
        if replacements is None:
            replacements = replacement_counts(size, whole_number("levels", levels, 2, MAX_WINDOW))
        ks = sorted({whole_number("each of replacements", k, 1, size - 1) for k in replacements})
        if not ks:
            raise ValueError("replacements is empty")
        if not 0 < tail < 0.5:
            raise ValueError(f"tail must be above 0 and below 0.5, not {tail!r}")
        if early_stop is not None and not 0 < early_stop < 1:
            raise ValueError(f"early_stop must be above 0 and below 1, not {early_stop!r}")
        trials = whole_number("trials", trials, 2, 10**6)
        pool = whole_number("pool", pool, size, 10**6)

        def make_window(baseline: Floats) -> kernel.Window:
            return kernel.Window(baseline, size, ks, early_stop or 0.0, seed)

        chart = cls(make_window(profiles), length)
        chart.limit = bootstrap_limit(
            profiles, make_window, size, tail=tail, trials=trials, pool=pool, seed=seed
        )
        return chart

    @property
    def limit(self) -> float:
        """A statistic above this is an alarm. It can be set."""
        return self._window.limit

    @limit.setter
    def limit(self, limit: float) -> None:
        self._window.limit = limit

    def update(self, profile: ArrayLike) -> float:
        """Takes in one profile and returns the statistic.

        After a statistic above the limit, the window restarts from the baseline. On the compiled kernel
        a contiguous float64 array is judged without allocating. A profile of the wrong length, or with
        NaN or infinity, raises ValueError and changes nothing.
        """
        return self._window.update(profile)

    def update_many(self, profiles: ArrayLike) -> Floats:
        """`update` for each row, without the GIL. One bad row refuses them all."""
        rows = as_profiles(profiles, "the batch")
        if rows.shape[1] != self._length:
            raise ValueError(
                f"the batch has rows of length {rows.shape[1]}; the chart expects {self._length}"
            )
        return self._window.update_many(rows)

    def reset(self) -> None:
        """Returns to the state just after `fit`."""
        self._window.resume(0, np.empty((0, self._length)))
