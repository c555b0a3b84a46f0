"""Recognises the lines around a table that are not samples: properties, notes and end marks.

A row such as "Offset;0;0" has numbers where the samples are. Only the lines after it show whether it is a
sample with a label, so a run of such rows is held until they come. Later, a complete row is a reading,
unless it belongs to the next segment's preamble or is a total below the table.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Literal

from epagent.ingest.formats.csv.cells import has_text, split_cells, trimmed
from epagent.ingest.formats.csv.state import RowState

Lead = Literal["", "empty", "number", "word"]  # what a row begins with; a date or a time is a number

_LONGEST_RUN = 100
_FIRST_CELL = re.compile(r"[^\t;|,]{0,100}")
_NO_READING = re.compile(r"(?i)[+-]?(nan|nat|inf|n/?a|null|none|true|false)|#.*")
_PROPERTY = re.compile(
    r"(?i)(?<![a-z])(units?|offset|scal(e|ing)|factor|gain|range|samples?|sampl(e|ing) ?(rate|time)|rate|"
    r"interval|delta|increment|channels?|type|size|length|count|points|resolution|[xt]0|"
    r"min(imum)?|max(imum)?|mean|average|sum|total|einheit|faktor|kanal|mittelwert)(?![a-z])"
)
_TOTAL = re.compile(r"(?i)\W*(min(imum)?|max(imum)?|mean|average|sum|total|count|mittelwert)\W*")
_SERIAL_NUMBER = re.compile(r"\S*\d\d")  # such as SAMPLE-1031
_END_MARK = re.compile(r"(?i)[\W_]*(end|ende|eof|eod)([ _](of[ _])?(data|file|log|record|table))?[\W_]*")
_NOTE = re.compile(r"([^:=]{1,200})[:=](.*)")


def is_end_mark(line: str) -> bool:
    return len(line) < 200 and bool(_END_MARK.fullmatch(line))


def names_a_property(word: str) -> bool:
    return bool(_PROPERTY.search(word))


def is_total(word: str) -> bool:
    return bool(_TOTAL.fullmatch(word))


def is_failed_reading(cell: str) -> bool:
    """Whether the cell is what a program writes for a number that it lacks, such as NaN."""
    return bool(_NO_READING.fullmatch(cell.strip()))


def first_cell(line: str, delimiter: str) -> str:
    if delimiter:
        cell = (line.lstrip() if delimiter == " " else line)[:100].partition(delimiter)[0]
    else:
        cell = next(_FIRST_CELL.finditer(line))[0]
    return cell.strip(' "')


def lead_of(cell: str) -> Lead:
    if not cell:
        return "empty"
    is_word = cell.lstrip("*[<(_").isalpha() or (
        cell.lstrip("*[<(_")[:1].isalpha() and (sum(map(str.isdigit, cell)) < 2 or names_a_property(cell))
    )
    is_value = _NO_READING.fullmatch(cell) or _SERIAL_NUMBER.fullmatch(cell)
    return "word" if is_word and not is_value else "number"


def begins_with_word(line: str, delimiter: str) -> bool:
    return lead_of(first_cell(line, delimiter)) == "word"


def notes_in(line: str, delimiters: str) -> dict[str, str]:
    """The settings on a line: "name;value", "name: value" or "name = value", or several of the latter."""
    line = line[:2000].lstrip("#/% ")
    delimiter = min((d for d in delimiters if d in line and d != " "), key=line.index, default="\t")
    cells = [cell.strip() for cell in trimmed(split_cells(line, delimiter))]
    notes = {}
    for at, cell in enumerate(cells):
        following = cells[at + 1] if at + 1 < len(cells) else ""
        if (note := _NOTE.fullmatch(cell)) and note[1][0].isalpha():
            notes[note[1].strip()] = note[2].strip(' "') or following
        elif at == 0 and cell and len(cells) > 1:
            notes[cell] = following
    return notes


class PropertyFilter:
    """Tells rows of properties from rows of samples. It holds lines back until later ones decide."""

    def __init__(
        self,
        is_header: Callable[[RowState, str], bool],
        has_number: Callable[[RowState, str], bool],
        uses_first_column: Callable[[RowState], bool],
        is_labelled_row: Callable[[RowState, str], bool],
        *,
        needs_header: bool,
    ) -> None:
        self._needs_header, self._is_labelled_row = needs_header, is_labelled_row
        self._is_header, self._has_number, self._uses_first = is_header, has_number, uses_first_column

    def classify(self, stream: RowState, lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str, bool]]:
        """Yields each line's number, its text, and whether it is known not to be a sample."""
        for number, line in lines:
            above_header = self._needs_header and not stream.header
            if stream.live or above_header or (stream.has_data and stream.lead == "word"):
                yield number, line, False
                continue
            cell = first_cell(line, stream.delimiter)
            lead = "number" if cell[:1].isdigit() else lead_of(cell)
            if lead != "word" and not stream.undecided:
                yield number, line, False
            elif self._is_header(stream, line):
                yield from self._release(stream, "header")
                yield number, line, False
            elif lead != "word" and has_text(line) and self._has_number(stream, line):
                yield from self._release(stream, lead)
                yield number, line, False
            elif stream.has_data and not stream.undecided and self._is_labelled_row(stream, line):
                yield number, line, False
            elif lead == "word" and self._repeats(stream, line):
                yield from self._release_before_labels(stream, cell)
                yield number, line, False
            else:
                stream.undecided.append((number, line))
                if len(stream.undecided) > _LONGEST_RUN:
                    yield from self._release(stream, "word")

    def finish(self, stream: RowState, *, final: bool) -> Iterator[tuple[int, str, bool]]:
        """Decides on the held lines at the end or in a pause. Likely properties wait through a pause."""
        if final or not self._are_properties(stream, "end"):
            yield from self._release(stream, "end")

    def _repeats(self, stream: RowState, line: str) -> bool:
        """Whether the line's first word has come before. A label comes again, and a property does not."""
        if not stream.header or not self._has_number(stream, line):
            return False
        return first_cell(line, stream.delimiter) in self._words(stream)

    def _words(self, stream: RowState) -> list[str]:
        held = (line for _, line in stream.undecided if has_text(line) and self._has_number(stream, line))
        return [first_cell(line, stream.delimiter) for line in held]

    def _release_before_labels(self, stream: RowState, label: str) -> Iterator[tuple[int, str, bool]]:
        start = [first_cell(line, stream.delimiter) for _, line in stream.undecided].index(label)
        rows, stream.undecided = stream.undecided[start:], stream.undecided[:start]
        yield from self._release(stream, "label")
        stream.lead = "word"
        yield from ((number, line, False) for number, line in rows)

    def _release(self, stream: RowState, ending: str) -> Iterator[tuple[int, str, bool]]:
        are_properties = self._are_properties(stream, ending)
        held, stream.undecided = stream.undecided, []
        yield from ((number, line, are_properties) for number, line in held)

    def _are_properties(self, stream: RowState, ending: str) -> bool:
        """Whether the held lines are properties. `ending` says what kind of line came after them."""
        if ending == "word" or not (words := self._words(stream)):
            return False
        known = sum(map(names_a_property, words))
        has_text_line = any(
            has_text(line) and not self._has_number(stream, line) for _, line in stream.undecided
        )
        if ending == "header":
            return known > 0 or (stream.lead == "number" and len(words) > 1)
        if stream.has_data and stream.lead == "number":
            kinds = {found[0].lower() for word in words if (found := _PROPERTY.search(word))}
            are_totals = ending == "end" and all(map(is_total, words))
            return len(kinds) + has_text_line > 1 or are_totals
        if "number" in (ending, stream.lead):
            return known > 0 or (len(words) > 1 and not stream.has_data and not self._uses_first(stream))
        if ending == "label":
            return known == len(words) > 1
        # Settings beside the samples leave no line without a sample.
        return known > 1 and has_text_line
