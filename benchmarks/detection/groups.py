"""How pure the review queue's groups are, and how many cycles one answer covers."""

from collections.abc import Iterator

import numpy as np

from benchmarks import data
from benchmarks.detection.in_order import lives
from benchmarks.tables import print_table
from epagent import Detector
from epagent.core.checks.model import Recorded
from epagent.core.detector import scoring_of
from epagent.core.groups import Likeness, group
from epagent.store.history import NEAR_MISS
from epagent.web.review import QUEUED


def groups_of(name: str) -> Iterator[tuple[bool, np.ndarray]]:
    """With no operator: whether each group is of alarms, and which of its cycles are good."""
    recording = data.load(name)
    for baseline, later in lives(recording):
        detector = Detector.fit(recording.pick(baseline))
        scores = np.array([detector.judge(cycle).score for cycle in recording.pick(later)])
        likeness = Likeness(scoring_of(detector))
        for is_alarm in (True, False):
            queued = later[(scores >= NEAR_MISS) & ((scores > 1) == is_alarm)][-QUEUED:]
            deviations = [likeness.deviation(Recorded(cycle, len(cycle))) for cycle in recording.pick(queued)]
            for members in group(deviations, likeness.room):
                yield is_alarm, recording.good[queued[members]]


def row(title: str, groups: list[np.ndarray]) -> list[object]:
    """A group counts as good unless most of its cycles are faulty."""
    cycles, faulty = sum(map(len, groups)), sum((~good).sum() for good in groups)
    hidden = sum((~good).sum() for good in groups if good.mean() >= 0.5)
    blamed = sum(good.sum() for good in groups if good.mean() < 0.5)
    mixed = sum(0 < good.mean() < 1 for good in groups)
    each = f"{cycles / len(groups):.1f}"
    return [
        title,
        cycles,
        each,
        f"{mixed} of {len(groups)}",
        f"{hidden} of {faulty}",
        f"{blamed} of {cycles - faulty}",
    ]


def report() -> None:
    found = {name: list(groups_of(name)) for name in data.names()}
    alarms = {name: [good for is_alarm, good in groups if is_alarm] for name, groups in found.items()}
    rows = [row(name, groups) for name, groups in alarms.items() if groups]
    rows.append(row("All alarms", [good for groups in alarms.values() for good in groups]))
    near = [good for groups in found.values() for is_alarm, good in groups if not is_alarm]
    rows.append(row("All near misses", near))
    titles = ["Cycles", "For each answer", "Mixed groups", "Faulty among good", "Good among faulty"]
    print_table(["Recording", *titles], rows)
