"""Reads the labels of an inspection as good or bad, for `answer` and `learn`."""

import argparse
from collections import Counter
from collections.abc import Iterable

from epagent.cli.failure import Failure
from epagent.core.detector import NAME_LENGTH
from epagent.ingest.values import to_label
from epagent.wording import counted

# A part with one of these has no result yet.
_NO_RESULT = {"", "-", "--", "?", "n/a", "na", "#n/a", "nan", "null", "pending", "untested", "unknown"}
_GOOD_WORDS = {"ok", "okay", "good", "pass", "passed", "io", "i.o", "gut"}
# These say that a part is bad, but not what its fault is.
_BAD_WORDS = {"nok", "not ok", "ng", "nio", "n.i.o", "bad", "fail", "failed", "reject", "rejected", "scrap"}
_FLAGS = {"0", "1", "-1", "true", "false", "yes", "no", "x"}
_MOST_LISTED = 8


def add_label_arguments(parser: argparse.ArgumentParser, place: str, *, required: bool) -> None:
    parser.add_argument(
        "--label",
        required=required,
        metavar=place,
        help="has each part's result, such as OK or a fault's name",
    )
    parser.add_argument(
        "--good", action="append", metavar="VALUE", help="the label of a good part; may be repeated"
    )


def _key(label: str) -> str:
    return label.casefold().strip(" .!'\"")


class Labels:
    """Tells good labels from bad ones. Case does not matter, nor does a full stop at the end."""

    def __init__(self, good: Iterable[str]) -> None:
        self._given = list(good)
        self._good = {_key(to_label(value) or "") for value in self._given}
        self._spellings: dict[str, str] = {}
        self._seen = Counter[str]()
        self.without_result = 0

    def read(self, cell: object) -> tuple[bool, str | None] | None:
        """Returns whether the part is good, and its fault's name. None if the cell holds no result."""
        label = to_label(cell) or ""
        key = _key(label)
        if key in _NO_RESULT and key not in self._good:
            self.without_result += 1
            return None
        self._seen[key] += 1
        label = self._spellings.setdefault(key, label)
        if key in self._good:
            return True, None
        return False, None if key in _BAD_WORDS | _FLAGS else label[:NAME_LENGTH]

    def check(self, where: str, *, may_all_be_bad: bool = False) -> None:
        """Refuses what looks like a slip in `--good`, as that would teach good parts as bad."""
        if not self._seen:
            raise Failure(f"{where}: no part has a label; check --label")
        if self._good.isdisjoint(self._seen) and not may_all_be_bad:
            good = " or ".join(map(repr, self._given))
            raise Failure(f"{where}: no part has the label {good}, so all would be bad; there are {self}")
        if missed := sorted(_GOOD_WORDS.intersection(self._seen) - self._good):
            label = self._spellings[missed[0]]
            raise Failure(f"{where}: parts with the label {label!r} would be bad; add --good {label}")

    def __str__(self) -> str:
        """The labels with their counts."""
        common = [f"{count} {self._spellings[key]!r}" for key, count in self._seen.most_common(_MOST_LISTED)]
        more = len(self._seen) - len(common)
        return ", ".join(common) + (f" and {counted(more, 'other label')}" if more else "")
