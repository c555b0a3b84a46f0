"""Finds a table's header by the names that the configuration uses, and the column of each field."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache

from epagent.ingest import capacity
from epagent.ingest.formats.csv.cells import DELIMITERS, split_cells, split_names
from epagent.ingest.formats.csv.state import RowState
from epagent.ingest.message import excerpt
from epagent.ingest.paths import is_origin_field, spellings
from epagent.ingest.settings import Field
from epagent.ingest.values import looks_numeric

_NOTE = re.compile(r"[^,;|\t(\[]*:[\s,;]")  # such as "Channels: Fx, Fy"
_NUMBERED = re.compile(r"(.+)#([1-9]\d{0,3})")  # "X#2" is the second column named X
_INDICES = 4  # a first line that counts 0, 1, 2, ... for this long is a header


class Headers:
    """Recognises a header by the configured fields, and finds the column of each field."""

    def __init__(self, delimiter: str | None, values: Collection[Field], others: Collection[Field]) -> None:
        self._delimiter = delimiter
        self.values = [field for field in values if not is_origin_field(field)]
        self.fields = list(dict.fromkeys(f for f in (*values, *others) if not is_origin_field(f)))
        self._cached_places = lru_cache(64)(self._find_places)

    def places(self, header: Sequence[str]) -> dict[Field, int]:
        """The column of each configured field that the header has."""
        return self._cached_places(tuple(header))

    def find(self, stream: RowState, line: str) -> tuple[str, list[str]] | None:
        """The delimiter and names, if the line names a sensor and no fewer fields than the header so far."""
        if _NOTE.match(line):
            return None
        best, most = None, max(1, len(self.places(stream.header)))
        for delimiter in dict.fromkeys(self._delimiter or stream.delimiter + DELIMITERS):
            if len(split_cells(line, delimiter)) > 4 * capacity.CSV_COLUMNS:
                continue
            names = split_names(line, delimiter)
            if len(names) > capacity.CSV_COLUMNS:
                continue
            may_be_prose = line.startswith("#") or (delimiter == " " != stream.delimiter)
            if stream.has_data and may_be_prose and not set(stream.header) <= set(names):
                continue  # a remark among the rows, such as "force too high"
            places = self._find_places(tuple(names))
            named = [field for field in self.values if isinstance(field, str) and field in places]
            if named and len(places) >= most and not (len(places) == 1 and any(map(looks_numeric, names))):
                best, most = (delimiter, names), len(places) + 1
        return best

    def is_numbered_header(self, labels: Sequence[str], samples: Sequence[str]) -> bool:
        """Whether a line is a header of curves, with the samples' numbers or times in place of names."""
        if any(isinstance(field, str) for field in self.places(labels)):
            return True
        if len(samples) < _INDICES or any(character.isdigit() for label in labels for character in label):
            return False
        starts = (0, 1) if labels else (0,)
        return any(all(c.strip() == str(at) for at, c in enumerate(samples, start)) for start in starts)

    def ambiguity(self, header: Sequence[str]) -> str:
        """Explains which name two columns share, or returns "" if every field is clear."""
        names = [name.strip() for name in header]
        counts = Counter(names)
        for field, at in self.places(header).items():
            chosen = isinstance(field, int) or (_NUMBERED.fullmatch(field) and field != names[at])
            if not chosen and counts[name := names[at]] > 1:
                return f'two columns are named {name!r}; pick "{name}#1" or "{name}#2" under `fields`'
        return ""

    def why_none(self, stream: RowState) -> str:
        """Explains to the user why no header was found."""
        if stream.header_problem:
            return stream.header_problem
        if not stream.headerless_rows:
            return f"only text, with no rows of numbers and no column named any of {self.values}"
        if not stream.line_above_rows:
            return (
                f"rows of numbers with no header above them; name {self.values} in `columns`, "
                "or give their positions under `fields`"
            )
        return (
            f"no header names any of {self.values}; check the names, or set `columns` if there is no header; "
            f"the line above the numbers is {excerpt(stream.line_above_rows)}"
        )

    def _find_places(self, header: tuple[str, ...]) -> dict[Field, int]:
        places: dict[Field, int] = {}
        known: list[dict[str, list[int]]] = [{}, {}, {}]
        for at, name in enumerate(header):
            for columns, spelling in zip(known, spellings(name.strip()), strict=True):
                columns.setdefault(spelling, []).append(at)
        for field in self.fields:
            if isinstance(field, int):
                found = [field - 1] if field <= len(header) else []
            else:
                found = _columns_named(field, known)
                if not found and (numbered := _NUMBERED.fullmatch(field)):
                    found = _columns_named(numbered[1], known)[int(numbered[2]) - 1 :]
            if found:
                places[field] = found[0]
        return places


def _columns_named(field: str, known: Sequence[Mapping[str, list[int]]]) -> list[int]:
    exact, plain, _ = spellings(field)
    for wanted, names in zip((exact, plain, plain), known, strict=True):
        if wanted in names:
            return names[wanted]
    return []
