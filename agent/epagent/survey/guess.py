"""Guesses from a recording what its format and its cycles are."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epagent.ingest import capacity
from epagent.ingest.format_settings import Format
from epagent.ingest.formats.decoder import Decoder
from epagent.ingest.formats.delimited import DELIMITERS, split_cells, trimmed
from epagent.ingest.formats.framing import decode_file
from epagent.ingest.message import Message
from epagent.ingest.paths import MISSING
from epagent.ingest.table import Table
from epagent.ingest.values import looks_numeric, to_label, to_number, to_seconds

_CYCLE = re.compile(
    r"cycle|zyklus|shot|stroke|serial|run|part.?(id|no)|^(id|no|nr)$|[ _.](id|no|nr)$", re.IGNORECASE
)
_TIME = re.compile(r"time|zeit|stamp|date|^(t|ts)(\W|_|$)", re.IGNORECASE)
_RECIPE = re.compile(r"recipe|program|product|variant|article", re.IGNORECASE)
_LABEL = re.compile(r"^(label|class|result|status|ok|nok|good)$", re.IGNORECASE)

Columns = dict[str, list[Any]]


@dataclass
class Survey:
    """`source` and `monitor` are keys for the configuration."""

    source: dict[str, Any]
    monitor: dict[str, Any] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)


def survey(files: Sequence[tuple[str, bytes]], samples: int | None) -> Survey:
    """Raises ValueError where it cannot tell."""
    found = Survey(_format_of(decode_file(files[0][1])))
    names, columns = found.source.pop("names", []), {}
    problems: list[str] = []
    decoder = Decoder(
        Format(**found.source), names, [], lambda reason, detail, count=1: problems.append(detail)
    )
    messages = [Message(data, name, name, "end") for name, data in files]
    tables = [table for table in decoder.decode(messages) if isinstance(table, Table)]
    rows = [dict(_leaves(table.row(at))) for table in tables for at in range(len(table))]
    if not rows:
        raise ValueError(f"no readings were found{f': {problems[0]}' if problems else ''}")
    for name in list(dict.fromkeys(name for row in rows[:1000] for name in row if name))[
        : capacity.CSV_COLUMNS
    ]:
        columns[name] = [row.get(name, MISSING) for row in rows]
    _Guess(found, columns, tables[0].decimal).make(len(files), samples)
    return found


def _format_of(text: str) -> dict[str, Any]:
    lines = [line for line in text.split("\n", 5000)[:5000] if line.strip(" \t,;")]
    if lines and re.match(r"\s*(\{|\[\s*([\[{]|$))", lines[0]):
        return {"format": "json"}
    if lines and all(line.count("=") > 0 for line in lines[:20]):
        return {"format": "keyvalue"}
    for delimiter in DELIMITERS + "\0":  # the last stands for a single column
        rows = [trimmed(split_cells(line.lstrip("# "), delimiter)) for line in lines]
        fewest = 1 if delimiter == "\0" else 2
        numeric = [len(row) >= fewest and 2 * sum(map(looks_numeric, row)) >= len(row) for row in rows]
        width = max((len(row) for row in rows[-5:]), default=0)
        starts = (at for at in range(len(rows) - 2) if all(numeric[at : at + 3]) and len(rows[at]) == width)
        if (first := next(starts, None)) is None:
            continue
        # Of the lines of words just above the numbers, the first is the header and the others are units.
        above = [
            row for row in rows[max(0, first - 2) : first] if len(row) >= width and len(set(row)) == len(row)
        ]
        if above and not any(map(looks_numeric, above[0])):
            return {"format": "csv", "names": [name.strip() for name in above[0] if name.strip()]}
        names = [f"column{at + 1}" for at in range(width)]
        return {"format": "csv", "columns": tuple(names), "names": names}
    raise ValueError("it is not CSV, JSON or key=value lines with numbers")


def _leaves(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(item, f"{path}.{key}" if path else key.strip())
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        samples = [dict(_leaves(item)) for item in value]
        yield from ((f"{path}[*].{key}", [sample.get(key) for sample in samples]) for key in samples[0])
    elif isinstance(value, list) and not path:
        yield from ((f"[{at}]", item) for at, item in enumerate(value))
    else:
        yield path or "value", value


def _read(cells: Sequence[Any], read: Callable[[Any], float]) -> np.ndarray | None:
    """None unless nearly all of the cells that are not empty can be read."""
    numbers, failures = [], 0
    for cell in cells:
        try:
            numbers.append(read(cell))
        except ValueError:
            failures += 1
    finite = np.array(numbers)[np.isfinite(numbers)]
    return finite if len(finite) > 10 * failures else None


def _runs(cells: Sequence[Any]) -> list[tuple[str | None, int]]:
    return [(label, len(list(run))) for label, run in itertools.groupby(map(to_label, cells))]


class _Guess:
    def __init__(self, found: Survey, columns: Columns, decimal: str | None) -> None:
        self._found, self._columns, self._decimal = found, columns, decimal
        self._arrays = [name for name, cells in columns.items() if isinstance(cells[0], list)]
        flat = {n: [x for c in columns[n] if isinstance(c, list) for x in c] for n in self._arrays}
        numbers = {
            name: _read(cells, lambda c: to_number(c, decimal)) for name, cells in (columns | flat).items()
        }
        self._numbers = {name: values for name, values in numbers.items() if values is not None}

    def make(self, files: int, samples: int | None) -> None:
        monitor, time = self._found.monitor, next(filter(self._is_time, self._columns), None)
        index = next((name for name in self._numbers if name != time and self._is_index(name)), None)
        ids = sorted(filter(self._is_id, self._columns), key=lambda name: not _CYCLE.search(name))
        cycle: dict[str, Any] = {}
        if self._arrays:
            named = next((n for n in self._columns if _CYCLE.search(n) and n not in self._arrays), None)
            cycle = {"by": "message", "field": named}
        elif files > 1:
            cycle = {"by": "message", "field": "$file"}
        elif ids:
            cycle = {"by": "id", "field": ids[0], "index": index}
        elif index or samples:
            cycle = {"by": "count", "index": index}
        elif gate := next(filter(self._is_gate, self._numbers), None):
            cycle = {"by": "gate", "field": gate}
        elif time and (gap := self._gap(time)):
            cycle = {"by": "gap", "gap": gap, "time": time}
        else:
            raise ValueError(
                "nothing in it shows where a cycle ends: no cycle number, sample number, gate or pause. "
                "Give --samples, or a folder with a file for each cycle"
            )
        recipe = next(
            (n for n in self._columns if _RECIPE.search(n) and n not in (*self._arrays, cycle.get("field"))),
            None,
        )
        others = {time, index, recipe, cycle.get("field"), *(name for name in ids if _CYCLE.search(name))}
        candidates = [
            name for name in self._arrays or self._numbers if name in self._numbers and name not in others
        ]
        sensors = [name for name in candidates if not _LABEL.match(name) and not self._is_counter(name)]
        if long := self._long_form(sensors):
            monitor["long"], sensors = (
                long,
                list(dict.fromkeys(filter(None, map(to_label, self._columns[long["name"]])))),
            )
        if not sensors:
            raise ValueError("it has no column of readings")
        monitor.update(
            sensors=sensors[: capacity.SENSORS], cycle={k: v for k, v in cycle.items() if v is not None}
        )
        if recipe:
            monitor["recipe"] = recipe
        used = {*sensors, *cycle.values(), recipe, *(long or {}).values()}
        self._found.unused = [name for name in self._columns if name not in used]

    def _times(self, name: str) -> np.ndarray | None:
        return _read(self._columns[name], lambda cell: to_seconds(cell, None, self._decimal))

    def _is_time(self, name: str) -> bool:
        if name in self._numbers:
            return bool(
                _TIME.search(name.rpartition(".")[2]) and (np.diff(self._numbers[name]) >= 0).mean() > 0.75
            )
        return self._times(name) is not None

    def _is_index(self, name: str) -> bool:
        """It counts up by one, and starts again."""
        steps = np.diff(values := self._numbers[name])
        counts = (
            len(steps) > 3
            and (steps == 1).sum() > 0.6 * np.count_nonzero(steps)
            and (values == values.round()).all()
        )
        return bool(counts and (steps < -1).any() and (values[1:][steps < 0] <= 1).mean() > 0.8)

    def _is_counter(self, name: str) -> bool:
        """It numbers the rows, or the samples of a file."""
        return bool(len(self._numbers[name]) > 3 and (np.diff(self._numbers[name]) == 1).mean() > 0.99)

    def _is_id(self, name: str) -> bool:
        """It stays the same for some rows, and no value comes back."""
        runs = _runs(self._columns[name])
        fresh = len({label for label, _ in runs}) >= 0.9 * len(runs) and runs[0][0] is not None
        likely = (
            len(runs) >= (2 if _CYCLE.search(name) else 5)
            and not _RECIPE.search(name)
            and not self._is_time(name)
        )
        return fresh and likely and np.median([length for _, length in runs]) >= 3

    def _is_gate(self, name: str) -> bool:
        values = self._numbers[name]
        return bool(
            np.isin(values, (0, 1)).all() and 4 <= np.count_nonzero(np.diff(values)) <= len(values) / 3
        )

    def _gap(self, name: str) -> float | None:
        times = self._times(name)
        steps = np.abs(np.diff(times)) if times is not None else np.zeros(0)
        usual = np.median(steps[steps > 0]) if steps.any() else np.inf
        pauses = steps[steps > 4 * usual]
        return float(f"{np.sqrt(usual * np.median(pauses)):.2g}") if len(pauses) >= 2 else None

    def _long_form(self, sensors: Sequence[str]) -> dict[str, str] | None:
        for name, cells in self._columns.items() if len(sensors) == 1 and not self._arrays else ():
            labels = {label for label, _ in _runs(cells)}
            if (
                name not in self._numbers
                and not _LABEL.match(name)
                and 2 <= len(labels) <= len(_runs(cells)) / 4
            ):
                return {"name": name, "value": sensors[0]}
        return None
