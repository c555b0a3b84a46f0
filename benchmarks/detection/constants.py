"""How much the results owe to constants that were chosen on these same recordings.

Each constant is tried lower and higher. Then each recording in turn is scored with the one change, or none,
that does best on the other fifteen.
"""

from functools import partial

import numpy as np
from msgspec.structs import replace

from benchmarks.detection.in_order import cells, play_all
from benchmarks.tables import print_table
from epagent import Detector
from epagent.core.tuning import CURRENT

OPERATORS = ["Attended", "Taught"]
FALSE_ALARM_COST = 5  # in missed faults
TRIED = {
    "example_room": (0.5, 1.0),
    "example_own_share": (0.05, 0.3),
    "example_scatter_margin": (2.0, 8.0),
    "rule_tail": (1e-4, 2e-3),
    "rule_margin": (1.0, 1.3),
    "many_cycles": (20, 10**6),
}


def report() -> None:
    results = {"As released": play_all(OPERATORS)}
    for name, values in TRIED.items():
        for value in values:
            fit = partial(Detector.fit, _tuning=replace(CURRENT, **{name: value}))
            results[f"`{name}` = {value:g}"] = play_all(OPERATORS, fit)
    figures, held_out = np.array(list(results.values())), []
    for recording in range(figures.shape[1]):
        others = np.nanmean(np.delete(figures, recording, axis=1), axis=(1, 2))
        held_out.append(figures[(others[:, 1] - FALSE_ALARM_COST * others[:, 0]).argmax(), recording])
    results["Chosen without the recording that is scored"] = np.array(held_out)
    print_table(
        ["Constants", *OPERATORS], ([n, *cells(np.nanmean(rows, axis=0))] for n, rows in results.items())
    )
