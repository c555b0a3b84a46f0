"""Finds the cycles that a relearn must not learn, because they have a taught fault.

A relearn usually follows a lasting change, and a large change trips the rules of unrelated faults. So a rule
alone is no evidence here. A cycle must differ from good cycles as the fault did: either from those of the
old baseline, or from the other cycles of the relearn.
"""

from collections.abc import Sequence

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.model import AnsweredCycle, Lessons, Recorded
from epagent.core.checks.scoring import Scoring
from epagent.core.checks.traits import finest_spreads
from epagent.core.lessons.faults import checksum
from epagent.core.lessons.rules import GoodCycles, scores_by

_FEWEST_IN_A_BATCH = 8
_NEAR = 0.5  # a cycle is near a fault within this share of the fault's deviation, apart from noise


def resembled_faults(
    scoring: Scoring, lessons: Lessons, cycles: Sequence[Recorded]
) -> list[AnsweredCycle | None]:
    """For each cycle, the bad cycle that it resembles most, if any."""
    faults = [each for each in lessons.in_force if not each.is_good]
    if not (faults and cycles):
        return [None] * len(cycles)
    traits = np.empty((len(cycles), len(scoring.centre)))
    passes = np.array(scoring.scores_alone(cycles, with_rules=False, shape="off", traits=traits)) <= 1
    own = np.empty((len(faults), len(scoring.centre)))
    own_scores = scoring.scores_alone([each.cycle for each in faults], with_rules=False, traits=own)
    found: list[AnsweredCycle | None] = [None] * len(cycles)

    def note(hits: Floats | np.ndarray, fault: AnsweredCycle) -> None:
        for at in np.flatnonzero(hits):
            found[at] = found[at] or fault

    checksums = np.array([checksum(cycle) for cycle in cycles], object)
    for fault, row, score in zip(faults, own, own_scores, strict=True):
        note(checksums == np.array([checksum(fault.cycle)], object), fault)
        if score > 1:  # it stands out, so its like are near it
            size = np.linalg.norm(fault.deviation / scoring.spread)
            noise = 2 * len(row)
            note(
                ~passes
                & (
                    (((traits - row) / scoring.spread) ** 2).sum(axis=1)
                    < min(noise + (_NEAR * size) ** 2, size**2)
                ),
                fault,
            )

    by_source = {(each.number, each.name): each for each in reversed(faults)}
    for rule in lessons.rules:  # a faint fault shows only in a cycle that is otherwise normal
        hits = scores_by(rule, traits) * scoring.sensitivity > 1
        note(passes & hits, by_source[rule.number, rule.name])

    if len(cycles) >= _FEWEST_IN_A_BATCH:
        tuning, finest = scoring.model.tuning, finest_spreads(scoring.model, scoring.limits)
        shift = np.median(traits, axis=0) - scoring.centre
        moved = traits[:0] if scoring.model.traits is None else scoring.model.traits + shift
        goods = GoodCycles(moved, traits, finest, tuning)
        for fault in faults:
            rule, clearances = goods.rule_for(fault.deviation)
            clear = rule.weights[np.array(clearances) >= tuning.rule_least_clearance]
            note(((traits - rule.usual) @ clear.T > 1).any(axis=1), fault)
    return found


def lost_faults(scoring: Scoring, lessons: Lessons) -> list[AnsweredCycle]:
    """The first cycle of each fault that a new baseline cannot tell from its own cycles."""
    faults, model = [each for each in lessons.in_force if not each.is_good], scoring.model
    if not faults or model.traits is None:
        return []
    traits = np.empty((len(faults), len(scoring.centre)))
    scores = scoring.scores_alone([each.cycle for each in faults], with_rules=False, traits=traits)
    goods = GoodCycles(model.traits, traits[:0], finest_spreads(model, scoring.limits), model.tuning)
    first: dict[str | int, AnsweredCycle] = {}
    seen = set()
    for fault, row, score in zip(faults, traits, scores, strict=True):
        first.setdefault(fault.name or fault.number, fault)
        if score > 1 or goods.rule_for(row - goods.usual).clearance > 1:
            seen.add(fault.name or fault.number)
    return [fault for key, fault in first.items() if key not in seen]
