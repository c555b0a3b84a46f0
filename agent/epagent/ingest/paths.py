"""Finds a field in a record by name, path or position, and in the record's topic or file name."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from pathlib import PurePosixPath
from typing import Any, Final

MISSING: Final = math.nan

_STEP = re.compile(r"""\[(-?\d{1,9}|\*)\]|\[("(?:[^"\\]|\\.)*+"|'[^']*+')\]|([^.\[\]]+)""")
_UNIT = re.compile(r"(?<=\S)\s*(\[[^\[\]]*\]|\([^()]*\))$")
_ORIGIN = re.compile(r"\$(file|topic)(?:\[(-?\d{1,3})\])?")

Path = tuple[str | int | None, ...]  # the steps to a field; None stands for every item of a list


@lru_cache(4096)
def plain(name: str) -> str:
    """Removes the differences in case, spaces and underscores from a name."""
    return re.sub(r"[\s_\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name)).casefold()


def spellings(name: str) -> tuple[str, str, str]:
    """Returns a name as it is, then made plain, then plain and without a unit such as "[N]"."""
    return name, plain(name), plain(_UNIT.sub("", name.strip()) if len(name) < 200 else name)


def is_origin_field(field: str | int) -> bool:
    return isinstance(field, str) and field.startswith(("$topic", "$file"))


@lru_cache(4096)
def parse_path(field: str | int) -> Path:
    if isinstance(field, int):
        return (field - 1,)
    if is_origin_field(field) and not _ORIGIN.fullmatch(field):
        raise ValueError(f"{field!r} should be $file, $topic, or a level such as $topic[2] or $topic[-1]")
    steps = _STEP.findall(field.removeprefix("$."))
    return tuple(_step(*step) for step in steps)


def _step(item: str, quoted: str, key: str) -> str | int | None:
    if quoted:
        return re.sub(r"\\(.)", r"\1", quoted[1:-1]) if quoted[0] == '"' else quoted[1:-1]
    return key or (None if item == "*" else int(item))


def write_path(steps: Iterable[str | int | None]) -> str:
    """The reverse of `parse_path`."""
    text = ""
    for step in steps:
        if not isinstance(step, str):
            text += f"[{'*' if step is None else step}]"
        elif re.search(r"[.\[\]]|^\$|^$", step):
            text += '["' + re.sub(r'(["\\])', r"\\\1", step) + '"]'
        else:
            text += f".{step}" if text else step
    return text


@lru_cache(8192)
def from_origin(origin: str, field: str) -> str | float:
    """The value of a field such as $file or $topic[2], for a reading from this origin."""
    match = _ORIGIN.fullmatch(field)
    assert match
    if match[1] == "file":
        return PurePosixPath(origin).stem
    if match[2] is None:
        return origin
    levels, level = origin.split("/"), int(match[2])
    return levels[level] if -len(levels) <= level < len(levels) else MISSING


@lru_cache(8192)
def topic_matches(pattern: str, topic: str) -> bool:
    """Whether the topic fits an MQTT filter, in which + is one level and # is all that follow."""
    wanted, levels = pattern.split("/"), topic.split("/")
    if wanted[-1] == "#":
        wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
    return len(wanted) == len(levels) and all(w in ("+", got) for w, got in zip(wanted, levels, strict=True))


def look_up(record: Any, field: str | int) -> Any:
    """Returns a field's value, a list of values if its path crosses a list, or MISSING."""
    if not isinstance(record, dict) or isinstance(field, int):
        return _follow(record, parse_path(field))
    found = _follow(record, (field,))
    if found is MISSING and (len(path := parse_path(field)) > 1 or field.startswith("[")):
        found = _follow(record, path)
    if found is MISSING:
        # An envelope around a list of samples needs no path.
        lists = [v for v in record.values() if isinstance(v, list) and v and isinstance(v[0], dict)]
        if len(lists) == 1:
            found = _follow(lists[0], (None, *parse_path(field)))
            if found is MISSING and parse_path(field) != (field,):
                found = _follow(lists[0], (None, field))
    return found


def _follow(value: Any, path: Path) -> Any:
    for at, step in enumerate(path):
        if isinstance(value, dict) and isinstance(step, str):
            value = value[step] if step in value else _by_plain_name(value, step)
        elif isinstance(value, dict) and step is None:
            return _follow(list(value.values()), path[at:])
        elif not isinstance(value, list):
            return MISSING
        elif isinstance(step, int):
            value = value[step] if -len(value) <= step < len(value) else MISSING
        else:
            rest = path[at + 1 :] if step is None else path[at:]
            items = [_follow(item, rest) for item in value]
            return items if any(item is not MISSING for item in items) else MISSING
    return value


def _by_plain_name(record: dict[str, Any], name: str) -> Any:
    wanted = plain(name)
    found = [value for key, value in record.items() if len(key) < 200 and plain(key) == wanted]
    return found[0] if len(found) == 1 else MISSING
