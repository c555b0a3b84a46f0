"""Lays out CSV files that have a row for each sample."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from epagent.ingest import capacity
from epagent.ingest.formats.csv.blocks import TIME_FIELD
from epagent.ingest.formats.csv.outline import Outline, outline
from epagent.ingest.formats.framing import decode_file
from epagent.ingest.message import Message
from epagent.ingest.paths import spellings
from epagent.survey import field_names
from epagent.survey.proposal import Hints, Undecided
from epagent.survey.sheet import Column, Sheet, column_name

Outlines = Sequence[tuple[Message, Outline]]


def outlines_of(messages: Sequence[Message]) -> Outlines:
    """The outline of each file that holds numbers. Messages of one line each are taken together."""
    texts = [decode_file(message.data) for message in messages]
    if messages and messages[0].stream is None and not any("\n" in text.strip() for text in texts):
        texts = ["\n".join(text.strip() for text in texts)]
    found = ((message, outline(text)) for message, text in zip(messages, texts, strict=False))
    return [(message, table) for message, table in found if table]


def sheet_of_tables(outlines: Outlines, hints: Hints) -> Sheet | None:
    """Joins the files that have the commonest set of columns into one sheet."""
    if not outlines:
        return None
    _check_units(outlines)
    usual = Counter(frozenset(table.fields) for _, table in outlines).most_common(1)[0][0]
    tables = [table for _, table in outlines if frozenset(table.fields) >= usual]
    first = next(table for table in tables if frozenset(table.fields) == usual)
    if len(first.fields) > capacity.CSV_COLUMNS:
        return None
    cells: dict[str | int, list[Any]] = {field: [] for field in first.fields}
    for table in tables:
        for field, column in zip(table.fields, zip(*table.rows, strict=False), strict=False):
            cells.get(field, []).extend(column)
    decimal = next(filter(None, (table.decimal for table in tables)), None)
    columns = [
        Column(column_name(field), cells[field], decimal, field, unit)
        for field, unit in zip(first.fields, first.units, strict=True)
    ]
    parts = np.repeat(np.arange(len(tables)), [len(table.rows) for table in tables])
    part = "" if len(tables) == 1 else "message" if outlines[0][0].stream is None else "file"
    sheet = Sheet({"format": "csv", **first.keys}, columns, parts, part, has_empty_cells=True)
    _leave_out_side_notes(sheet)
    if TIME_FIELD in cells and any(c.numbers is not None and not c.present.all() for c in columns):
        sheet.time = TIME_FIELD  # channels of different rates
    sheet.block = _block_length(tables)
    for key in first.preamble:
        is_wanted = (
            key in field_names.CYCLE or key in field_names.RECIPE or key in (hints.cycle, hints.recipe)
        )
        if is_wanted and key not in cells and (part or key in field_names.RECIPE or key == hints.recipe):
            notes = [table.preamble.get(key, "") for table in tables]
            sheet.columns.append(Column(key, [notes[at] for at in parts], decimal, is_property=True))
    return sheet


def _check_units(outlines: Outlines) -> None:
    firsts: dict[str, tuple[str, str]] = {}
    for message, table in outlines:
        names = [spellings(column_name(field))[2] for field in table.fields]
        counts = Counter(names)
        for name, field, unit in zip(names, table.fields, table.units, strict=True):
            if unit and counts[name] == 1 and column_name(field) not in field_names.TIME:
                first, origin = firsts.setdefault(name, (unit, message.origin))
                if unit != first:
                    raise Undecided(
                        f"{column_name(field)} is in {unit} in {message.origin}, but in {first} in {origin}. "
                        "Give files in one unit"
                    )


def _block_length(tables: Sequence[Outline]) -> int | None:
    """The number of rows between blank lines or titles, if that is always the same."""
    sizes: list[int] = []
    for table in tables:
        starts = np.flatnonzero(np.diff(table.lines, prepend=-1) > 1)
        sizes += np.diff(starts, append=len(table.lines)).tolist()
    is_even = len(sizes) > max(3, len(tables)) and len(set(sizes[:-1])) == 1 and sizes[-1] <= sizes[0]
    return sizes[0] if is_even and 3 < sizes[0] <= capacity.SAMPLES else None


def _leave_out_side_notes(sheet: Sheet) -> None:
    """Drops columns of settings that stand beside the first samples, with labels to their left."""
    for label, column in zip(list(sheet.columns), sheet.columns[1:], strict=False):
        is_label = label.numbers is None and label.present.any() and not label.is_clock
        is_beside = is_label and isinstance(column.place, int) and not label.present.all()
        if is_beside and not (column.present & ~label.present).any():
            sheet.columns.remove(column)
            sheet.left_out[column.name] = "settings beside the samples"
