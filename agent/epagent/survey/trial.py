"""Turns a cut into configuration keys, and reads the sample with them as the agent would."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from epagent.ingest import capacity
from epagent.ingest.cycles.rows import Rows
from epagent.ingest.encoded_values import is_no_value
from epagent.ingest.format_settings import Format
from epagent.ingest.formats.csv.blocks import TIME_FIELD
from epagent.ingest.message import Message
from epagent.ingest.reader import CycleReader, side_by_side
from epagent.ingest.settings import Layout
from epagent.survey import field_names, roles
from epagent.survey.cuts import ProposedCut
from epagent.survey.proposal import Hints, Proposal
from epagent.survey.shape import likeness
from epagent.survey.sheet import Column, Keys, Positions, Sheet
from epagent.wording import counted

_ENOUGH = 0.7  # the share of the proposed cycles that the reader must find too
_SCORED_SENSORS = 32
_TYPICAL_NO_VALUES = (
    *(-999, -999.9, -9999, 9999, -9999.9, 9999.9, -99999, 99999),
    *(-32768, -32767, 32767, 65535, -(2**31), 2**31 - 1, 2**32 - 1),
    *(-3.4e38, 3.4e38, 9.9e37, 9.91e37),
)


class DoesNotFit(Exception):
    """Is raised when a proposal does not fit the sample, so that the next one is tried."""


@dataclass
class Candidate:
    """A cut together with its sensors, and how well its cycles repeat a shape."""

    sheet: Sheet
    cut: ProposedCut
    sensors: list[Column]
    cycles: list[Positions]  # the rows of each
    left_out: dict[str, str]

    def __post_init__(self) -> None:
        pace = max(self.sensors, key=lambda sensor: sensor.present.sum())
        present = np.array([sensor.present for sensor in self.sensors[:_SCORED_SENSORS]])
        is_together = present.sum() > 1.05 * present.any(axis=0).sum()
        self.lengths = [len(rows) if is_together else int(pace.present[rows].sum()) for rows in self.cycles]
        self.length = float(np.median(self.lengths))
        self.spans = {(int(rows[0]), int(rows[-1])) for rows in self.cycles}
        scored = self.sensors[:_SCORED_SENSORS]
        self.shape = likeness([np.column_stack([s.held[rows] for s in scored]) for rows in self.cycles[:60]])

    def is_like(self, other: "Candidate") -> bool:
        """Whether the two give the same cycles, but for a few broken ones."""
        # A tag that marks a cycle's edge may fall into the scan on either side of it.
        slack = (-1, 0, 1) if self.sheet.is_tagged else (0,)
        shared = sum(
            any((first + a, last + b) in other.spans for a in slack for b in slack)
            for first, last in self.spans
        )
        return shared >= _ENOUGH * min(len(self.spans), len(other.spans))


def try_out(candidate: Candidate, messages: Sequence[Message], hints: Hints) -> Proposal:
    """Reads the sample with the candidate's keys. Raises DoesNotFit unless that gives its cycles."""
    sheet, sensors = candidate.sheet, candidate.sensors
    monitor = _monitor_keys(candidate, hints)
    cycles, invalid, complaints = _read(sheet.source, monitor, messages)
    if not cycles:
        raise DoesNotFit(
            f"no whole cycle was found{''.join(f': {why}' for why in (complaints + invalid)[:1])}"
        )
    if (agreed := _agreement(candidate, cycles)) < _ENOUGH * max(len(candidate.cycles) - 2, len(cycles), 1):
        why = "".join(f": {why}" for why in (invalid + complaints)[:1])
        raise DoesNotFit(
            f"only {agreed} of {len(candidate.cycles)} cycles {candidate.cut.in_words} can be read{why}"
        )
    lengths = sorted({len(cycle) for cycle in cycles})
    size = counted(lengths[0], "sample") if len(lengths) == 1 else f"{lengths[0]} to {lengths[-1]} samples"
    names = ", ".join(monitor["sensors"][:12]) + (", ..." if len(sensors) > 12 else "")
    used = (
        candidate.cut.column and candidate.cut.column.place,
        monitor.get("recipe"),
        *monitor["cycle"].values(),
    )
    in_use = {column.name for column in sheet.columns if column.place in used}
    choice = ("--cycle", candidate.cut.choice) if candidate.cut.choice else ("--samples", str(hints.samples))
    proposal = Proposal(
        sheet.source,
        monitor,
        cycles,
        invalid,
        {name: why for name, why in candidate.left_out.items() if name not in in_use},
        {s.name: unit for s in sensors if (unit := s.unit or field_names.unit_in(s.name))},
        f"{counted(len(cycles), 'cycle')} of {size}, {candidate.cut.in_words}, with {names}",
        choice,
    )
    _propose_no_values(proposal, sensors, messages)
    return proposal


def _propose_no_values(proposal: Proposal, sensors: Sequence[Column], messages: Sequence[Message]) -> None:
    """Sets `no_value` for the sensors that seem to need it, unless too few cycles would stay valid."""
    found = {sensor: listed for sensor in sensors if (listed := _no_values_in(sensor))}
    if not found:
        return
    fields = {s.name: {"field": s.place, **s.channel, "no_value": listed} for s, listed in found.items()}
    monitor = proposal.monitor | {"fields": proposal.monitor.get("fields", {}) | fields}
    cycles, invalid, _ = _read(proposal.source, monitor, messages)
    if len(cycles) >= _ENOUGH * len(proposal.cycles):
        proposal.monitor, proposal.cycles, proposal.invalid = monitor, cycles, invalid
        advice = "It is set as `no_value`. Remove that key if it is a real measurement."
    else:
        advice = "If it means that nothing was measured, set `no_value`. Many cycles are then invalid."
    for sensor, listed in found.items():
        numbers = " or ".join(f"{number:.10g}" for number in listed)
        readings = counted(int(is_no_value(sensor.values, listed).sum()), "reading")
        proposal.warnings.append(
            f"{sensor.name} is {numbers} in {readings}, far from its other values. {advice}"
        )


def _no_values_in(sensor: Column) -> list[float]:
    """The typical numbers for "no value" that the sensor has, far outside the range of its other values."""
    others = sensor.levels[~is_no_value(sensor.levels, _TYPICAL_NO_VALUES)]
    if len(others) < 2 or len(others) == len(sensor.levels):
        return []
    margin = 2 * np.ptp(others)
    far = sensor.levels[(sensor.levels < others[0] - margin) | (sensor.levels > others[-1] + margin)]
    return [number for number in _TYPICAL_NO_VALUES if is_no_value(far, [number]).any()]


def _monitor_keys(candidate: Candidate, hints: Hints) -> Keys:
    sheet, cut = candidate.sheet, candidate.cut
    keys: Keys = {"sensors": [sensor.name for sensor in candidate.sensors], "cycle": dict(cut.keys)}
    fields = {
        sensor.name: {"field": sensor.place, **sensor.channel} if sensor.channel else sensor.place
        for sensor in candidate.sensors
        if sensor.place != sensor.name or sensor.channel
    }
    if sheet.time is not None:
        keys["cycle"].setdefault("time", next(c.place for c in sheet.columns if c.name == sheet.time))
    if fields:
        keys["fields"] = fields
    if recipe := _recipe(candidate, hints):
        keys["recipe"] = recipe.place
    labels = [recipe, cut.column if cut.keys["by"] == "id" else None]
    held = [c.place for c in labels if c and (c.is_tag or c.present.mean() < 0.8)]
    if held := [sensor.name for sensor in _sent_on_change(candidate, has_held_label=bool(held))] + held:
        keys["hold"] = held
    return keys | sheet.monitor | _length_keys(candidate, hints)


def _sent_on_change(candidate: Candidate, *, has_held_label: bool) -> list[Column]:
    """The sensors that seem to be sent only when they change."""
    if candidate.sheet.has_empty_cells:
        return []
    rows = np.concatenate(candidate.cycles)
    present = np.array([sensor.present[rows] for sensor in candidate.sensors])
    shares = present.mean(axis=1)
    are_apart = len(present) > 1 and present.sum(axis=0).mean() < 1.05 and shares.max() < 0.7
    is_delta = shares.min() < 0.85 or (has_held_label and not candidate.sheet.is_tagged)
    is_delta |= any(roles.marks_no_change(column, candidate.sensors) for column in candidate.sheet.columns)
    if are_apart or not is_delta:
        return []
    return [sensor for sensor, share in zip(candidate.sensors, shares, strict=True) if share < 1]


def _recipe(candidate: Candidate, hints: Hints) -> Column | None:
    columns = [
        c for c in candidate.sheet.columns if c is not candidate.cut.column and c not in candidate.sensors
    ]
    if hints.recipe:
        return next((column for column in columns if column.name == hints.recipe), None)
    for column in columns:
        if (
            column.name in field_names.RECIPE
            and column.name not in field_names.TIME
            and column.name not in field_names.STATE
        ):
            if not column.present.any() or not roles.is_level_in_cycles(column, candidate.cycles):
                continue
            kinds = np.unique(column.codes[[rows[-1] for rows in candidate.cycles]])
            if len(kinds) <= max(1, len(candidate.cycles) / 3) and not np.isnan(kinds).any():
                return column
    return None


def _length_keys(candidate: Candidate, hints: Hints) -> Keys:
    """Chooses `samples` if every cycle of another length is clearly incomplete, or else `resample`."""
    cut, lengths = candidate.cut, candidate.lengths
    if candidate.sheet.time == TIME_FIELD:
        return {"resample": "time"}
    usual = Counter(lengths).most_common(1)[0][0]
    if cut.keys == {"by": "count"} or usual == 1:
        return {"samples": hints.samples or 1}
    edges = () if cut.keys["by"] == "message" else (0, len(lengths) - 1)
    odd = {at: length for at, length in enumerate(lengths) if length != usual}
    are_pieces = all(length < (usual if at in edges else 0.7 * usual) for at, length in odd.items())
    is_fixed = are_pieces and len(odd) <= len(lengths) / 4 if odd else cut.keys["by"] not in ("gate", "gap")
    if cut.keys["by"] == "gate" and set(odd) <= set(edges):
        is_fixed = False  # a gate shows by itself which cycles were cut off
    is_even = len({int(sensor.present.sum()) for sensor in candidate.sensors}) == 1
    if is_fixed and usual <= capacity.SAMPLES and (is_even or not candidate.sheet.only_by_part):
        return {"samples": usual}
    return {"resample": "index"}


def _read(
    source: Keys, monitor: Keys, messages: Sequence[Message]
) -> tuple[list[Rows], list[str], list[str]]:
    complaints: list[str] = []
    try:
        formats = {"sample": msgspec.convert(source, Format)}
        layouts = {"sample": msgspec.convert(monitor | {"sources": ["sample"]}, Layout)}
    except msgspec.ValidationError as error:
        raise DoesNotFit(str(error)) from None
    reader = CycleReader(formats, layouts, lambda where, reason, detail, count=1: complaints.append(detail))
    is_by_sensor = monitor.get("long", {}).get("name") == "$file"
    batches = side_by_side([[[message]] for message in messages]) if is_by_sensor else [list(messages)]
    found = [cycle for *_, cycle in reader.cycles(("sample", batch) for batch in batches)]
    cycles = [cycle.curves.values for cycle in found if cycle.curves]
    return cycles, [cycle.problem for cycle in found if not cycle.curves], complaints[:1]


def _agreement(candidate: Candidate, cycles: Sequence[Rows]) -> int:
    """How many of the reader's cycles hold the numbers that the sheet has for one."""
    at, pace = max(enumerate(candidate.sensors), key=lambda pair: pair[1].present.sum())
    assert pace.numbers is not None
    proposed = [pace.numbers[rows] for rows in candidate.cycles]
    signatures = {_signature(values[~np.isnan(values)]) for values in proposed}
    # Where the reader fills in or holds values, only their range can be compared.
    is_whole = not candidate.sheet.is_tagged and not np.isnan(pace.numbers).any()
    if is_whole:
        return sum(_signature(cycle[:, at]) in signatures for cycle in cycles)
    low, high = pace.levels[[0, -1]]
    slack, shortest, longest = 1e-6 * (high - low), min(candidate.lengths), max(map(len, candidate.cycles))
    return sum(
        shortest / 2 <= len(cycle) <= 2 * longest
        and bool(low - slack <= cycle[:, at].min() and cycle[:, at].max() <= high + slack)
        for cycle in cycles[: 2 * len(candidate.cycles)]
    )


def _signature(values: Rows) -> tuple[int, str]:
    return len(values), f"{np.abs(np.sort(values)).sum():.9g}"
