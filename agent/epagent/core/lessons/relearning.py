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
from epagent.core.lessons.cases import Case, Trials, bads_of
from epagent.core.lessons.faults import checksum
from epagent.core.lessons.naming import FaultNamer
from epagent.core.lessons.rules import GoodCycles, scores_by

_FEWEST_IN_A_BATCH = 8
# A rough likeness counts only if this share of a batch is far from the fault. Else it is the lasting change.
_UNLIKE, _FAR = 0.2, 1.25
_NOISE = 7.0  # spreads; no trait of two good cycles differs by more
_SCATTER = 0.2  # two cycles with one fault differ by this share of its deviation, beyond that

Evidence = Iterator[tuple[Case, np.ndarray]]  # bad cycles, each with a flag for every cycle of the relearn


def resembled_faults(
    trials: Trials, lessons: Lessons, cycles: Sequence[Recorded]
) -> list[AnsweredCycle | None]:
    """For each cycle, a bad cycle whose fault it has, if there is one."""
    scoring, bads = trials.scoring, bads_of(trials.cases(lessons.in_force))
    by_checksum = {bad.checksum: bad.answered for bad in bads}
    found = [by_checksum.get(checksum(cycle)) for cycle in cycles]
    if not (bads and cycles):
        return found
    traits = np.empty((len(cycles), len(scoring.centre)))
    passes = np.array(scoring.scores_alone(cycles, with_rules=False, traits=traits)) <= 1
    evidence = list(_one_by_one(scoring, lessons, bads, traits, passes))
    if len(cycles) >= _FEWEST_IN_A_BATCH:
        evidence += _as_a_batch(scoring, bads, traits, passes)
    for bad, hits in evidence:
        for at in np.flatnonzero(hits):
            found[at] = found[at] or bad.answered
    return found


def _one_by_one(
    scoring: Scoring, lessons: Lessons, bads: Sequence[Case], traits: Floats, passes: np.ndarray
) -> Evidence:
    # A rule can be trusted for a cycle that is otherwise normal.
    sources = {(bad.answered.number, bad.answered.name): bad for bad in reversed(bads)}
    for rule in lessons.rules if passes.any() else ():
        yield sources[rule.number, rule.name], passes & (scores_by(rule, traits) * scoring.sensitivity > 1)

    # Any other must be the bad cycle over again, with more or less of its fault. Being near it is not enough,
    # as the bad cycle may itself have come after the lasting change.
    for bad in bads if not passes.all() else ():
        deviation, gaps = bad.answered.deviation / scoring.spread, (traits - bad.traits) / scoring.spread
        if not bad.is_usual and deviation.any():
            more = gaps @ deviation / (deviation @ deviation)
            left = np.abs(gaps - more[:, None] * deviation)
            yield bad, ~passes & (more > -0.5) & (left < _NOISE + _SCATTER * np.abs(deviation)).all(axis=1)


def _as_a_batch(scoring: Scoring, bads: Sequence[Case], traits: Floats, passes: np.ndarray) -> Evidence:
    # Crashes are never the same twice, but they are as alike as an alarm must be to get a fault's name.
    model, first = scoring.model, {bad.answered.name or "": bad for bad in reversed(bads)}
    by_name: dict[str, list[Floats]] = {}
    for bad in bads:
        by_name.setdefault(bad.answered.name or "", []).append(bad.answered.deviation / scoring.spread)
    namer = FaultNamer(by_name, model.tuning)
    remoteness = np.array([namer.remoteness(row) for row in (traits - scoring.centre) / scoring.spread])
    for name, own in zip(by_name, remoteness.T, strict=True):
        if (passes | (own > _FAR)).mean() >= _UNLIKE:
            yield first[name], ~passes & (own < 1)

    # A fault on top of a lasting change shows against the other cycles, which share that change.
    if model.traits is not None:
        usual = np.median(traits, axis=0)
        moved = model.traits + usual - np.median(model.traits, axis=0)
        goods = GoodCycles(moved, traits, finest_spreads(model, scoring.limits), model.tuning)
        deviations = np.array([bad.answered.deviation for bad in bads])
        for bad, (rule, clearances) in zip(bads, goods.rules_for(deviations), strict=True):
            clear = rule.weights[clearances >= model.tuning.rule_least_clearance]
            yield bad, ((traits - rule.usual) @ clear.T > 1).any(axis=1)


def lost_faults(trials: Trials, lessons: Lessons) -> list[AnsweredCycle]:
    """The first cycle of each fault that a new baseline cannot tell from its own cycles."""
    model, bads = trials.scoring.model, bads_of(trials.cases(lessons.in_force))
    if not bads or model.traits is None:
        return []
    finest = finest_spreads(model, trials.scoring.limits)
    goods = GoodCycles(model.traits, model.traits[:0], finest, model.tuning)
    derived = goods.rules_for(np.array([bad.traits for bad in bads]) - goods.usual)
    first: dict[str | int, AnsweredCycle] = {}
    seen = set()
    for bad, own, passes in zip(bads, derived, trials.pass_checks(bads), strict=True):
        fault = bad.answered.name or bad.answered.number
        first.setdefault(fault, bad.answered)
        if own.clearance > 1 or not passes:
            seen.add(fault)
    return [bad for fault, bad in first.items() if fault not in seen]
