"""Takes the tables out of Excel, TDMS and Parquet files. Each library is imported only when it is needed."""

import io
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, zip_longest
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epagent.ingest.formats.csv.blocks import TIME_FIELD
from epagent.ingest.packed.members import UnpackBudget, UnpackedFile
from epagent.ingest.typed_rows import Head, head_line, row_line

_DEFAULT_STEP = 1.0  # LabVIEW writes this for an array that has no times
_EARLIEST = np.datetime64("1971")  # a start that was never set is in 1904 or 1970

_BATCH_ROWS = 1024
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


class Timeline(NamedTuple):
    """The time of each row, and for each channel the rows of its values, or None if it has no times."""

    seconds: NDArray[np.float64]
    rows: list[NDArray[np.intp] | None]


def timeline_of(properties: Sequence[Mapping[str, Any]], lengths: Sequence[int]) -> Timeline | None:
    """Aligns TDMS channels at the moments of the fastest one. Returns None if no channel has times."""
    steps = {at: step for at, each in enumerate(properties) if (step := _number(each, "wf_increment")) > 0}
    measured = {lengths[at] for at, step in steps.items() if step != _DEFAULT_STEP}
    steps = {at: step for at, step in steps.items() if step != _DEFAULT_STEP or lengths[at] not in measured}
    if not measured:
        return None
    starts = _starts({at: properties[at] for at in steps})
    fastest = min(steps, key=steps.__getitem__)
    tick, origin = steps[fastest], starts[fastest]
    ticks = {
        at: round((starts[at] - origin) / tick) + np.floor(np.arange(lengths[at]) * (step / tick) + 0.5)
        for at, step in steps.items()
    }
    moments = np.unique(np.concatenate(list(ticks.values())))
    rows = {at: np.searchsorted(moments, own) for at, own in ticks.items()}
    # An array as long as a waveform, such as a cycle number, has a value for each of its samples.
    by_length = {lengths[at]: rows[at] for at in reversed(rows)}
    return Timeline(
        np.round(origin + moments * tick, 12),
        [rows.get(at, by_length.get(length)) for at, length in enumerate(lengths)],
    )


def _starts(properties: Mapping[int, Mapping[str, Any]]) -> dict[int, float]:
    """When each channel starts, in seconds. Times of day count only if every channel has one."""
    starts = {at: _number(each, "wf_start_offset") for at, each in properties.items()}
    clocks = {
        at: clock
        for at, each in properties.items()
        if isinstance(clock := each.get("wf_start_time"), np.datetime64) and clock > _EARLIEST
    }
    if len(clocks) == len(starts):
        first = min(clocks.values())
        return {
            at: start + float((clocks[at] - first) / np.timedelta64(1, "s")) for at, start in starts.items()
        }
    return starts


def _number(properties: Mapping[str, Any], name: str) -> float:
    value = properties.get(name)
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else 0.0


def from_workbook(file: IO[bytes], budget: UnpackBudget) -> list[UnpackedFile]:
    import openpyxl

    warnings.filterwarnings("ignore", module="openpyxl")  # about styles and the like
    workbook = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    try:
        return [UnpackedFile(s.title, _table(Head(), _sheet_rows(s), budget)) for s in workbook.worksheets]
    finally:
        workbook.close()


def _sheet_rows(sheet: Any) -> Iterator[Sequence[object]]:
    sheet.reset_dimensions()  # some writers state a wrong size, which would cut the table short
    width = 0
    for row in sheet.iter_rows(values_only=True):
        cells = list(row)
        while cells and cells[-1] is None:
            cells.pop()
        width = max(width, len(cells))
        yield cells + [None] * (width - len(cells)) if cells else cells


def from_tdms(file: IO[bytes], budget: UnpackBudget) -> list[UnpackedFile]:
    """Returns a table for each group of channels."""
    from nptdms import TdmsFile

    budget.expect(file.seek(0, io.SEEK_END))
    file.seek(0)
    with TdmsFile.open(file) as tdms:
        if tdms.file_status.incomplete_final_segment:
            raise ValueError("its last segment is incomplete")
        groups = {g.name: [channel for channel in g.channels() if len(channel)] for g in tdms.groups()}
        budget.expect(2 * sum(len(channel) for channels in groups.values() for channel in channels))
        return [UnpackedFile(name, _group(channels, budget)) for name, channels in groups.items() if channels]


def _group(channels: Sequence[Any], budget: UnpackBudget) -> bytes:
    names, lengths = [channel.name for channel in channels], [len(channel) for channel in channels]
    units = [str(channel.properties.get("unit_string") or "") for channel in channels]
    columns = [_channel_cells(channel[:]) for channel in channels]
    timeline = timeline_of([channel.properties for channel in channels], lengths)
    if timeline is None:
        return _table(Head(names, units, lengths), zip_longest(*columns), budget)
    size = len(timeline.seconds)
    lengths = [length if rows is None else size for length, rows in zip(lengths, timeline.rows, strict=True)]
    head = Head([*names, TIME_FIELD], [*units, "s" * any(units)], lengths, aligned=True)
    return _table(head, zip_longest(*_spread(columns, timeline)), budget)


def _channel_cells(data: Any) -> Iterator[object]:
    for start in range(0, len(data), _BATCH_ROWS):
        batch = np.asarray(data[start : start + _BATCH_ROWS])
        if batch.dtype == np.float32:  # by its shortest digits, so that 4.1 stays 4.1
            batch = batch.astype(str).astype(float)
        yield from (batch.astype(str) if batch.dtype.kind == "M" else batch).tolist()


def _spread(columns: Sequence[Iterator[object]], timeline: Timeline) -> Iterator[Iterable[object]]:
    """Each column with its values in their rows, and then the times."""
    for cells, rows in zip(columns, timeline.rows, strict=True):
        yield cells if rows is None else _in_rows(cells, np.diff(rows, prepend=-1) - 1)
    yield map(float, timeline.seconds)


def _in_rows(cells: Iterable[object], gaps: Iterable[int]) -> Iterator[object]:
    for cell, gap in zip(cells, gaps, strict=True):
        yield from [None] * gap
        yield cell


def from_parquet(file: IO[bytes], budget: UnpackBudget) -> bytes:
    from pyarrow import parquet

    table = parquet.ParquetFile(file)
    about = table.metadata
    budget.expect(sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups)))
    groups = (about.row_group(at) for at in range(about.num_row_groups))
    budget.expect(2 * sum(g.column(at).num_values for g in groups for at in range(g.num_columns)))
    batches = table.iter_batches(_BATCH_ROWS, use_threads=False)
    rows = chain.from_iterable(zip(*map(_column_cells, batch.columns), strict=True) for batch in batches)
    return _table(Head(table.schema_arrow.names), rows, budget)


def _column_cells(column: Any) -> list[object]:
    """Python's times and durations lack nanoseconds, so Arrow converts them."""
    import pyarrow
    from pyarrow import types

    kind = column.type
    if types.is_duration(kind):
        ticks = column.cast(pyarrow.int64()).to_pylist()
        return [None if count is None else count / _TICKS_PER_SECOND[kind.unit] for count in ticks]
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return [_column_cells(cell.values) if cell.is_valid else None for cell in column]
    if types.is_temporal(kind):
        column = column.cast(pyarrow.string())
    elif types.is_float32(kind):  # by its shortest digits, so that 4.1 stays 4.1
        column = column.cast(pyarrow.string()).cast(pyarrow.float64())
    try:
        return list(column.to_pylist())
    except (ValueError, OverflowError):  # such as nanoseconds in a struct, which must cost no other column
        return [f"a {kind}"] * len(column)


def _table(head: Head, rows: Iterable[Iterable[object]], budget: UnpackBudget) -> bytes:
    table = io.BytesIO()
    for line in chain([head_line(head)], map(row_line, rows)):
        budget.spend(table.write(line))
    return table.getvalue()
