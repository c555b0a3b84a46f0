"""Checks that answered cycles get the verdict that was answered, and reports those that do not."""

from collections.abc import Iterator, Mapping, Sequence

from epagent.core.checks.model import AnsweredCycle, BadChecksum, BrokenAnswer, ConflictCode, Rule
from epagent.core.lessons.cases import Case, Trials, rows_equal_to
from epagent.core.lessons.faults import glance

MOST_CHECKSUMS = 50_000


def conflict(
    answered: AnsweredCycle, code: ConflictCode, bad: AnsweredCycle | BadChecksum | None = None
) -> BrokenAnswer:
    """`bad` is the answer that wins."""
    against = (bad.number, bad.label, bad.name) if bad else (0, "", None)
    return BrokenAnswer(answered.number, answered.id, answered.label, answered.is_good, code, *against)


def add_checksums(
    trials: Trials, checksums: Sequence[BadChecksum], bads: Sequence[Case], rules: Sequence[Rule]
) -> tuple[list[BadChecksum], list[BrokenAnswer]]:
    """Adds a checksum for each bad cycle. One that gets none is a conflict, unless it alarms anyway."""
    found = {(each.number, each.id, each.checksum): each for each in checksums}
    refused: dict[Case, ConflictCode] = {}
    baseline = trials.scoring.model.traits
    for bad in bads:
        answered = bad.answered
        if (key := (answered.number, answered.id, bad.checksum)) in found:
            continue
        # A machine with no noise repeats its good cycles exactly, and the checksum would alarm on them all.
        if (
            bad.is_usual
            and baseline is not None
            and len(rows_equal_to(bad.traits, baseline, trials.scoring)) > 2
        ):
            refused[bad] = "same_as_baseline"
        elif len(found) >= MOST_CHECKSUMS:
            refused[bad] = "too_many"
        else:
            found[key] = BadChecksum(
                bad.checksum,
                glance(answered.cycle.values),
                answered.number,
                answered.id,
                answered.label,
                answered.name,
            )
    conflicts = [conflict(bad.answered, refused[bad]) for bad in trials.missed(list(refused), rules)]
    return list(found.values()), conflicts


def failing_goods(
    trials: Trials,
    goods: Sequence[Case],
    bads: Sequence[Case],
    rules: Sequence[Rule],
    overruled: Mapping[Case, Case],
    checksums: Sequence[BadChecksum],
) -> Iterator[BrokenAnswer]:
    """A conflict for each good cycle that alarms. `bads` are the cycles that the rules come from."""
    same = {each.checksum: each for each in checksums if not each.is_replaced}
    sources = {(bad.answered.number, bad.answered.name): bad.answered for bad in reversed(bads)}
    results = zip(goods, trials.by_rules(goods, rules), trials.pass_checks(goods), strict=True)
    for good, (score, rule), passes in results:
        if good.checksum in same:
            yield conflict(good.answered, "resembles_fault", same[good.checksum])
        elif rule and score > 1:
            yield conflict(good.answered, "resembles_fault", sources[rule.number, rule.name])
        elif not passes and good in overruled:
            yield conflict(good.answered, "resembles_fault", overruled[good].answered)
        elif not passes:
            yield conflict(good.answered, "too_many")
