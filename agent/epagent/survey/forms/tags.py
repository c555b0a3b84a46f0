"""Lays out readings that each hold one value and its name, such as the tag lists of gateways."""

from dataclasses import replace
from typing import Any

import numpy as np

from epagent.ingest import capacity
from epagent.ingest.cycles.rows import Rows
from epagent.ingest.paths import MISSING
from epagent.ingest.values import to_label
from epagent.survey import field_names, roles
from epagent.survey.forms.encodings import quality_keys, without_bad
from epagent.survey.sheet import Column, Keys, Positions, Sheet

_MOST_COLUMNS = 40  # that a reading of one value may have
_MOST_CELLS = 4_000_000


def by_tag(sheet: Sheet) -> Sheet | None:
    """Returns a sheet with a column for each tag and a row for each scan, or None if there are no tags."""
    if len(sheet.columns) > _MOST_COLUMNS:
        return None
    found = roles.roles_of(sheet.columns)
    times = [c for c in sheet.columns if found.get(c.name) == roles.TIME and c.seconds is not None]
    time = max(times, key=lambda c: (not c.is_property, len(set(map(str, c.cells[:2000])))), default=None)
    varying = [c for c in sheet.columns if c.name not in found and not (c.is_whole and _is_label(c))]
    values = [c for c in sheet.columns if _is_called_value(c) and found.get(c.name) != roles.CONSTANT]
    value = values[0] if len(values) == 1 else varying[0] if len(varying) == 1 else None
    if value is None:
        return None
    others = [c for c in sheet.columns if c is not value and c not in times]
    names = sorted(others, key=lambda c: (c.numbers is not None, c.name not in field_names.TAG))
    name = next((c for c in names if _names_tags(c, time, is_likely=value in values)), None)
    if name is None or any(c is not value and c is not name and not c.is_whole for c in varying):
        return None
    monitor: Keys = {"long": {"name": name.place, "value": value.place}}
    flags = [c for c in others if c is not name and c.name in field_names.QUALITY and c.present.any()]
    for flag in flags[:1]:
        monitor |= quality_keys(flag)
        value = without_bad(value, flag)
    rest = [c for c in sheet.columns if c.name not in (name.name, value.name) and c not in flags[:1]]
    order = np.arange(len(sheet))
    if time and time.seconds is not None and sheet.part == "message":
        order = np.lexsort((time.seconds, sheet.parts))
    labels = [to_label(name.cells[row]) for row in order.tolist()]
    scans = _scans(labels, order, time, rest, sheet)
    firsts = order[np.flatnonzero(np.diff(scans, prepend=-1))]
    tags = list(dict.fromkeys(filter(None, labels)))[: min(capacity.CSV_COLUMNS, _MOST_CELLS // len(firsts))]
    cells: dict[str | None, list[Any]] = {tag: [MISSING] * len(firsts) for tag in tags}
    unit = next((c for c in rest if c.name.lower() in ("unit", "units", "uom", "einheit")), None)
    units: dict[str | None, str] = {}
    for label, row, scan in zip(labels, order.tolist(), scans.tolist(), strict=True):
        if label in cells:
            cells[label][scan] = value.cells[row]
            units.setdefault(label, to_label(unit.cells[row]) or "" if unit else "")
    columns = [Column(tag, cells[tag], value.decimal, unit=units[tag]) for tag in tags]
    for column in columns:
        column.is_tag = True
    for column in rest:
        if column.name not in cells:
            columns.append(column.with_cells([column.cells[row] for row in firsts]))
    is_timed = time is not None and len({str(time.cells[row]) for row in firsts}) > len(firsts) / 2
    return replace(
        sheet,
        columns=columns,
        parts=sheet.parts[firsts],
        monitor=monitor,
        time=time.name if time and is_timed else None,
        is_tagged=True,
        has_empty_cells=False,
    )


def _is_label(column: Column) -> bool:
    return roles.is_stepwise(column.values) or column.name in field_names.TAG


def _is_called_value(column: Column) -> bool:
    last = next((step for step in reversed(column.path) if isinstance(step, str)), column.name)
    return any(map(str.isalpha, last)) and last.isascii() and not field_names.words_of(last)


def _names_tags(column: Column, time: Column | None, *, is_likely: bool) -> bool:
    """Whether the column holds the names of tags. Tags take turns, while a cycle's steps follow in time."""
    is_called_so = column.name in field_names.TAG
    if (column.numbers is not None and not (is_called_so and column.is_whole)) or column.present.mean() < 0.9:
        return False
    if not is_called_so and any(
        column.name in kind
        for kind in (field_names.STATE, field_names.QUALITY, field_names.STEPS, field_names.GATE)
    ):
        return False
    if (
        column.numbers is None
        and not is_called_so
        and any(str(cell)[:1].isdigit() for cell in column.preview)
    ):
        return False  # numbers that could not be read
    codes = column.codes
    changes, kinds = np.flatnonzero(np.abs(np.diff(codes)) > 0), len(np.unique(codes[~np.isnan(codes)]))
    if kinds < 2 or len(changes) + 1 < 2 * kinds:
        return False
    overlap = (
        time is not None and time.seconds is not None and (np.diff(time.seconds)[changes] <= 0).mean() > 0.3
    )
    takes_turns = len(changes) > 0.6 * len(codes)
    if column.numbers is not None:
        return bool(takes_turns and (overlap or is_likely))
    return bool(takes_turns or (overlap and (is_called_so or is_likely)) or (is_called_so and is_likely))


def _scans(
    labels: list[str | None], order: Positions, time: Column | None, rest: list[Column], sheet: Sheet
) -> Positions:
    """Numbers the scans. One ends where a tag comes again, the time moves on, or a label changes."""
    breaks = np.zeros(len(order), bool)
    for codes in (sheet.parts if sheet.part == "file" else None, *(c.codes for c in rest if c is not time)):
        if codes is not None and (changes := np.abs(np.diff(codes[order])) > 0).mean() < 0.2:
            breaks[1:] |= changes
    if time and time.seconds is not None:
        breaks[1:] |= np.abs(np.diff(time.seconds[order])) > _scan_time(labels, time.seconds[order]) / 3
    scans, scan = [], 0
    seen: set[str | None] = set()
    for label, is_break in zip(labels, breaks.tolist(), strict=True):
        if is_break or label in seen:
            scan, seen = scan + 1, set()
        seen.add(label)
        scans.append(scan)
    return np.array(scans)


def _scan_time(labels: list[str | None], seconds: Rows) -> float:
    commonest = max(set(labels[:500]), key=labels[:500].count)
    steps = np.diff(seconds[[label == commonest for label in labels]])
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else np.inf
