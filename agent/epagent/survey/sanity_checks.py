"""Finds reasons to reject a proposal whose cycles look right, such as rows in reverse order."""

import shlex
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from epagent.ingest.cycles.rows import Rows
from epagent.ingest.formats.csv.outline import is_unit
from epagent.ingest.paths import plain
from epagent.ingest.values import to_label
from epagent.survey import field_names, roles
from epagent.survey.proposal import Hints, Undecided
from epagent.survey.sheet import Column, Sheet, latest_rows
from epagent.survey.trial import Candidate
from epagent.wording import counted

_REJECTED = frozenset(("nok", "notok", "nio", "ng", "fail", "failed", "reject", "rejected", "scrap", "bad"))
_MOST_VERDICTS = 8


def check_units(sheet: Sheet) -> None:
    for column in () if sheet.is_tagged else sheet.columns:
        if column.name in field_names.UNIT and column.numbers is None:
            units = sorted({cell.strip() for cell in column.cells if isinstance(cell, str)} - {""})
            is_mixed = len(units) > 1 and all(map(is_unit, units))
            # The items of a list may each have their own unit.
            if is_mixed and (column.is_property or None not in column.path) and not roles.takes_turns(column):
                raise Undecided(
                    f"{column.name} is both {units[0]} and {units[1]}. Give a recording in one unit"
                )


def check_order(candidate: Candidate) -> None:
    """Refuses rows in reverse order. Exports from databases often begin with the newest row."""
    falling = []
    for column in candidate.sheet.columns:
        if (places := _places(column)) is not None:
            steps = np.concatenate([np.diff(places[rows]) for rows in candidate.cycles[:100]])
            falls, rises = (steps < 0).sum(), (steps > 0).sum()
            if rises > falls:
                return
            if falls > max(2, 20 * rises):
                falling.append(column.name)
    if falling:
        raise Undecided(
            f"{falling[0]} runs backwards, so each cycle would be reversed. Sort the rows oldest first"
        )


def _places(column: Column) -> Rows | None:
    """Each row's time or number, if that is what the column holds."""
    name = column.name
    if column.is_property or name in field_names.QUANTITY or name in field_names.COUNTDOWN:
        return None
    if column.is_clock or (len(column.levels) > 1 and column.levels[0] > roles.EPOCH):
        return column.seconds
    is_time = name in field_names.TIME and name != "T"  # which is a temperature
    is_number = (
        name in field_names.NUMBER and column.is_whole and np.median(np.abs(np.diff(column.values))) == 1
    )
    return column.numbers if is_time or is_number else None


def check_count(by_count: Candidate, others: Sequence[Candidate], hints: Hints) -> None:
    """Refuses --samples if it would cut across the cycles that the recording marks itself."""
    for other in others:
        if other.cut.is_evident and other.cut.column and len(other.cycles) > 2 and hints.samples:
            is_across = other.cut.choice in field_names.CYCLE and other.length % hints.samples
            if by_count.shape < 0.5 and (is_across or other.shape > by_count.shape + 0.4):
                raise Undecided(
                    f"--samples {hints.samples} does not fit its cycles, {other.cut.in_words}, "
                    f"which have about {other.length:.0f} samples. Run it without --samples"
                )


def bad_cycle_warnings(candidate: Candidate) -> Iterator[str]:
    """Warns of each field which says that some of the cycles are bad."""
    ends = [int(rows[-1]) for rows in candidate.cycles]
    for column in candidate.sheet.columns:
        if column in candidate.sensors or column is candidate.cut.column or not column.present.any():
            continue
        said = latest_rows(column.present)[ends]
        counts = Counter(filter(None, (to_label(column.cells[row]) for row in said)))
        odd = [label for label in counts if plain(label).replace(".", "") in _REJECTED]
        if (
            not odd
            and column.name in field_names.VERDICT
            and 1 < len(counts) <= min(_MOST_VERDICTS, len(ends) / 2)
        ):
            odd = [label for label, _ in counts.most_common()[1:]]
        if odd:
            some = counted(sum(counts[label] for label in odd), "cycle")
            good = [word for label in counts if label not in odd for word in ("--good", label)]
            yield (
                f"{column.name} is {' or '.join(odd)} in {some} of the first {len(ends)}. If those were bad, "
                f"give `learn` the flags {shlex.join(['--label', column.name, *(good or ['--good', ''])])}"
            )
