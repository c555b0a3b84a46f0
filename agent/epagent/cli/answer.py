"""`epagent answer`, which reads an inspection's results from a file and gives them to a monitor."""

import argparse
import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from epagent.cli.client import report, send
from epagent.cli.common import add_config, add_json, config_of
from epagent.cli.failure import USAGE, Failure
from epagent.cli.labels import Labels, add_label_arguments
from epagent.cli.operate import add_table_arguments, fields_in
from epagent.cli.recordings import read_sample
from epagent.cli.unused_input import remark
from epagent.commands.inspection import MAX_RESULTS, InspectionResult
from epagent.commands.request import make_request
from epagent.ingest.cycles.ids import read_id
from epagent.ingest.format_settings import Format
from epagent.ingest.formats.csv.cells import DELIMITERS, is_comment, split_cells, split_names, trimmed
from epagent.ingest.formats.csv.headers import Headers
from epagent.ingest.formats.decoder import Decoder
from epagent.ingest.formats.framing import decode_file
from epagent.ingest.message import Message, excerpt
from epagent.ingest.table import Table
from epagent.ingest.typed_rows import as_csv, is_typed
from epagent.wording import counted

_MOST_BYTES = 2**27
_LINES_ABOVE_HEADER = 200
_END = "\x1a"  # follows the last line, and shows in a cell whose quote is never closed

Row = tuple[str | None, object]  # a part's id, and the cell with its label


def add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    add_config(parser)
    add_table_arguments(parser, command)
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="CSV, Excel, Parquet or JSON; - is standard input"
    )
    parser.add_argument("--cycle", required=True, metavar="COLUMN", help="has each part's id")
    add_label_arguments(parser, "COLUMN", required=True)
    parser.add_argument("--all-bad", action="store_true", help="the file may list only bad parts")
    add_json(parser, "the reply")


def run(options: argparse.Namespace) -> None:
    if not (options.good or options.all_bad):
        raise Failure("say with --good which label a good part has", USAGE)
    if options.cycle == options.label:
        raise Failure("--cycle and --label name the same column", USAGE)
    config, labels, results, without_id = config_of(options), Labels(options.good or ()), [], 0
    for part, cell in _rows_in(options.file, options.cycle, options.label):
        if part is None:
            without_id += 1
        elif result := labels.read(cell):
            results.append(InspectionResult(part, *result))
    labels.check(str(options.file), may_all_be_bad=options.all_bad)
    if len(results) > MAX_RESULTS:
        raise Failure(f"{options.file} has {len(results):,} results; give at most {MAX_RESULTS:,} at a time")
    remark(f"read the labels {labels}")
    for count, lack in ((without_id, "an id"), (labels.without_result, "a result")):
        if count:
            remark(f"left out {counted(count, 'row')} without {lack}")
    reply = send(config, make_request("answer", results=results, **fields_in(options)))
    report(reply, as_json=options.json)
    if len(reply["unknown"]) == len({result.cycle for result in results}):
        raise Failure("the monitor knows none of these ids; check --cycle and the monitor's name")


def _rows_in(path: Path, cycle: str, label: str) -> list[Row]:
    """The rows of each table in the file that has both columns."""
    tables, problems = [], []
    for name, data in ((member.name, member.data) for member in read_sample(path, _MOST_BYTES)):
        if len(data) >= _MOST_BYTES:
            raise Failure(f"{name} is larger than {_MOST_BYTES >> 20} MB; split it")
        text = decode_file(as_csv(data))
        if re.match(r"\s*(\[\s*)?\{", text):
            tables.append(list(_records_in(name, data, cycle, label)))
        elif (found := _table_in(name, text, cycle, label, is_untyped=not is_typed(data))) is not None:
            tables.append(found)
        else:
            first = next((line for line in text.split("\n") if line.strip()), "")
            problems.append(f"{name} has no header with {cycle!r} and {label!r}; it begins {excerpt(first)}")
    if not tables:
        raise Failure(problems[0] if problems else f"{path} holds no table")
    for problem in problems:
        remark(f"left out: {problem}")
    return [row for table in tables for row in table]


def _table_in(name: str, text: str, cycle: str, label: str, *, is_untyped: bool) -> list[Row] | None:
    """None if no line names both columns. The parser for readings is of no use here, as it needs numbers."""
    headers, lines = Headers(None, [cycle], [label]), text.split("\n")
    for above, line in enumerate(lines[:_LINES_ABOVE_HEADER]):
        for delimiter in DELIMITERS:
            names = split_names(line, delimiter)
            if len(places := headers.places(names)) < 2:
                continue
            if problem := headers.ambiguity(names):
                raise Failure(f"{name}: {problem.removesuffix(' under `fields`')}")
            rows: list[Row] = []
            for number, cells in _cells_in(name, lines[above + 1 :], delimiter, above + 1):
                if len(cells) > len(names):
                    problem = f"has {len(cells)} cells, and the header has {len(names)}"
                    raise Failure(f"{name} line {number} {problem}; put a cell with {delimiter!r} in quotes")
                part, result = ((cells[places[c] :] or [""])[0] for c in (cycle, label))
                if part.strip() != names[places[cycle]].strip():  # the header may come again
                    rows.append((read_id(part, is_untyped=is_untyped), result))
            return rows
    return None


def _cells_in(name: str, lines: list[str], delimiter: str, before: int) -> Iterator[tuple[int, list[str]]]:
    """Yields the number and the cells of each row that is not empty. A cell in quotes may span lines."""
    lines = ["" if is_comment(line) and line[1:2] in "# " else line for line in lines]
    if delimiter == " ":
        rows = ((number, split_cells(line, " ")) for number, line in enumerate(lines, before + 1))
        yield from (row for row in rows if row[1])
        return
    reader, start = (
        csv.reader(io.StringIO("\n".join([*lines, _END])), delimiter=delimiter, skipinitialspace=True),
        before + 1,
    )
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END) and len(cells[-1]) > len(_END):
                raise csv.Error("a quote is not closed")
            if (cells := trimmed(cells)) and cells != [_END]:
                yield start, cells
            start = before + reader.line_num + 1
    except csv.Error as error:
        raise Failure(f"{name} line {start}: {error}") from None


def _records_in(name: str, data: bytes, cycle: str, label: str) -> Iterator[Row]:
    def refuse(reason: str, detail: str, count: int = 1) -> None:
        raise Failure(detail)

    for table in Decoder(Format(), [cycle], [label], refuse).decode([Message(data, name, name, "end")]):
        if isinstance(table, Table):
            yield from zip(map(read_id, table.cells(cycle) or ()), table.cells(label) or (), strict=True)
