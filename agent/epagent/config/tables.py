"""Turns a TOML table into its settings class, and says in plain words where it does not fit."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from epagent.plugin import Secret
from epagent.wording import nearest

_TYPE_WORDS = {
    "int": "a whole number",
    "float": "a number",
    "str": "text in quotes",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
}

T = TypeVar("T")
Table = dict[str, Any]


def keys_of(kind: type) -> list[str]:
    return [field.encode_name for field in msgspec.structs.fields(kind)]


class Converter:
    """Converts tables to settings. It collects `problems` and goes on, so that all are reported at once."""

    def __init__(self, folder: Path) -> None:
        """Relative paths start from `folder`."""
        self._folder = folder
        self._types: dict[type, inspect.Type] = {}
        self.problems: list[str] = []

    def refuse_unknown_keys(self, table: Table, known: Collection[str], where: str) -> None:
        self.problems += (
            f"{where}: unknown key {key!r}; {nearest(key, known)}" for key in table if key not in known
        )

    def convert(
        self, table: Any, kind: type[T], where: str, inherited: dict[str, str] | None = None
    ) -> T | None:
        """Returns the settings, or None after a problem.

        `inherited` gives the place of each key that came from another table.
        """
        before = len(self.problems)
        if kind not in self._types:
            self._types[kind] = inspect.type_info(kind)
        self._check_spelling(table, self._types[kind], where)
        if len(self.problems) > before:
            return None
        try:
            return msgspec.convert(table, kind, dec_hook=self._convert_secret_or_path)
        except msgspec.ValidationError as error:
            problem, _, path = str(error).partition(" - at `$")
            path = self._path_with_key(path.rstrip("`"), table, kind, error)
            where = (inherited or {}).get(path.lstrip("."), where)
            self.problems.append(f"{where}{path}: {_in_plain_words(problem)}")
            return None

    def _check_spelling(self, value: Any, kind: inspect.Type, where: str) -> None:
        """Reports unknown keys and unknown choices, at any depth."""
        if isinstance(kind, inspect.UnionType):
            members = [member for member in kind.types if not isinstance(member, inspect.LiteralType)]
            words: Any = [
                w for member in kind.types if isinstance(member, inspect.LiteralType) for w in member.values
            ]
            if words:
                members.append(inspect.LiteralType(words))  # a word need be in only one of them
            for member in members:
                self._check_spelling(value, member, where)
        elif isinstance(kind, inspect.StructType) and isinstance(value, dict):
            fields = {field.encode_name: field.type for field in kind.fields}
            self.refuse_unknown_keys(value, fields, where)
            for key in fields.keys() & value.keys():
                self._check_spelling(value[key], fields[key], f"{where}.{key}")
        elif isinstance(kind, inspect.DictType) and isinstance(value, dict):
            for key, item in value.items():
                self._check_spelling(item, kind.value_type, f"{where}.{key}")
        elif isinstance(kind, inspect.CollectionType) and isinstance(value, list):
            for item in value:
                self._check_spelling(item, kind.item_type, where)
        elif isinstance(kind, inspect.LiteralType) and isinstance(value, str) and value not in kind.values:
            self.problems.append(
                f"{where}: {value!r} is not a choice; {nearest(value, list(map(str, kind.values)))}"
            )

    def _path_with_key(self, path: str, table: Table, kind: type, error: Exception) -> str:
        """Replaces the [...] that msgspec writes for a key of the user's own, by trying each key alone."""
        if not (unnamed := re.match(r"\.(\w+)\[\.\.\.\]", path)):
            return path
        field = unnamed[1]
        for key, value in table[field].items():
            try:
                msgspec.convert(table | {field: {key: value}}, kind, dec_hook=self._convert_secret_or_path)
            except msgspec.ValidationError as alone:
                if str(alone) == str(error):
                    return f".{field}.{key}{path[unnamed.end() :]}"
        return path

    def _convert_secret_or_path(self, kind: type, value: object) -> object:
        if not isinstance(value, str) or "\0" in value:
            raise ValueError("expected text in quotes")
        if kind is Secret:
            return Secret(value)
        if kind is Path and value:
            return self._folder / value
        raise ValueError("expected a path")


def _in_plain_words(problem: str) -> str:
    """Rewords a message of msgspec for someone who does not know Python's types."""
    if missing := re.fullmatch(r"Object missing required field (.*)", problem):
        return f"{missing[1]} is missing"
    if not problem.startswith("Expected"):
        return problem

    def words(match: re.Match[str]) -> str:
        return " or ".join(_TYPE_WORDS.get(name, name) for name in match[1].split(" | ") if name != "null")

    return "e" + re.sub(r"`([\w |]+)`", words, problem[1:])
