"""Lays out JSON and labelled text, whose records may hold lists of samples."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from epagent.ingest import capacity
from epagent.ingest.format_settings import Format
from epagent.ingest.formats.decoder import Decoder
from epagent.ingest.message import Message, ignore_refusal
from epagent.ingest.paths import MISSING, Path, write_path
from epagent.ingest.table import Table
from epagent.survey import field_names
from epagent.survey.proposal import Undecided
from epagent.survey.shape import smoothness
from epagent.survey.sheet import NO_CHANGE, Column, Keys, Sheet

Leaves = dict[Path, Any]  # a value, or a list of them where the path crosses a list

_MOST_CELLS = 2_000_000
_AXES = 7
_POINT_WIDTH = 16  # a list of lists this short is one of points, such as [time, force]


def sheet_of_records(source: Keys, messages: Sequence[Message]) -> Sheet | None:
    records, origins, parts = _decoded(source, messages)
    labels: dict[Path, str] = {}
    rows = [_leaves(record, (), labels) for record in records]
    _split_vectors(rows)
    paths = list(dict.fromkeys(path for row in rows for path in row))[: capacity.CSV_COLUMNS]
    if not paths:
        return None
    rows = rows[: _MOST_CELLS // len(paths)]
    sampled, others = _sampled(rows, paths)
    sizes = [max((len(v) for p in sampled if isinstance(v := row.get(p), list)), default=0) for row in rows]
    sizes = sizes if sampled else [1] * len(rows)
    has_lists = bool(sampled) and bool(np.median([size for size in sizes if size]) > 1)
    names = _short_names(paths, labels)
    columns: list[Column] = []
    for path in paths:
        if path not in others and len(columns) * sum(sizes) <= 2 * _MOST_CELLS:
            cells = [row.get(path, MISSING) for row in rows]
            name, place = names[path], _place(path)
            unit = source.get("units", {}).get(name) or _unit_beside(rows[0], path)
            is_property = has_lists and path not in sampled
            cells = _spread(cells, sizes) if sampled else cells
            columns.append(Column(name, cells, None, place, unit, is_property=is_property, path=path))
    is_live = messages[0].stream is None
    if is_live and (level := _distinguishing_level(origins[: len(rows)])):
        columns.append(Column("topic", _spread(level[1], sizes), place=level[0]))
    part_of_row = np.repeat(np.arange(len(rows)) if has_lists else parts[: len(rows)], sizes)
    count = len(np.unique(part_of_row))
    part = "file" if not is_live and count == len(set(origins)) else "message"
    left_out = {names[path]: "a list that is separate from the samples" for path in others}
    return Sheet(source, columns, part_of_row, part if count > 1 or has_lists else "", left_out=left_out)


def _decoded(source: Keys, messages: Sequence[Message]) -> tuple[list[Any], list[str], list[int]]:
    """The records, and each one's origin and message."""
    try:
        decoder = Decoder(msgspec.convert(source, Format), [], [], ignore_refusal, mark_ends=True)
    except msgspec.ValidationError as error:
        raise Undecided(f"--format: {error}") from None
    records: list[Any] = []
    origins: list[str] = []
    parts: list[int] = []
    ended = 0
    for item in decoder.decode(messages):
        if isinstance(item, Table):
            records += map(item.row, range(len(item)))
            origins += item.origins
            parts += [ended] * len(item)
        else:
            ended += 1
    return records, origins, parts


def _leaves(value: Any, path: Path, labels: dict[Path, str]) -> Leaves:
    """Flattens a record into its values by path. It adds the names of named arrays to `labels`."""
    found: Leaves = {}
    if value == {} and path:
        found[path] = NO_CHANGE
    elif isinstance(value, dict):
        for key, item in value.items():
            if isinstance(item, dict | list):
                found |= _leaves(item, (*path, key), labels)
            elif key:
                found[(*path, key)] = item
    elif not isinstance(value, list):
        found[path] = value
    elif not any(isinstance(item, dict | list) for item in value[:1]):
        if not path or path[-1] is not None or len(value) > _POINT_WIDTH:
            return {path or (None,): value} if value else {}
        found = {(*path, at): item for at, item in enumerate(value)}
    elif channels := _channel_names(value, path):
        for at, (name, item) in enumerate(zip(channels, value, strict=True)):
            leaves = _leaves(item, (*path, at), labels)
            labels |= {leaf: name for leaf, cell in leaves.items() if _is_trace(leaf, cell)}
            found |= leaves
    else:
        items = [_leaves(item, (*path, None), labels) for item in value]
        _name_inner_items(items)
        for leaf in dict.fromkeys(leaf for item in items for leaf in item):
            cells = [item.get(leaf, MISSING) for item in items]
            is_nested = any(isinstance(cell, list) for cell in cells)
            found[leaf] = [x for c in cells if isinstance(c, list) for x in c] if is_nested else cells
    return found


def _name_inner_items(items: list[Leaves]) -> None:
    """Repeats a tag's name for each of its timed values."""
    for item in items:
        inner = [
            cell
            for leaf, cell in item.items()
            if isinstance(cell, list) and not field_names.words_of(str(leaf[-1]))
        ]
        for leaf, cell in item.items() if len(inner) == 1 else ():
            if (
                isinstance(cell, str)
                and str(leaf[-1]) in field_names.TAG
                and not any(str(s) in field_names.STEPS for s in leaf)
            ):
                item[leaf] = [cell] * len(inner[0])


def _is_trace(path: Path, cell: Any) -> bool:
    return isinstance(cell, list) and len(cell) > 2 and str(path[-1]) not in field_names.TIME


def _channel_names(items: list[Any], path: Path) -> list[str]:
    """The items' names, if each has a name and one array of the same length. They are then sensors."""
    if not path or str(path[-1]) in field_names.STEPS or not 1 < len(items) <= capacity.SENSORS:
        return []
    sizes = set()
    for item in items:
        traces = [v for k, v in item.items() if _is_trace((k,), v)] if isinstance(item, dict) else []
        if len(traces) != 1 or isinstance(traces[0][0], dict | list):
            return []
        sizes.add(len(traces[0]))
    for key in sorted(items[0], key=lambda key: key not in field_names.TAG) if len(sizes) == 1 else ():
        names = [item.get(key) for item in items]
        if all(isinstance(name, str) for name in names) and len(set(names)) == len(names):
            return names
    return []


def _split_vectors(rows: list[Leaves]) -> None:
    """Gives each item its own path, where an array is one reading of several axes."""
    arrays = [path for path, cell in rows[0].items() if isinstance(cell, list)] if rows else []
    for path in arrays:
        is_bare = path == (None,)  # the whole record is an array
        if is_bare or None not in path:
            some = [cell for row in rows[:200] if isinstance(cell := row.get(path), list)]
            for row in rows if _are_vectors(some, is_bare=is_bare) else ():
                if isinstance(row.get(path), list):
                    stem = () if is_bare else path
                    row |= {(*stem, at): item for at, item in enumerate(row.pop(path))}


def _are_vectors(arrays: list[list[Any]], *, is_bare: bool) -> bool:
    if len(set(map(len, arrays))) > 1 or len(arrays) < 3:
        return False
    numbers = Column("", [item for array in arrays for item in array]).numbers
    if numbers is None or np.isnan(numbers).any():
        return is_bare
    table = numbers.reshape(len(arrays), -1)
    if len(arrays[0]) > _AXES:
        return is_bare and smoothness(table.mean(axis=0)) < 0.5
    return is_bare or bool(np.abs(np.diff(table, axis=0)).mean() <= np.abs(np.diff(numbers)).mean())


def _sampled(rows: list[Leaves], paths: list[Path]) -> tuple[set[Path], set[Path]]:
    """Splits the lists into those that hold samples, which are the longest, and the others."""
    sizes: Counter[Path] = Counter()
    for row in rows:
        for path, cell in row.items():
            if isinstance(cell, list):
                sizes[path] += len(cell)
    if not sizes:
        return set(), set()
    lists = {path for path in paths if path in sizes}
    longest = sizes.most_common(1)[0][0]
    holders = [row for row in rows if isinstance(row.get(longest), list)]

    def is_as_long(path: Path) -> bool:
        """Wherever it is there at all: a delta frame may leave it out."""
        return all(len(row[path]) == len(row[longest]) for row in holders if isinstance(row.get(path), list))

    sampled = {path for path in lists if sizes[path] >= 0.9 * sizes[longest] or is_as_long(path)}
    return sampled, lists - sampled


def _spread(cells: Sequence[Any], sizes: Sequence[int]) -> list[Any]:
    spread: list[Any] = []
    for cell, size in zip(cells, sizes, strict=True):
        spread += cell[:size] + [MISSING] * (size - len(cell)) if isinstance(cell, list) else [cell] * size
    return spread


def _place(path: Path) -> str:
    return path[0] if len(path) == 1 and isinstance(path[0], str) else write_path(path)


def _short_names(paths: list[Path], labels: dict[Path, str]) -> dict[Path, str]:
    """Names each path by its last meaningful step, or in full if that would not be unique."""

    def last(path: Path) -> str:
        keys = [step for step in path if isinstance(step, str)]
        if path == (None,):
            return "value"
        if path in labels or not keys or isinstance(path[-1], int):
            return labels.get(path, _place(path))
        meaningful = next((key for key in reversed(keys) if field_names.words_of(key)), keys[-1])
        return meaningful if len(path) == 1 else meaningful.rpartition("/")[2] or meaningful

    short = {path: last(path) for path in paths}
    counts = Counter(short.values())
    return {path: name if counts[name] == 1 else _place(path) for path, name in short.items()}


def _unit_beside(row: Leaves, path: Path) -> str:
    for key in ("unit", "units", "Unit", "uom"):
        unit = row.get((*path[:-1], key))
        if isinstance(unit, str) and len(path) > 1:
            return unit
    return ""


def _distinguishing_level(topics: list[str]) -> tuple[str, list[str]] | None:
    """The field that tells the topics apart, and its cells."""
    different = set(topics)
    if len(different) < 2:
        return None
    for level in range(-1, -1 - min(topic.count("/") + 1 for topic in different), -1):
        if len({topic.split("/")[level] for topic in different}) == len(different):
            return f"$topic[{level}]", [topic.split("/")[level] for topic in topics]
    return "$topic", topics
