"""The `shape` check: the EP chart, with a limit that real cycles keep to."""

import math

import numpy as np

from epagent.core.arrays import Floats, evenly
from epagent.core.chart import kernel
from epagent.core.chart.ep_chart import EPChart, default_window, replacement_counts
from epagent.core.checks import limits
from epagent.core.checks.model import ChartSettings
from epagent.core.tuning import Tuning


def profiles_of(curves: Floats) -> Floats:
    """Flattens cycles x sensors x samples into the EP chart's rows."""
    return np.ascontiguousarray(curves).reshape(len(curves), curves.shape[1] * curves.shape[2])


def shape_strength(profiles: Floats) -> float:
    """The paper's Var[f] / sigma^2."""
    noise = float(profiles.var(axis=0, ddof=1).mean())
    signal = float(profiles.mean(axis=0).var()) - noise / len(profiles)
    if noise:
        return signal / noise
    return math.inf if signal else 0.0


def fit_chart(profiles: Floats, seed: int, tuning: Tuning, trim: float) -> ChartSettings | None:
    """The paper's limit, widened to what real cycles do: each fifth of them is run past the other four.

    `trim` is for a trial model (see limits.py), which does without the paper's costly bootstrap.
    """
    if profiles.shape[1] < 3 or shape_strength(profiles) < tuning.weakest_shape:
        return None
    size = default_window(len(profiles))

    def run(baseline: Floats, stream: Floats) -> Floats:
        spread_out = evenly(baseline, tuning.chart_profiles)
        return kernel.Window(spread_out, size, replacement_counts(size), 0.0, seed).update_many(stream)

    folds = np.array_split(np.arange(len(profiles)), 5)
    held_out = [run(np.delete(profiles, fold, 0), profiles[fold]) for fold in folds]
    centre, limit = limits.chart_limit(np.concatenate(held_out), tuning, trim)
    if not trim:
        limit = max(limit, EPChart.fit(evenly(profiles, tuning.chart_profiles), size, seed).limit)
    return ChartSettings(size, centre, limit)
