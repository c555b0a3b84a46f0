"""How much the results owe to constants that were chosen on these same recordings.

Each constant is tried lower and higher. Then each recording in turn is scored with the one change, or none,
that does best on the others.
"""

from functools import partial

import numpy as np
from msgspec.structs import replace

from benchmarks import data
from benchmarks.detection import in_order, unsorted
from benchmarks.tables import print_table
from epagent import Detector
from epagent.core.arrays import Floats
from epagent.core.tuning import CURRENT, Tuning

OPERATORS, UNSORTED = ["Attended", "Taught"], "5% bad"
FALSE_ALARM_COST = 5  # in missed faults
TRIED = {
    "tail": (2e-6, 5e-5),
    "typical_share": (0.65, 0.85),
    "learned_up_to": (2.0, 4.0),
    "trial_trim": (0.1, 0.2),
    "example_room": (0.5, 1.0),
    "rule_tail": (1e-4, 2e-3),
}


def _figures(tuning: Tuning) -> Floats:
    """Recordings x cases x (false alarms, catches). A recording with too few faults has no last case."""
    fit, names = partial(Detector.fit, _tuning=tuning), data.names()
    last = np.full((len(names), 1, 2), np.nan)
    last[[names.index(name) for name in unsorted.names()]] = unsorted.play_all([UNSORTED], fit)[..., :2]
    return np.concatenate([in_order.play_all(OPERATORS, fit), last], axis=1)


def report() -> None:
    results = {"As released": _figures(CURRENT)}
    for name, values in TRIED.items():
        for value in values:
            results[f"`{name}` = {value:g}"] = _figures(replace(CURRENT, **{name: value}))
    figures, held_out = np.array(list(results.values())), []
    for recording in range(figures.shape[1]):
        others = np.nanmean(np.nanmean(np.delete(figures, recording, axis=1), axis=1), axis=1)
        held_out.append(figures[(others[:, 1] - FALSE_ALARM_COST * others[:, 0]).argmax(), recording])
    results["Chosen without the recording that is scored"] = np.array(held_out)
    print_table(
        ["Constants", *OPERATORS, UNSORTED],
        ([name, *in_order.cells(np.nanmean(rows, axis=0))] for name, rows in results.items()),
    )
