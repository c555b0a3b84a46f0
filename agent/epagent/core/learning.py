"""From good cycles to a model."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from epagent.core.chart.ep_chart import EPChart, default_window
from epagent.core.checks import kernel, screening
from epagent.core.checks.fitting import Aligned, Example, Fit, align
from epagent.core.checks.limits import widened
from epagent.core.checks.model import Alignment, ChartSettings, Model, Report
from epagent.core.checks.reasons import Explanation
from epagent.core.checks.shape import fit_chart, profiles_of

MOST_SAMPLES = 512
# Cycles that vary in length share no exact design, and their finest detail does not repeat.
MOST_SAMPLES_IF_STRETCHED = 128


def design_length(cycles: Sequence[Example]) -> int:
    lengths = [len(cycle.values) for cycle in cycles]
    return min(
        int(np.median(lengths)),
        MOST_SAMPLES if np.ptp(np.quantile(lengths, [0.2, 0.8])) == 0 else MOST_SAMPLES_IF_STRETCHED,
    )


def learn_paper(cycles: Sequence[Example], samples: int | None, sensors: list[str], seed: int) -> Model:
    """The paper's chart and limit, on cycles that are only stretched to one length."""
    samples = samples or int(np.median([len(cycle.values) for cycle in cycles]))
    ones = np.ones(len(sensors))
    alignment = Alignment(np.zeros((len(sensors), samples)), ones, ones, [0] * len(sensors))
    curves = align(alignment, cycles).curves[:, 0]
    chart = ChartSettings(default_window(len(cycles)), 0.0, EPChart.fit(profiles_of(curves), seed=seed).limit)
    report = Report(screening.summary(len(cycles)), [], [])
    return Model(sensors, "", seed, curves, chart, alignment, None, None, report)


def learn(
    cycles: Sequence[Example],
    accepted: Sequence[Example],
    names: Sequence[str],
    *,
    samples: int | None,
    sensors: list[str],
    duration_unit: str,
    seed: int,
    progress: Callable[[float], object],
) -> Model:
    """Accepted cycles make room for themselves and their like, and leave the rest of the fit as it is."""
    fit, set_aside = screening.screen(
        cycles, samples or design_length(cycles), lambda share: progress(0.8 * share)
    )
    kept = [cycle for at, cycle in enumerate(cycles) if at not in set_aside]
    extra, limits = align(fit.alignment, accepted), fit.limits
    curves = np.concatenate([extra.curves[:, 0], fit.baseline.curves[:, 0]])
    if accepted:
        limits = widened(limits, fit.measures_of(extra, curves))
    chart = fit_chart(profiles_of(fit.baseline.curves[:, 0]), profiles_of(extra.curves[:, 0]), seed)
    report = Report(screening.summary(len(kept) + len(accepted)), [], set_aside)
    model = Model(
        sensors,
        duration_unit,
        seed,
        curves,
        chart,
        fit.alignment,
        fit.reference,
        limits,
        report,
        len(accepted),
    )
    report.warnings.extend(_why_set_aside(model, fit, [(names[at], cycles[at]) for at in set_aside]))
    report.warnings.extend(screening.warnings(fit, kept, sensors, has_chart=chart is not None))
    progress(1.0)
    return model


def _why_set_aside(model: Model, fit: Fit, strangers: Sequence[tuple[str, Example]]) -> Iterator[str]:
    aligner = kernel.Aligner(fit.alignment)
    for name, cycle in strangers:
        aligner.align(*cycle)
        scores = fit.scores_of(Aligned(aligner.curves[None], aligner.measures[None]))[0]
        finding = Explanation(model, aligner, cycle.values).of_checks(scores / min(1, scores.max() / 1.01))
        yield f"Cycle {name} was set aside, as it is unlike the others: {finding.text}."
    if len(strangers) > 2:
        yield (
            f"{len(strangers)} cycles were set aside. If they are a second kind of good cycle, set `recipe`, "
            "or accept one when it alarms."
        )
