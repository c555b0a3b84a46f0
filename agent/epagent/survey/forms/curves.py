"""Lays out CSV files that have a whole cycle on each line.

A curve may take a column for each sample, or be a list in one cell. Each sensor may have a file of its own.
"""

import itertools
import re
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Literal, NamedTuple

import numpy as np

from epagent.ingest import capacity
from epagent.ingest.cycles.rows import Rows
from epagent.ingest.formats.csv.cells import has_text, split_cells
from epagent.ingest.formats.csv.curve_lines import curve_in
from epagent.ingest.formats.csv.outline import LONG_LINE, Outline
from epagent.ingest.formats.framing import decode_file
from epagent.ingest.message import Message
from epagent.survey import field_names, roles
from epagent.survey.forms.tables import Outlines
from epagent.survey.proposal import Hints
from epagent.survey.shape import likeness, smoothness
from epagent.survey.sheet import Column, Keys, Sheet, column_name

_SHORTEST = 6
_LABELS = 8  # columns at either end of a line that may be something else than samples
_PROBE_ROWS = 60
_NUMBER_IN_NAME = re.compile(r"[\W_]*\d+(?:\.\d+)?[\])]?")

_SHORTEST_LIST = 12
_DATA_MARK = re.compile(r"(?im)^@data[ \t]*$")


class _WideFile(NamedTuple):
    """A file whose lines may be curves."""

    stem: str
    table: Outline
    spans: dict[str, range]  # each curve's columns
    has_axis: bool  # its first line numbers the samples

    def curve(self, name: str, most: int | None = None) -> Rows:
        span, rows = self.spans[name], self.table.rows[self.has_axis :][:most]
        cells = [cell for row in rows for cell in row[span.start : span.stop]]
        numbers = Column(name, cells, self.table.decimal).numbers
        return np.full((len(rows), len(span)), np.nan) if numbers is None else numbers.reshape(len(rows), -1)

    def probe(self) -> Rows:
        """The first lines of its first curve, as far as they all reach."""
        curve = self.curve(next(iter(self.spans)), _PROBE_ROWS)
        return curve[:, ~np.isnan(curve).any(axis=0)]


def curves_in_columns(outlines: Outlines, table: Sheet | None, hints: Hints) -> tuple[Sheet | None, bool]:
    """Returns the sheet for a column for each sample, and whether that is likelier than `table`."""
    if hints.cycle not in (None, "line") or (
        outlines and not _spans(outlines[0][1], hints) and len(outlines) > 40
    ):
        return None, False
    files = [
        _WideFile(PurePosixPath(message.origin).stem, found, spans, _starts_with_axis(found, spans))
        for message, found in outlines
        if len(found.rows) > 1 and (spans := _spans(found, hints))
    ]
    files = [file for file in files if not _holds_labels(file)] or files
    if not files or 2 * len(files) < len(outlines) or files[0].probe().shape[1] < 3:
        return None, False
    # Among a rig's sensors some only drift, so one file of plain curves decides for all.
    deciding = files if _are_sensors(files, hints) else files[:1]
    fits = [fit for file in deciding if (fit := _fit(file, hints))]
    if not fits:
        return None, False
    is_likelier = "plain" in fits and not (table and _has_signs_of_rows(table, files[0]))
    return _sheet(files, hints), is_likelier or hints.cycle == "line"


def _fit(file: _WideFile, hints: Hints) -> Literal["plain", "possible"] | None:
    """How much the file's lines look like curves."""
    probe = file.probe()
    if (width := probe.shape[1]) < 3:
        return None
    if not file.table.names and width >= LONG_LINE and smoothness(probe.T) > 0.7:
        return "plain"
    alike, smooth = likeness(list(probe[:, :, None])), smoothness(probe.mean(axis=0))
    is_asked = hints.samples == width or hints.cycle == "line"
    is_too_wide = width > capacity.SENSORS
    if not (alike >= 0.6 and smooth >= 0.3) and not (is_asked and alike >= 0.3) and not is_too_wide:
        return None
    runs_down = smoothness(probe - probe.mean(axis=1, keepdims=True)) > 0.6 or (
        smoothness(probe) > 0.6 and alike < 0.9
    )
    if runs_down:
        return "possible" if is_asked or is_too_wide else None
    return "plain"


def _holds_labels(file: _WideFile) -> bool:
    """Whether the file holds only a few whole numbers for each cycle, such as its class."""
    if len(file.table.fields) > 2 * _LABELS or file.stem in field_names.QUANTITY:
        return False
    probe = file.probe()
    return bool((probe == probe.round()).all() and len(np.unique(probe, axis=0)) <= len(probe) / 2)


def _has_signs_of_rows(table: Sheet, file: _WideFile) -> bool:
    """Whether other columns are sensors too, or one of them numbers cycles of several rows."""
    inside = {at for span in file.spans.values() for at in span}
    beside = [column for at, column in enumerate(table.columns) if at not in inside]
    if len(inside) <= 2 * _LABELS and len(beside) - len(roles.roles_of(beside)) > 2:
        return True
    for at, column in enumerate(table.columns):
        if at not in inside and len(column.levels) > 3 and column.is_whole and not column.is_property:
            steps = np.diff(column.values)
            is_id = np.count_nonzero(steps) < min(len(column.levels), len(steps) / 3)
            if is_id and (column.name in field_names.CYCLE or len(file.table.fields) < 20):
                return True
    return False


def _spans(table: Outline, hints: Hints) -> dict[str, range]:
    """The columns of each curve."""
    if len(table.fields) < _SHORTEST:
        return {}
    if table.names:
        spans, at = {}, 0
        for stem, names in itertools.groupby(table.names, lambda name: _NUMBER_IN_NAME.sub("\0", name)):
            size = len(list(names))
            if size >= _SHORTEST and ("\0" in stem or not stem):
                spans[stem.replace("\0", "").strip() or "value"] = range(at, at + size)
            at += size
        return {name: span for name, span in spans.items() if name not in field_names.TIME or len(spans) == 1}
    span = _without_labels(table, hints.samples)
    if (
        hints.samples
        and hints.samples >= _SHORTEST
        and len(span) > hints.samples
        and not len(span) % hints.samples
    ):
        starts = span[:: hints.samples]
        return {f"value{n}": range(start, start + hints.samples) for n, start in enumerate(starts, 1)}
    return {"value": span} if len(span) >= _SHORTEST else {}


def _without_labels(table: Outline, samples: int | None) -> range:
    rows = table.rows[1:][:_PROBE_ROWS] if len(table.rows) > 3 else table.rows

    def column(at: int) -> Column:
        cells = ["" if row[at].lower() == "nan" else row[at] for row in rows]  # padding after a short curve
        return Column("", cells, table.decimal)

    span = range(len(table.fields))
    has_fractions = not all(column(at).is_whole for at in span[len(span) // 2 :][:3])
    for is_front in (True, False):
        for _ in range(_LABELS):
            if len(span) < _SHORTEST or len(span) == samples:
                break
            inward = span if is_front else span[::-1]
            if not _is_label([column(at) for at in inward[:_SHORTEST]], has_fractions=has_fractions):
                break
            span = span[1:] if is_front else span[:-1]
    return span


def _is_label(inward: list[Column], *, has_fractions: bool) -> bool:
    """Whether the first of these columns is a label, and not a sample of the curve that follows."""
    edge = inward[0]
    if edge.numbers is None:
        return bool(edge.present.any())
    if not edge.present.all():
        return False
    if roles.roles_of([edge]).get("") in (roles.TIME, roles.COUNTER, roles.AXIS) or any(
        c.numbers is None and c.present.any() for c in inward[:3]
    ):
        return True
    if not edge.is_whole or any(column.numbers is None for column in inward):
        return False
    steps = np.abs(np.diff([np.median(column.values) for column in inward]))
    if has_fractions:
        return edge.levels.tolist() != [0] or bool(steps[0] > 2 * steps[1:].max())
    is_class = edge.levels.tolist() in ([1], [-1, 1]) and inward[1].values.min() > 1 and steps[0] > steps[1]
    return bool(is_class or (len(edge.levels) < len(inward[-1].levels) and steps[0] > 2 * steps[1:].max()))


def _starts_with_axis(table: Outline, spans: dict[str, range]) -> bool:
    span = next(iter(spans.values()))
    first, second = (Column("", row[span.start : span.stop], table.decimal) for row in table.rows[:2])
    is_axis = [roles.roles_of([line]).get("") in (roles.COUNTER, roles.AXIS) for line in (first, second)]
    return not table.names and is_axis == [True, False]


def _sheet(files: list[_WideFile], hints: Hints) -> Sheet:
    first = files[0]
    width = len(first.table.fields)
    # Counted from the end, the last column fits lines of any length.
    ranges = {
        n: [s.start + 1, s.stop if len(first.spans) > 1 else s.stop - width - 1]
        for n, s in first.spans.items()
    }
    source: Keys = {"format": "csv", "curves": ranges}
    if first.has_axis:
        source["skip_lines"] = first.table.lines[0]
    monitor: Keys = {}
    if is_by_sensor := _are_sensors(files, hints):
        curves = {file.stem: [file.curve(next(iter(file.spans)))] for file in files}
        monitor = {
            "long": {"name": "$file", "value": next(iter(ranges))},
            "cycle": {"by": "id", "field": "$line"},
        }
    else:
        curves = {name: [file.curve(name) for file in files if name in file.spans] for name in first.spans}
    lines = min(sum(map(len, blocks)) for blocks in curves.values())
    longest = max(block.shape[1] for blocks in curves.values() for block in blocks)
    columns = []
    for name, blocks in curves.items():
        padded = [np.pad(b, ((0, 0), (0, longest - b.shape[1])), constant_values=np.nan) for b in blocks]
        columns.append(Column.of_numbers(name, np.vstack(padded)[:lines].ravel()))
    inside = {at for span in first.spans.values() for at in span}
    beside = [field for at, field in enumerate(first.table.fields) if at not in inside]
    left_out = dict.fromkeys(map(column_name, beside), "a label beside the curve")
    parts = np.repeat(np.arange(lines), longest)
    return Sheet(
        source,
        columns,
        parts,
        "line",
        monitor,
        left_out,
        is_tagged=is_by_sensor,
        only_by_part=True,
        has_empty_cells=True,
    )


def _are_one_recording(stems: list[str]) -> bool:
    """Whether the names differ only in an ending, such as TRAIN and TEST, or day1 and day2."""
    endings = ["".join(field_names.words_of(stem)[-1:]) for stem in stems]
    if not all(ending in field_names.PORTION for ending in endings):
        return False
    return len({stem.lower().rpartition(end)[0] for stem, end in zip(stems, endings, strict=True)}) == 1


def _are_sensors(files: list[_WideFile], hints: Hints) -> bool:
    """Whether each file is one sensor of the same cycles, and not the same sensor on another day."""
    if not 1 < len(files) <= capacity.SENSORS or any(len(file.spans) > 1 for file in files):
        return False
    if hints.sensors:
        return any(file.stem in hints.sensors for file in files)
    if _are_one_recording([file.stem for file in files]):
        return False
    counts = [len(file.table.rows) for file in files]
    are_alike = likeness([file.probe().mean(axis=0)[:, None] for file in files]) > 0.9
    are_numbered = len({re.sub(r"\d", "", file.stem) for file in files}) == 1
    if are_alike:
        return len(set(counts)) == 1 and (not are_numbered or files[0].stem in field_names.QUANTITY)
    return max(counts) - min(counts) <= 1 or not are_numbered


def curves_in_cells(messages: Sequence[Message]) -> Sheet | None:
    """Returns the sheet for curves that are each a list in one cell, as databases export them."""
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
            return _sheet_of_lists(source, names, rows) if names and rows else None
    return None


def _is_curve(cells: list[str], at: int) -> bool:
    samples = curve_in(cells, at + 1, at + 1)
    if len(samples) < _SHORTEST_LIST or (numbers := Column("", samples).numbers) is None:
        return False
    # A list that nothing encloses may be a row's own cells, below another delimiter.
    return not np.isnan(numbers).any() and (len(cells) > 2 or smoothness(numbers) > 0.5)


def _sheet_of_lists(source: Keys, names: dict[int, str], rows: list[list[str]]) -> Sheet:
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
