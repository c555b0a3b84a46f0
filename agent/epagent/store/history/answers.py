"""Reads and writes the table `answers`, which has a row for each answered cycle.

A row is deleted with its verdict, unless the lessons keep its cycle. A file of an earlier format
has no answers until it is upgraded.
"""

import json
import sqlite3
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import astuple

from epagent.store import legacy, schema
from epagent.store.history import index
from epagent.store.records import Answer

_COLUMNS = ", ".join("?" * len(Answer.__struct_fields__))
_IN_FORCE = "replaced_by IS NULL"
_AMONG = "IN (SELECT value FROM json_each(?))"
_ROWS_SHOWN = 10  # of one answer
_LOCATE = "SELECT position, cycle, id, typeof(curves) != 'null' FROM history WHERE"


class Located(NamedTuple):
    """Where the history has a verdict."""

    position: int
    cycle: str
    id: str
    has_curves: bool


def of_verdicts(connection: sqlite3.Connection, ids: Iterable[str]) -> dict[str, Answer]:
    """Returns the answers in force, by their verdicts' ids. Dismissals are among them."""
    found = _select(connection, f"verdict {_AMONG} AND {_IN_FORCE}", json.dumps(list(ids)))
    # Another monitor may have imported the cycle.
    return {answer.verdict: answer for answer in found if answer.verdict.rsplit("-", 2)[0] == answer.monitor}


def latest(
    connection: sqlite3.Connection,
    monitor: str,
    recipe: str | None = None,
    count: int = 20,
    before: int | None = None,
) -> list[list[Answer]]:
    """Returns the answers with a number below `before`, newest first. Each is its first few rows in force."""
    own = f"monitor = ?1 AND (?2 IS NULL OR +recipe = ?2) AND {_IN_FORCE}"
    found: list[list[Answer]] = []
    before = sys.maxsize if before is None else before
    while len(found) < count and (
        last := _select(
            connection, f"{own} AND number < ?3 ORDER BY number DESC LIMIT 1", monitor, recipe, before
        )
    ):
        before = last[0].number
        first_rows = f"{own} AND number = ?3 ORDER BY rowid LIMIT {_ROWS_SHOWN}"
        found.append(_select(connection, first_rows, monitor, recipe, before) or last)
    return found


def lessons(connection: sqlite3.Connection, monitor: str, recipe: str) -> list[Answer]:
    """Returns the first row of each lesson in force, oldest first."""
    return AnswerReader(connection, monitor).lessons(recipe)


def fault_names(connection: sqlite3.Connection, monitor: str | None) -> list[str]:
    """Returns the names that answers have given. A monitor's name includes its machines."""
    names: list[str] = []
    own = "(?2 IS NULL OR instr(monitor || ':', ?2 || ':') = 1)"
    following = f"name > ?1 AND {_IN_FORCE} AND {own} ORDER BY name LIMIT 1"
    while found := _select(connection, following, names[-1] if names else "", monitor):
        names.append(found[0].name or "")
    return names


def positions_with_fault(connection: sqlite3.Connection, name: str) -> list[int]:
    """Returns the positions of the verdicts whose cycles were answered with this name, newest first."""
    named: dict[str, list[Answer]] = {}
    for answer in _select(connection, f"name = ? AND {_IN_FORCE}", name):
        named.setdefault(answer.monitor, []).append(answer)
    found = (AnswerReader(connection, monitor).positions(own).values() for monitor, own in named.items())
    return sorted((position for positions in found for position in positions), reverse=True)


class AnswerChanges:
    """Rows that are to be stored or deleted."""

    def __init__(self, *earlier: "AnswerChanges") -> None:
        self.rows: dict[tuple[str, str, int], Answer | None] = {}  # None deletes a row
        self.counted = Counter[tuple[str, str]]()  # the change of the rows in force, by result and kind
        for changes in earlier:
            self.rows |= changes.rows

    @property
    def added(self) -> list[Answer]:
        """The rows that are new or changed."""
        return [answer for answer in self.rows.values() if answer]

    def exchange(self, old: Answer | None, new: Answer | None) -> None:
        """Adds a row, deletes one, or changes its `replaced_by`, `is_kept` or `withdrawn_by`."""
        for answer, stored, sign in ((old, None, -1), (new, new, 1)):
            if answer:
                self.rows[_key(answer)] = stored
                self.counted[answer.result, answer.kind] += sign * (answer.replaced_by is None)

    def split_off(self, added: Iterable[Answer]) -> "AnswerChanges":
        """Moves new rows into changes of their own."""
        moved = AnswerChanges()
        for answer in added:
            self.exchange(answer, None)
            del self.rows[_key(answer)]
            moved.exchange(None, answer)
        return moved

    def write(self, connection: sqlite3.Connection) -> None:
        deleted = (key for key, answer in self.rows.items() if answer is None)
        connection.executemany(
            "DELETE FROM answers WHERE verdict = ? AND monitor = ? AND number = ?", deleted
        )
        # An update keeps the row's place, which is the order of the cycles within an answer.
        connection.executemany(
            f"INSERT INTO answers VALUES ({_COLUMNS}) ON CONFLICT (verdict, monitor, number) "
            "DO UPDATE SET replaced_by = excluded.replaced_by, is_kept = excluded.is_kept, "
            "withdrawn_by = excluded.withdrawn_by",
            map(astuple, self.added),
        )


class AnswerReader:
    """Reads one monitor's answers as they will be with some changes. It can work without a database."""

    def __init__(
        self, connection: sqlite3.Connection | None, monitor: str, changes: AnswerChanges | None = None
    ) -> None:
        self.connection, self.monitor, self._changes = connection, monitor, changes or AnswerChanges()

    def after(self, changes: AnswerChanges) -> "AnswerReader":
        return AnswerReader(self.connection, self.monitor, AnswerChanges(self._changes, changes))

    def of_recipe(self, recipe: str) -> list[Answer]:
        """Like the next two, it includes the rows that were replaced, and gives the oldest first."""
        return self._rows("+recipe = ?", recipe, lambda answer: answer.recipe == recipe)

    def of_number(self, number: int) -> list[Answer]:
        return self._rows("number = ?", number, lambda answer: answer.number == number)

    def of_verdicts(self, ids: Collection[str]) -> list[Answer]:
        wanted = set(ids)
        return self._rows(f"verdict {_AMONG}", json.dumps([*wanted]), lambda answer: answer.verdict in wanted)

    def lessons(self, recipe: str) -> list[Answer]:
        teaching = self._rows("recipe = ? AND teaches", recipe, lambda a: a.recipe == recipe and a.teaches)
        firsts = {a.lesson or 0: a for a in reversed(teaching) if a.replaced_by is None and a.is_binding}
        return [firsts[lesson] for lesson in sorted(firsts)]

    def highest_number(self) -> int:
        query = "SELECT max(number) FROM answers WHERE monitor = ? AND typeof(number) = 'integer'"
        return (self._fetch(query, self.monitor) or [(0,)])[0][0] or 0

    def highest_lesson(self, recipe: str) -> int:
        query = (
            "SELECT max(lesson) FROM answers WHERE monitor = ? AND recipe = ? AND typeof(lesson) = 'integer'"
        )
        return (self._fetch(query, self.monitor, recipe) or [(0,)])[0][0] or 0

    def positions(self, answers: Collection[Answer]) -> dict[str, int]:
        """The positions of those of the answers' verdicts that the history still has, by their ids."""
        wanted = {answer.verdict for answer in answers}
        found = self.verdicts_of({answer.cycle for answer in answers if answer.result})
        return {each.id: each.position for each in found if each.id in wanted}

    def verdicts_of(self, cycles: Collection[str]) -> list[Located]:
        """All verdicts on cycles with these ids, oldest first."""
        if not (self.connection and cycles):
            return []
        query = (
            f"{_LOCATE} position IN (SELECT position FROM history_index "
            "INDEXED BY history_by_cycle WHERE kind IN (SELECT kind FROM history_kinds WHERE monitor = ?1) "
            "AND cycle IN (SELECT value FROM json_each(?2))) "
            f"UNION {_LOCATE} position > ?3 AND monitor = ?1 "
            "AND cycle IN (SELECT value FROM json_each(?2)) ORDER BY position"
        )
        found = self._fetch(query, self.monitor, json.dumps([*cycles]), index.end(self.connection))
        return [Located(*row) for row in found]

    def _fetch(self, query: str, *values: object) -> list[Any]:
        return self.connection.execute(query, values).fetchall() if self.connection else []

    def _rows(self, condition: str, value: object, matches: Callable[[Answer], bool]) -> list[Answer]:
        # The plus keeps SQLite from going through all of the monitor's rows to find a few verdicts.
        own = "+monitor = ?" if condition.startswith("verdict") else "monitor = ?"
        where = f"{own} AND {condition} ORDER BY +rowid"
        stored = _select(self.connection, where, self.monitor, value) if self.connection else []
        merged = {_key(answer): answer for answer in stored} | self._changes.rows
        found = (a for a in merged.values() if a and a.monitor == self.monitor and matches(a))
        return sorted(found, key=lambda answer: answer.number)


def prune(connection: sqlite3.Connection, up_to: int) -> None:
    """Deletes the answers to the verdicts up to this position, which are about to be deleted."""
    pruned = "SELECT id FROM history WHERE position <= ?"
    connection.execute(f"DELETE FROM answers WHERE verdict IN ({pruned}) AND NOT is_kept", (up_to,))


def merge(connection: sqlite3.Connection, taken: Collection[tuple[str, str]]) -> set[tuple[str, str]]:
    """Fills a new database with the present answers, and the backup's for the recipes `taken`.

    In those recipes, the answers that the backup lacks are withdrawn, or deleted if it has another one for
    the cycle. Returns the other recipes whose lessons know their answers by numbers that have changed.
    See merging.py for the names of the databases.
    """
    execute = connection.execute
    connection.create_function("is_taken", 2, lambda *recipe: recipe in taken, deterministic=True)
    execute(
        "INSERT INTO main.answers SELECT * FROM backup.answers WHERE is_taken(monitor, recipe) ORDER BY rowid"
    )
    # What came with an imported baseline goes with it.
    execute(
        "CREATE TABLE backup.later AS SELECT * FROM present.answers own WHERE NOT is_taken(monitor, recipe) "
        "OR via != 'import' AND NOT EXISTS (SELECT 1 FROM main.answers "
        "WHERE (verdict, monitor) = (own.verdict, own.monitor) AND (time = own.time OR kind != 'dismiss')) "
        "ORDER BY rowid"
    )
    execute(
        "UPDATE later SET withdrawn_by = 0, is_kept = 0, replaced_by = NULL "
        "WHERE is_taken(monitor, recipe) AND kind != 'dismiss'"
    )
    # A gateway that has started afresh has used the backup's numbers for other answers.
    clashing = "SELECT DISTINCT monitor FROM later JOIN main.answers USING (monitor, number)"
    renumbered = execute(f"{clashing} WHERE later.time != answers.time").fetchall()
    highest = "(SELECT coalesce(max({}), 0) FROM main.answers WHERE monitor = ?1)"
    numbers, lessons = highest.format("number"), highest.format("lesson")
    connection.executemany(
        f"UPDATE later SET number = number + {numbers}, replaced_by = replaced_by + {numbers}, "
        f"lesson = lesson + {lessons} WHERE monitor = ?1",
        renumbered,
    )
    execute("INSERT OR IGNORE INTO main.answers SELECT * FROM later")
    same_cycle = "FROM main.answers other WHERE (other.verdict, other.monitor) = (own.verdict, own.monitor)"
    execute(
        f"DELETE FROM main.answers AS own WHERE kind = 'dismiss' AND EXISTS (SELECT 1 {same_cycle} "
        "AND other.number < own.number AND other.replaced_by IS NULL)"
    )
    following = f"(SELECT min(number) {same_cycle} AND other.number > own.number)"
    execute(f"UPDATE main.answers AS own SET replaced_by = {following} WHERE {following} NOT NULL")
    execute(
        "DELETE FROM main.answers WHERE NOT is_kept AND cycle NOT IN (SELECT cycle FROM main.history_index "
        "UNION ALL SELECT cycle FROM main.history WHERE position > ?)",
        (index.end(connection),),
    )
    changed = execute("SELECT DISTINCT monitor, recipe FROM later WHERE kind != 'dismiss'").fetchall()
    return {recipe for recipe in changed if recipe not in taken and recipe[:1] in renumbered}


def counted_by_merge(connection: sqlite3.Connection, monitor: str) -> Counter[tuple[str, str]]:
    """How `merge` has changed the monitor's rows in force, by result and kind."""
    change = Counter[tuple[str, str]]()
    for side, sign in (("main", 1), ("present", -1)):
        own = f"{side}.answers WHERE monitor = ? AND {_IN_FORCE}"
        query = f"SELECT result, kind, count(*) FROM {own} GROUP BY result, kind"
        change.update({(result, kind): sign * n for result, kind, n in connection.execute(query, (monitor,))})
    return change


def _key(answer: Answer) -> tuple[str, str, int]:
    return answer.verdict, answer.monitor, answer.number


def _select(connection: sqlite3.Connection, condition: str, *values: object) -> list[Answer]:
    """A damaged row is skipped."""
    if schema.version_of(connection) < legacy.FIRST_WITH_ANSWERS:
        return []
    found = []
    for row in connection.execute(f"SELECT * FROM answers WHERE {condition}", values).fetchall():
        with suppress(msgspec.ValidationError):
            found.append(msgspec.convert(row, Answer, strict=False))
    return found
