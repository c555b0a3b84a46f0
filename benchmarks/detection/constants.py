"""How much the results owe to constants that were chosen on these same recordings.

Each constant is tried lower and higher. Then each recording in turn is scored with the one change, or none,
that does best on the other fifteen.
"""

from unittest import mock

import numpy as np

from benchmarks.detection.in_order import cells, play_all
from benchmarks.tables import print_table
from epagent.core.checks import limits
from epagent.core.lessons import examples, rules

OPERATORS = ["Attended", "Taught"]
FALSE_ALARM_COST = 5  # in missed faults
TRIED = [
    (examples, "ROOM_SHARE", (0.5, 1.0)),
    (examples, "OWN_SHARE", (0.05, 0.3)),
    (examples, "SCATTER_MARGIN", (2.0, 8.0)),
    (rules, "TAIL", (1e-4, 2e-3)),
    (rules, "MARGIN", (1.0, 1.3)),
    (limits, "MANY_CYCLES", (20, 10**6)),
]


def report() -> None:
    results = {"As released": play_all(OPERATORS)}
    for module, name, values in TRIED:
        for value in values:
            with mock.patch.object(module, name, value):
                results[f"`{module.__name__.rpartition('.')[2]}.{name}` = {value:g}"] = play_all(OPERATORS)
    figures, held_out = np.array(list(results.values())), []
    for recording in range(figures.shape[1]):
        others = np.nanmean(np.delete(figures, recording, axis=1), axis=(1, 2))
        held_out.append(figures[(others[:, 1] - FALSE_ALARM_COST * others[:, 0]).argmax(), recording])
    results["Chosen without the recording that is scored"] = np.array(held_out)
    print_table(
        ["Constants", *OPERATORS], ([n, *cells(np.nanmean(rows, axis=0))] for n, rows in results.items())
    )
