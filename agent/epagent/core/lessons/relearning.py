"""Keeps a relearn from learning a taught fault, and notices when one has been learned.

A relearn usually follows a lasting change, and a large change trips the rules of unrelated faults. So a rule
alone is no evidence here. A cycle must differ from good cycles as the fault did: either from those of the
old baseline, or from the other cycles of the relearn.
"""

from collections.abc import Iterator, Sequence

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
    """For each cycle, a bad cycle whose fault it has, if there is one."""
    faults = [each for each in lessons.in_force if not each.is_good]
    by_checksum = {checksum(fault.cycle): fault for fault in faults}
    found = [by_checksum.get(checksum(cycle)) for cycle in cycles]
    if faults and cycles:
        for fault, hits in _evidence(scoring, lessons, faults, cycles):
            for at in np.flatnonzero(hits):
                found[at] = found[at] or fault
    return found


def _evidence(
    scoring: Scoring, lessons: Lessons, faults: Sequence[AnsweredCycle], cycles: Sequence[Recorded]
) -> Iterator[tuple[AnsweredCycle, np.ndarray]]:
    """Yields faults, each with a flag for every cycle. The surest evidence comes first."""
    traits, passes = _measured(scoring, cycles)
    # A fault that fails the checks stands out, so the cycles that have it are near it.
    for fault, own, is_faint in zip(faults, *_measured(scoring, [f.cycle for f in faults]), strict=True):
        if not is_faint:
            size, noise = ((fault.deviation / scoring.spread) ** 2).sum(), 2 * len(own)
            apart = (((traits - own) / scoring.spread) ** 2).sum(axis=1)
            yield fault, ~passes & (apart < min(noise + _NEAR**2 * size, size))

    # A rule can be trusted for a cycle that is otherwise normal.
    sources = {(fault.number, fault.name): fault for fault in reversed(faults)}
    for rule in lessons.rules:
        yield sources[rule.number, rule.name], passes & (scores_by(rule, traits) * scoring.sensitivity > 1)

    # A fault on top of a lasting change shows against the other cycles, which share that change.
    if len(cycles) >= _FEWEST_IN_A_BATCH and (model := scoring.model).traits is not None:
        moved = model.traits + np.median(traits, axis=0) - np.median(model.traits, axis=0)
        goods = GoodCycles(moved, traits, finest_spreads(model, scoring.limits), model.tuning)
        derived = goods.rules_for(np.array([fault.deviation for fault in faults]))
        for fault, (rule, clearances) in zip(faults, derived, strict=True):
            clear = rule.weights[clearances >= model.tuning.rule_least_clearance]
            yield fault, ((traits - rule.usual) @ clear.T > 1).any(axis=1)


def lost_faults(scoring: Scoring, lessons: Lessons) -> list[AnsweredCycle]:
    """The first cycle of each fault that a new baseline cannot tell from its own cycles."""
    faults, model = [each for each in lessons.in_force if not each.is_good], scoring.model
    if not faults or model.traits is None:
        return []
    traits, passes = _measured(scoring, [fault.cycle for fault in faults])
    goods = GoodCycles(model.traits, traits[:0], finest_spreads(model, scoring.limits), model.tuning)
    clearances = np.array([each.clearance for each in goods.rules_for(traits - goods.usual)])
    seen = {faults[at].name or faults[at].number for at in np.flatnonzero(~passes | (clearances > 1))}
    first = {fault.name or fault.number: fault for fault in reversed(faults)}
    return [fault for key, fault in reversed(first.items()) if key not in seen]


def _measured(scoring: Scoring, cycles: Sequence[Recorded]) -> tuple[Floats, np.ndarray]:
    """Each cycle's traits, and whether it passes the checks."""
    traits = np.empty((len(cycles), len(scoring.centre)))
    return traits, np.array(scoring.scores_alone(cycles, with_rules=False, traits=traits)) <= 1
