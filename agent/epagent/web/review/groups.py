"""Sorts a backlog into the groups that the page asks about."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Literal, NamedTuple

from epagent.core import groups
from epagent.core.arrays import Floats
from epagent.monitor.limits import fails_a_limit
from epagent.plugin.outputs import CycleVerdict
from epagent.store.history import Found
from epagent.store.records import MAX_NAMED
from epagent.web.review.backlog import Backlog

Kind = Literal["alarm", "limit", "near"]
_DRAWN = 6  # of a group's cycles


class Group(NamedTuple):
    kind: Kind
    members: Sequence[Found]  # oldest first
    deviations: Sequence[Floats]  # empty if they could not be compared, and so cannot be taught
    sensors: Sequence[str]
    fault_names: Sequence[str]  # those that the recipe has been taught

    @property
    def verdicts(self) -> list[CycleVerdict]:
        return [member.verdict for member in self.members]

    @property
    def drawn(self) -> list[Found]:
        """The most typical comes first."""
        if not self.deviations:
            return list(self.members[-_DRAWN:])
        return [self.members[at] for at in groups.spanning(self.deviations, _DRAWN)]

    @property
    def in_words(self) -> tuple[str, str | None]:
        """What is alike, and the sensor that shows it."""
        typical = self.drawn[0].verdict
        if self.kind != "near":
            return typical.reason, typical.deviation.sensor if typical.deviation else None
        if not self.deviations:
            return "close to the limit", None
        return groups.describe(self.deviations, self.sensors)


def sort(backlog: Backlog) -> tuple[list[Group], list[CycleVerdict]]:
    """The groups, and the cycles that need no answer since they would now get the other verdict."""
    piles: dict[tuple[Kind, str | None, str | None, bool], list[Found]] = defaultdict(list)
    deviations, settled = {}, []
    for found in backlog.found:
        verdict, measured = found.verdict, backlog.measured[found.verdict.id]
        kind: Kind = "near" if verdict.result == "ok" else "limit" if fails_a_limit(verdict) else "alarm"
        if measured and measured.is_settled and kind != "limit":
            settled.append(verdict)
            continue
        if measured:
            deviations[verdict.id] = measured.deviation
        sensor = verdict.deviation.sensor if verdict.deviation and (kind == "limit" or not measured) else None
        piles[kind, verdict.fault, sensor, bool(measured)].append(found)
    sheet, sorted_groups, grouped = backlog.sheet, [], {}
    for (kind, *_, is_measured), pile in piles.items():
        places = [list(range(len(pile)))]
        if is_measured and sheet.room is not None:
            ids = tuple(found.verdict.id for found in pile)
            places = grouped[ids] = sheet.grouped.get(ids) or groups.group(
                [deviations[i] for i in ids], sheet.room
            )
        for alike in places:
            for start in range(0, len(alike), MAX_NAMED):  # as many as one request can name
                members = [pile[at] for at in alike[start : start + MAX_NAMED]]
                own = [deviations[member.verdict.id] for member in members if is_measured]
                sorted_groups.append(Group(kind, members, own, backlog.settings.sensors, sheet.names))
    sheet.grouped = grouped
    return sorted_groups, settled
