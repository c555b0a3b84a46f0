"""Writes the tables in Excel, TDMS and Parquet files as CSV. Each library is loaded when it is needed."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta
from itertools import zip_longest
from typing import IO, Any

from epagent.ingest.packed.members import Allowance, Member

_BATCH_ROWS = 1024
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def from_workbook(file: IO[bytes], allowance: Allowance) -> list[Member]:
    import openpyxl

    warnings.filterwarnings("ignore", module="openpyxl")  # about styles and the like
    workbook = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    try:
        return [Member(s.title, _as_csv(_sheet_rows(s), allowance)) for s in workbook.worksheets]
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


def from_tdms(file: IO[bytes], allowance: Allowance) -> list[Member]:
    """A table for each group."""
    from nptdms import TdmsFile

    allowance.expect(file.seek(0, io.SEEK_END))
    file.seek(0)
    with TdmsFile.open(file) as tdms:
        if tdms.file_status.incomplete_final_segment:
            raise ValueError("its last segment is cut short")
        groups = {g.name: [channel for channel in g.channels() if len(channel)] for g in tdms.groups()}
        allowance.expect(2 * sum(len(channel) for channels in groups.values() for channel in channels))
        return [Member(name, _as_csv(_tdms_rows(c), allowance)) for name, c in groups.items() if c]


def _tdms_rows(channels: Sequence[Any]) -> Iterator[Sequence[object]]:
    yield [channel.name for channel in channels]
    units = [channel.properties.get("unit_string") for channel in channels]
    if any(units):
        yield [f"({unit})" if unit else "" for unit in units]
    yield from zip_longest(*(channel[:] for channel in channels))


def from_parquet(file: IO[bytes], allowance: Allowance) -> bytes:
    from pyarrow import parquet

    table = parquet.ParquetFile(file)
    about = table.metadata
    allowance.expect(sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups)))
    groups = (about.row_group(at) for at in range(about.num_row_groups))
    allowance.expect(2 * sum(g.column(at).num_values for g in groups for at in range(g.num_columns)))
    return _as_csv(_parquet_rows(table), allowance)


def _parquet_rows(table: Any) -> Iterator[Sequence[object]]:
    import pyarrow

    def cells(column: Any) -> Any:
        if pyarrow.types.is_temporal(column.type) and not pyarrow.types.is_duration(column.type):
            column = column.cast(pyarrow.string())  # Python's times lack nanoseconds
        return column.to_pylist()

    yield table.schema_arrow.names
    for batch in table.iter_batches(_BATCH_ROWS, use_threads=False):
        yield from zip(*map(cells, batch.columns), strict=True)


def _as_csv(rows: Iterable[Sequence[object]], allowance: Allowance) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        allowance.spend(writer.writerow(map(_as_cell, row)))
    return text.getvalue().encode(errors="replace")


def _as_cell(value: object) -> str:
    if value is None:
        return ""
    text = str(value.total_seconds() if isinstance(value, timedelta) else value)
    # With decimal = "," the number 1.234 would be taken for over a thousand.
    return f"{text}0" if not isinstance(value, str) and _LIKE_THOUSANDS.fullmatch(text) else text
