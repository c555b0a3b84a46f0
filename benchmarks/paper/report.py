"""Tables in Markdown, and a plot for each study."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.paper.studies import TIMEOUT, Row
from benchmarks.tables import print_table

PUBLISHED = {
    "multi-predictor": (
        "EP: ARL1 1 in all; FAR 0 at 30, and 0-0.01 at 10,000. PCA: no alarm in 3195 of 3200 trials. At "
        "ARL0 370, not run here: SVR has FAR 0.07-0.34 and ARL1 4.37-5.39, single-index 0.01-0.11 and "
        "1-2.75."
    ),
    "run-length": (
        "lower bounds of 7.2 million (linear, m = 20), 7.1 (linear, 40), 7.9 (quadratic, 20) and 8.4 "
        "(quadratic, 40)."
    ),
    "detector-run-length": ("nothing; this is the product's own promise of 1 false alarm in a million."),
    "quadratic": (
        "plots only. FAR is 0 at 30 in all but one case; at 10,000 it is excellent for n = 512, and falls"
        " with n, m / w and Var f. ARL1 is above 1 where h is not convex."
    ),
    "single-predictor": (
        "EP: FAR 0 at 30 and 0-0.07 at 10,000; ARL1 1 in 20 of 32, at most 12.97. PCA at ARL0 370: FAR 0;"
        " ARL1 1 in 13 of 16, else no alarm. Wavelet: FAR 0.04-0.15; ARL1 1 in 13 of 16, at most 3.37 at "
        "0 and 455 at 30."
    ),
    "difficult": (
        "plots only. Poor with fewer than five moments and at SNR 0.2; good with moderate AR(1) noise."
    ),
    "robot": (
        "EP: ARL1 1 in all 27; FAR under 0.02, and above 0 in 4. PCA: FAR 0; mean ARL1 1.53 at ARL0 370."
    ),
}


class Scenario(NamedTuple):
    """FAR is the paper's: the share of all alarms that are false. A miss counts as the timeout in ARL1."""

    far: float
    arl: float
    missed: int

    @classmethod
    def of(cls, trials: list[Row]) -> "Scenario":
        false, missed = sum(t["false"] for t in trials), sum(t["delay"] is None for t in trials)
        arl = float(np.mean([trial["delay"] or TIMEOUT for trial in trials]))
        return cls(false / max(1, false + len(trials) - missed), arl, missed)


def _grouped(rows: Iterable[Row], key: Callable[[Row], Hashable]) -> dict[Hashable, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return groups


def _scenarios(rows: list[Row]) -> list[Scenario]:
    return [
        Scenario.of(trials)
        for trials in _grouped(rows, lambda r: (r["cell"], r["change"], r["tau"])).values()
    ]


def _span(values: list[float]) -> str:
    low, high = f"{min(values):.3g}", f"{max(values):.3g}"
    return low if low == high else f"{low}-{high}"


def _group_of(study: str, row: Row) -> str:
    change_at = f"change at {row['tau']:,}"
    groups = {
        "difficult": row["cell"],
        "robot": "all",
        "quadratic": f"{row['cell'].split(',')[0]}, {change_at}",
    }
    return groups.get(study, change_at)


def show(study: str, rows: list[Row], folder: Path) -> None:
    print(f"\n## {study}\n\nPublished: {PUBLISHED[study]}\n")
    if study.endswith("run-length"):
        _show_run_length(rows)
        return
    groups = {
        key: _scenarios(group)
        for key, group in _grouped(rows, lambda r: (_group_of(study, r), r["method"])).items()
    }
    print_table(
        ["Scenarios", "Method", "FAR", "ARL1", "With ARL1 = 1", "Trials missed"],
        [
            [
                *key,
                _span([scenario.far for scenario in scenarios]),
                _span([scenario.arl for scenario in scenarios]),
                f"{sum(scenario.arl == 1 for scenario in scenarios)} of {len(scenarios)}",
                sum(scenario.missed for scenario in scenarios),
            ]
            for key, scenarios in groups.items()
        ],
    )
    _draw(study, groups, folder / f"{study}.png")


def _show_run_length(rows: list[Row]) -> None:
    table = []
    for method, of_method in _grouped(rows, lambda row: row["method"]).items():
        for cell, trials in [*_grouped(of_method, lambda row: row["cell"]).items(), ("all", of_method)]:
            cycles, false = sum(t["tau"] for t in trials), sum(t["false"] for t in trials)
            bound = cycles / (stats.chi2.ppf(0.95, 2 * false + 2) / 2)
            affected = sum(trial["false"] > 0 for trial in trials)
            table.append(
                [method, cell, f"{cycles:,}", false, f"{affected} of {len(trials)}", f"{bound:,.0f}"]
            )
    print_table(
        ["Method", "Profile", "Cycles", "False alarms", "Baselines with any", "ARL0, 95% lower bound"], table
    )


def _draw(study: str, groups: dict[Hashable, list[Scenario]], path: Path) -> None:
    from matplotlib.figure import Figure

    names, methods = (list(dict.fromkeys(key[part] for key in groups)) for part in (0, 1))
    figure = Figure((11, 1.8 + 0.55 * len(names)), layout="constrained")
    far, arl = figure.subplots(1, 2, sharey=True)
    for order, (method, marker) in enumerate(zip(methods, "os^Dv", strict=False)):
        points = [
            (at + 0.7 * ((order + 0.5) / len(methods) - 0.5), *scenario[:2])
            for at, name in enumerate(names)
            for scenario in groups.get((name, method), ())
        ]
        places, rates, delays = zip(*points, strict=True)
        far.plot(rates, places, marker, alpha=0.6, label=method)
        arl.semilogx(delays, places, marker, alpha=0.6)
    far.set(
        yticks=range(len(names)),
        yticklabels=names,
        xlabel="FAR: the share of alarms that are false",
        xlim=(-0.03, 1.03),
    )
    far.invert_yaxis()
    arl.set(xlabel="ARL1: bad profiles until the alarm", xlim=(0.8, 1.3 * TIMEOUT))
    figure.legend(loc="outside upper center", ncols=len(methods), title=f"{study}: a point for each scenario")
    figure.savefig(path, dpi=80)
