"""Fits a model to the learning cycles, and sets aside those that do not fit."""

from collections.abc import Callable, Sequence

import numpy as np
from msgspec.structs import replace

from epagent.core.arrays import Floats, evenly
from epagent.core.chart.ep_chart import EPChart, default_window
from epagent.core.checks import advice
from epagent.core.checks.extra import fit_extra_checks
from epagent.core.checks.fitting import Fit, fit_checks, mean_curves, timing_varies
from epagent.core.checks.model import Alignment, ChartSettings, Model, Recorded, Report
from epagent.core.checks.notices import allowances
from epagent.core.checks.scoring import Scoring
from epagent.core.checks.screening import MIN_CYCLES, typical_cycles
from epagent.core.checks.shape import fit_chart, profiles_of
from epagent.core.checks.traits import centre_and_spread, traits_of
from epagent.core.checks.units import Units
from epagent.core.tuning import Tuning


def design_length(cycles: Sequence[Recorded], tuning: Tuning) -> int:
    """Chooses the number of samples to which every cycle is stretched."""
    lengths = [len(cycle.values) for cycle in cycles]
    usual, shorter = int(np.median(lengths)), tuning.most_samples_if_stretched
    if np.ptp(np.quantile(lengths, [0.2, 0.8])) > 0:
        return min(usual, shorter)
    # The work of aligning grows with the square of the length.
    if usual > 2 * shorter and timing_varies(cycles, shorter, tuning):
        return shorter
    return min(usual, tuning.most_samples)


def learn_paper(cycles: Sequence[Recorded], samples: int | None, sensors: list[str], seed: int) -> Model:
    """Fits only the paper's chart and limit, to cycles that are stretched to one length but not aligned."""
    samples = samples or int(np.median([len(cycle.values) for cycle in cycles]))
    ones = np.ones(len(sensors))
    alignment = Alignment(np.zeros((len(sensors), samples)), ones, ones, [0] * len(sensors))
    curves = mean_curves(alignment, cycles)
    chart = ChartSettings(default_window(len(cycles)), 0.0, EPChart.fit(profiles_of(curves), seed=seed).limit)
    report = Report(advice.summary(len(cycles)), [], [])
    return Model(
        sensors=sensors,
        duration_unit="",
        seed=seed,
        curves=curves,
        chart=chart,
        alignment=alignment,
        reference=None,
        limits=None,
        report=report,
    )


def learn(
    cycles: Sequence[Recorded],
    names: Sequence[str],
    units: Sequence[Units],
    *,
    samples: int | None,
    sensors: list[str],
    duration_unit: str,
    seed: int,
    tuning: Tuning,
    progress: Callable[[float], object],
) -> Model:
    """Learns from cycles among which some may be bad.

    A trial model is fitted to the most typical cycles, with limits that no few of them can move. It judges
    all the cycles. The real model is fitted to those that are not far past a limit, and so learns which
    measures are erratic on this machine. Of the other cycles, those that it does not pass are set aside.
    """

    def fitted(chosen: Sequence[Recorded], trim: float) -> tuple[Fit, Model]:
        fit = fit_checks(chosen, length, tuning, trim)
        curves = fit.curves
        return fit, Model(
            sensors=sensors,
            duration_unit=duration_unit,
            seed=seed,
            curves=curves,
            chart=fit_chart(profiles_of(curves), seed, tuning, trim),
            alignment=fit.alignment,
            reference=fit.reference,
            limits=fit.limits,
            report=Report("", [], []),
            tuning=tuning,
        )

    typical = typical_cycles(cycles, tuning)
    length = samples or design_length([cycles[at] for at in typical], tuning)
    progress(0.2)
    scores = _trial_scores(cycles, typical, *fitted([cycles[at] for at in typical], tuning.trial_trim))
    cutoff = max(tuning.learned_up_to, np.sort(scores)[MIN_CYCLES - 1])
    kept = [cycle for cycle, score in zip(cycles, scores, strict=True) if score <= cutoff]
    progress(0.6)

    fit, model = fitted(kept, 0.0)
    traits = np.array([traits_of(c.values, m) for c, m in zip(kept, fit.measures, strict=True)])
    traits = evenly(traits, tuning.kept_traits)
    model = replace(model, traits=traits)
    allowance = allowances(traits, centre_and_spread(model, fit.limits)[1], fit.reference, fit.limits, tuning)
    reasons = _alarm_reasons(
        model, {at: (cycles[at], units[at]) for at in np.flatnonzero(scores > cutoff).tolist()}
    )
    report = Report(
        advice.summary(len(cycles) - len(reasons)),
        [
            *advice.about_set_aside([(names[at], reason) for at, reason in reasons.items()]),
            *advice.warnings(fit, kept, sensors, has_chart=model.chart is not None),
        ],
        list(reasons),
        list(reasons.values()),
        advice.doubt(len(reasons), len(cycles), tuning),
    )
    extra_checks = fit_extra_checks(model, kept)
    progress(1.0)
    return replace(model, report=report, allowance=allowance, extra_checks=extra_checks)


def _trial_scores(cycles: Sequence[Recorded], typical: list[int], fit: Fit, trial: Model) -> Floats:
    """Scores every cycle as if the trial model had not seen it."""
    scores, others = np.empty(len(cycles)), sorted(set(range(len(cycles))) - set(typical))
    scores[typical] = fit.own_scores()
    scores[others] = Scoring(trial, 1.0, (), 0).scores_alone([cycles[at] for at in others])
    return scores


def _alarm_reasons(model: Model, cycles: dict[int, tuple[Recorded, Units]]) -> dict[int, str]:
    """Returns the reason for each of these cycles that alarms, by its position."""
    if not cycles:
        return {}
    scoring, reasons = Scoring(model, 1.0, (), 0), {}
    for at, (cycle, units) in cycles.items():
        if scoring.window:
            scoring.window.restart()
        if scoring.score(cycle.values, cycle.duration) > 1:
            reasons[at] = scoring.explain(cycle.values).in_words(units, model.duration_unit)
    return reasons
