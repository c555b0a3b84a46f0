"""How often a fault's name is right, and how early a notice comes."""

import numpy as np

from benchmarks import data
from benchmarks.detection.in_order import lives
from benchmarks.tables import print_table
from epagent import Detector

NAMED = ("robot_lp1", "robot_lp4", "robot_lp2", "ballscrew", "hydraulic")


def naming(name: str, each: int, seeds: int = 30, *, untaught: bool = False) -> tuple[float, float]:
    """With `each` random cycles of every fault taught: the % of later alarms named, and of names right.

    With `untaught`, each seed leaves one fault out, and only that one's alarms count.
    """
    recording = data.load(name)
    stored = Detector.fit(recording.pick(next(lives(recording))[0])).to_bytes()
    single = np.array(["+" not in str(label) for label in recording.labels])  # hydraulic combines faults
    bad, alarms, named, right = np.flatnonzero(~recording.good & single), 0, 0, 0
    labels = recording.labels[bad]
    faults = np.unique(labels)
    for seed in range(seeds):
        detector, rng = Detector.from_bytes(stored), np.random.default_rng(seed)
        left_out = faults[seed % len(faults)] if untaught else None
        chosen = [rng.choice(bad[labels == one], each, replace=False) for one in faults if one != left_out]
        for at in np.concatenate(chosen):
            detector.reject(recording.cycles[at], str(recording.labels[at]))
        for at in bad[labels == left_out] if untaught else np.setdiff1d(bad, np.concatenate(chosen)):
            verdict = detector.judge(recording.cycles[at])
            alarms += int(verdict.alarm)
            named += int(verdict.fault is not None)
            right += int(verdict.fault == recording.labels[at])
    return 100 * named / alarms, 100 * right / max(named, 1)


def report_names() -> None:
    rows = (
        [
            name,
            *("{:.0f} / {:.0f}".format(*naming(name, each)) for each in (1, 3)),
            f"{naming(name, 3, untaught=True)[0]:.0f}",
        ]
        for name in NAMED
    )
    print_table(["Recording", "One of each taught", "Three of each", "Never taught"], rows)


def report_notices() -> None:
    rows = []
    for name in data.names():
        recording = data.load(name)
        baseline, later = next(lives(recording))
        detector = Detector.fit(recording.pick(baseline))
        verdicts = [detector.judge(cycle) for cycle in recording.pick(later)]
        notices = [at for at, verdict in enumerate(verdicts, 1) if verdict.notice]
        if notices:
            rows.append([name, len(verdicts), len(notices), notices[0], verdicts[notices[0] - 1].notice])
    print_table(["Recording", "Cycles", "Notices", "First at", "Its words"], rows)
