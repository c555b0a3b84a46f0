"""Proposes the formats that a sample may be in, the likeliest first."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from epagent.ingest.formats.framing import decode_file, detect_codec
from epagent.ingest.formats.text import units_in
from epagent.ingest.message import Message
from epagent.survey.forms.curves import curves_in_cells, curves_in_columns
from epagent.survey.forms.encodings import read_hexadecimal, read_quality
from epagent.survey.forms.records import sheet_of_records
from epagent.survey.forms.tables import outlines_of, sheet_of_tables
from epagent.survey.forms.tags import by_tag
from epagent.survey.proposal import Hints, Undecided
from epagent.survey.sheet import Column, Keys, Sheet

_JSON = re.compile(r"\s*(\{|\[\s*([\[{]|$)|\[[-\d\s.,eE+]*(\]\s*)?$)")
_HEX = re.compile(r"[0-9A-Fa-f]+")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?")
_LABELLED = re.compile(r"[^\W\d_][\w \])]{0,40}[:=]\s*[-+]?\s*\.?\d")
_WITH_UNIT = re.compile(
    r"\d *(?!(?i:n?ok|on|off|true|good|bad|pass|fail)\b)([^\W\d_]|[%°/]){1,4}(?!\S*\d)\b|[-+] +\d"
)
_XML = re.compile(r"\s*<(\?xml|!|[A-Za-z][\w:.-]*[\s>/])")
_SENTENCE = re.compile(r"([^*]*,[^*]*)\*[0-9A-Fa-f]{2}")
_PROBE_LINES = 400
_PROBE_BYTES = 2**16


def sheets_of(messages: Sequence[Message], hints: Hints) -> Iterator[Sheet]:
    """Yields a sheet for each format that the sample may be in."""
    for sheet in _plain_sheets(messages, hints):
        if not sheet.only_by_part:
            sheet = by_tag(sheet) or read_quality(sheet)
        yield read_hexadecimal(sheet)


def _plain_sheets(messages: Sequence[Message], hints: Hints) -> Iterator[Sheet]:
    lines = _probe(messages)
    if hints.format in (None, "csv") and (sheet := _hexadecimal_lines(lines, messages)):
        yield sheet
        return
    if not hints.format and lines and _XML.match(lines[0]) and any("</" in s or "/>" in s for s in lines):
        raise Undecided("it is XML, which cannot be read. Export it as CSV or JSON")
    if hints.format in (None, "text") and (pattern := _sentence_pattern(lines)):
        yield from filter(None, [sheet_of_records({"format": "text", "pattern": pattern}, messages)])
        return
    kind = hints.format or _kind(lines, messages)
    if kind != "json" and hints.format in (None, "csv") and (sheet := curves_in_cells(messages)):
        yield sheet
        return
    if kind == "csv":
        outlines = outlines_of(messages)
        table = sheet_of_tables(outlines, hints)
        curves, is_likelier = curves_in_columns(outlines, table, hints)
        yield from filter(None, (curves,) if is_likelier else (table, curves))
        if table or curves or hints.format:
            return
        kind = "text"
    source: Keys = {"format": kind}
    if kind == "text" and (units := units_in(lines)):
        source["units"] = units
    if sheet := sheet_of_records(source, messages):
        yield sheet


def _sentence_pattern(lines: list[str]) -> str | None:
    """A `pattern` for the commonest kind of line, if lines end in a checksum, as `$PRS,5.2*3F` does."""
    rows = [found[1].split(",") for line in lines if (found := _SENTENCE.fullmatch(line.strip()))]
    if len(rows) <= 0.7 * len(lines):
        return None
    kinds = Counter((row[0] if row[0].lstrip("$!")[:1].isalpha() else "", len(row)) for row in rows)
    (title, width), _ = kinds.most_common(1)[0]
    cells = [f"(?P<column{at}>[^,*]*)" for at in range(1, width + 1)]
    return ",".join([re.escape(title) or f"[$!]?{cells[0]}", *cells[1:]]) + r"\*[0-9A-Fa-f]{2}"


def _hexadecimal_lines(lines: list[str], messages: Sequence[Message]) -> Sheet | None:
    """The sheet for one hexadecimal word on each line. As text, 01AF would be 1 in a unit AF."""
    some = [line.strip() for line in lines[1:-1][:_PROBE_LINES]]
    if len(set(map(len, some))) != 1 or not all(map(_HEX.fullmatch, some)):
        return None
    if len(set(re.findall("[a-f]", "".join(some).lower()))) < 3:
        return None
    texts = [decode_file(message.data).split() for message in messages]
    parts = np.repeat(np.arange(len(texts)), list(map(len, texts)))
    column = Column("value", [word for text in texts for word in text])
    return Sheet({"format": "csv", "columns": ["value"]}, [column], parts, "file" if len(texts) > 1 else "")


def _probe(messages: Sequence[Message]) -> list[str]:
    lines = [line for m in messages[:_PROBE_LINES] for line in _beginning(m.data).split("\n")]
    return [line[:2000] for line in lines if line.strip(" \t,;")]


def _beginning(data: bytes) -> str:
    """The start of a file, cut at a line end. UTF-8 cut inside a character looks like a code page."""
    start = data[:_PROBE_BYTES]
    if len(data) > _PROBE_BYTES and detect_codec(start) == "utf-8":
        start = start.rpartition(b"\n")[0] or start
    return decode_file(start)


def _kind(lines: list[str], messages: Sequence[Message]) -> str:
    firsts = [decode_file(m.data[:200]).lstrip().partition("\n")[0] for m in messages[:_PROBE_LINES]]
    some = lines[:: len(lines) // _PROBE_LINES + 1]

    def most(found: Sequence[object]) -> bool:
        return sum(map(bool, found)) > 0.7 * len(found)

    if most([_JSON.match(line) for line in firsts]) or most([line.startswith("{") for line in some]):
        return "json"
    if (
        messages
        and messages[0].stream is None
        and most([re.fullmatch(r"[-\d.eE+]+|true|false", s) for s in some])
    ):
        return "json"
    bare = [_CLOCK.sub("", line[:400]) for line in some]
    if most([_LABELLED.search(line) for line in bare]):
        return "keyvalue" if most(["=" in line for line in bare]) and not units_in(some) else "text"
    if most([_WITH_UNIT.search(line) for line in bare]) or any(
        re.match(r"\W*- +\d", line) for line in bare[-50:]
    ):
        outlines = outlines_of(messages[:1])
        return "csv" if outlines and sum(map(bool, outlines[0][1].names)) > 1 else "text"
    return "csv"
