"""Delimited text in its three layouts: a row for each reading, a line for each cycle, or blocks of rows."""

from typing import Any

from epagent.ingest.formats.csv.base import CsvParser
from epagent.ingest.formats.csv.blocks import BlockParser
from epagent.ingest.formats.csv.curve_lines import CurveLineParser
from epagent.ingest.formats.csv.rows import RowParser
from epagent.ingest.formats.parser import ParserContext, register


def csv_parser(context: ParserContext) -> CsvParser[Any]:
    """The parser for the layout that the source's keys ask for."""
    if context.settings.curves:
        return CurveLineParser(context)
    return BlockParser(context) if context.settings.blocks else RowParser(context)


register("csv", csv_parser)
