"""Lays out files that hold each curve as a list in one cell, as database exports do."""

import re
from collections.abc import Sequence

import numpy as np

from epagent.ingest import capacity
from epagent.ingest.formats.csv.cells import has_text, split_cells
from epagent.ingest.formats.csv.curve_lines import curve_in
from epagent.ingest.formats.framing import decode_file
from epagent.ingest.message import Message
from epagent.survey import field_names
from epagent.survey.shape import smoothness
from epagent.survey.sheet import Column, Keys, Sheet

_SHORTEST = 12
_DATA_MARK = re.compile(r"(?im)^@data[ \t]*$")


def packed_curves(messages: Sequence[Message]) -> Sheet | None:
    first = decode_file(messages[0].data) if messages else ""
    mark = _DATA_MARK.search(first)
    skipped = first.count("\n", 0, mark.end()) + 1 if mark else 0
    head = [line for line in first.split("\n", skipped + 9)[skipped : skipped + 9] if has_text(line)]
    for delimiter in (":" if mark else ",;\t") if len(head) > 1 else "":
        cells, above = split_cells(head[1], delimiter), split_cells(head[0], delimiter)
        is_row = 1 < len(cells) == len(above) <= capacity.SENSORS
        if is_row and (places := [at for at in range(len(cells)) if _is_curve(cells, at)]):
            has_header = not _is_curve(above, places[0])
            names = {
                at: above[at].strip() if has_header else f"value{n if len(places) > 1 else ''}"
                for n, at in enumerate(places, 1)
            }
            names = {at: name for at, name in names.items() if name and name not in field_names.TIME}
            lines = (line for m in messages for line in decode_file(m.data).split("\n")[skipped:])
            rows = [split_cells(line, delimiter) for line in lines if has_text(line)]
            source: Keys = {"format": "csv", "delimiter": delimiter}
            if mark:
                source["skip_lines"] = skipped
            source["curves"] = {name: [at + 1, at + 1] for at, name in names.items()}
            rows = [row for row in rows if len(row) == len(cells) and not (has_header and row == above)]
            return _sheet(source, names, rows) if names and rows else None
    return None


def _is_curve(cells: list[str], at: int) -> bool:
    samples = curve_in(cells, at + 1, at + 1)
    if len(samples) < _SHORTEST or (numbers := Column("", samples).numbers) is None:
        return False
    # A list that nothing encloses may be a row's own cells, below another delimiter.
    return not np.isnan(numbers).any() and (len(cells) > 2 or smoothness(numbers) > 0.5)


def _sheet(source: Keys, names: dict[int, str], rows: list[list[str]]) -> Sheet:
    curves = {name: [curve_in(row, at + 1, at + 1) for row in rows] for at, name in names.items()}
    sizes = [max(map(len, line)) for line in zip(*curves.values(), strict=True)]
    columns = [
        Column(
            name, [c for curve, size in zip(lines, sizes, strict=True) for c in (curve + [""] * size)[:size]]
        )
        for name, lines in curves.items()
    ]
    parts = np.repeat(np.arange(len(rows)), sizes)
    return Sheet(source, columns, parts, "line", only_by_part=True, has_empty_cells=True)
