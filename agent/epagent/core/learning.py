"""Fits a model to good cycles, and writes the report on them."""

from collections.abc import Callable, Sequence

import numpy as np
from msgspec.structs import replace

from epagent.core.arrays import evenly
from epagent.core.chart.ep_chart import EPChart, default_window
from epagent.core.checks import screening
from epagent.core.checks.extra import fit_extra_checks
from epagent.core.checks.fitting import mean_curves, timing_varies
from epagent.core.checks.model import Alignment, ChartSettings, Model, Recorded, Report
from epagent.core.checks.notices import allowances
from epagent.core.checks.scoring import Scoring
from epagent.core.checks.shape import fit_chart, profiles_of
from epagent.core.checks.traits import centre_and_spread, traits_of
from epagent.core.checks.units import Units
from epagent.core.lessons.examples import Examples, overall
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
    report = Report(screening.summary(len(cycles)), [], [])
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
    """Sets the outliers aside, and fits the checks and the EP chart to the other cycles."""
    fit, outliers = screening.screen(
        cycles, samples or design_length(cycles, tuning), tuning, lambda share: progress(0.8 * share)
    )
    kept = [cycle for at, cycle in enumerate(cycles) if at not in outliers]
    curves = fit.baseline.curves
    traits = np.array([traits_of(c.values, m) for c, m in zip(kept, fit.baseline.measures, strict=True)])
    traits = evenly(traits, tuning.kept_traits)
    model = Model(
        sensors=sensors,
        duration_unit=duration_unit,
        seed=seed,
        curves=curves,
        chart=fit_chart(profiles_of(curves), seed, tuning),
        alignment=fit.alignment,
        reference=fit.reference,
        limits=fit.limits,
        report=Report("", [], []),
        traits=traits,
        tuning=tuning,
    )
    allowance = allowances(traits, centre_and_spread(model, fit.limits)[1], fit.reference, fit.limits, tuning)
    rare, warnings = _sort_outliers(model, {at: cycles[at] for at in outliers}, names, units)
    set_aside = [at for at in outliers if at not in rare]
    warnings += screening.warnings(fit, kept, sensors, has_chart=model.chart is not None)
    report = Report(screening.summary(len(cycles) - len(set_aside)), warnings, set_aside)
    extra_checks = fit_extra_checks(model, kept)
    progress(1.0)
    return replace(
        model,
        report=report,
        allowance=allowance,
        rare=tuple(cycles[at] for at in rare),
        extra_checks=extra_checks,
    )


def _sort_outliers(
    model: Model, outliers: dict[int, Recorded], names: Sequence[str], units: Sequence[Units]
) -> tuple[list[int], list[str]]:
    """Returns the positions of the outliers that are a rare kind of good cycle, and warnings about all."""
    if not outliers:
        return [], []
    scoring = Scoring(model, 1.0, (), 0)
    examples = Examples(scoring)
    curves = np.array([scoring.measure(cycle).curves[0] for cycle in outliers.values()])

    def reason(at: int) -> str:
        scoring.scorer.score(outliers[at].values, outliers[at].duration)
        return scoring.explain(outliers[at].values).in_words(units[at], model.duration_unit)

    rare, warnings = [], []
    for at, own in zip(outliers, curves, strict=True):
        from_baseline = overall(examples.distances(own, model.curves)).min()
        alike = overall(examples.distances(own, curves)) < model.tuning.alike * from_baseline
        if alike.sum() >= model.tuning.fewest_of_a_kind:
            rare.append(at)
        else:
            warnings.append(f"Cycle {names[at]} was set aside, as it is unlike the others: {reason(at)}.")
    if rare:
        listed = ", ".join(names[at] for at in rare[:10]) + (" and more" if len(rare) > 10 else "")
        warnings.append(
            f"Cycles {listed} differ from most others. They are like each other, so they were learned as "
            f"good. In cycle {names[rare[0]]}, {reason(rare[0])}. If they were bad, learn again without them."
        )
    return rare, warnings
