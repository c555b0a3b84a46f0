"""Makes answers of the lessons that formats 1 to 3 stored with each baseline. It is a step of the migration.

The detectors' own records of the lessons are kept as they are, so each baseline judges as before until its
recipe gets another answer.
"""

import json
import sqlite3
from collections import Counter, defaultdict
from contextlib import suppress
from itertools import groupby
from typing import Literal, NamedTuple, TypeVar

import msgspec
from msgspec.structs import astuple, replace

from epagent.core.checks import model
from epagent.ingest.cycles.curves import Curves
from epagent.store.keyvalue import BASELINES, Damaged, Slot, State
from epagent.store.records import (
    Answer,
    Baseline,
    DerivedLessons,
    RecipeRecord,
    Recording,
    StoredMonitor,
    count_answers,
    id_without_verdict,
)

V = TypeVar("V")


class _Note(msgspec.Struct):
    """Who taught which cycle as good or bad."""

    number: int
    kind: Literal["accept", "reject"]
    cycle: str
    name: str | None = None
    verdict: str = ""
    by: str = ""
    time: str = ""
    after: str = ""


class _StoredLesson(msgspec.Struct):
    """A lesson of a baseline. `request` is the first lesson of its command, or 0 if it had none."""

    note: _Note
    request: int
    taught: bytes


class _Group(msgspec.Struct):
    """Cycles that left Review together. A dismissal has no lessons."""

    verdicts: list[str]
    lessons: list[int] = []
    version: int = 0


class _Counts(msgspec.Struct):
    """The field of a recipe's record that showed a missing lesson."""

    lesson_counts: dict[int, int] = {}


class _Lesson(NamedTuple):
    """A stored lesson as an answer without a number."""

    answer: Answer
    request: int


def convert_lessons(connection: sqlite3.Connection) -> None:
    state, recipes = State(connection), defaultdict(list)
    for owner in state.owners("recipe/"):
        monitor, _, recipe = owner.removeprefix("recipe/").partition("/")
        recipes[monitor].append(recipe)
    converters = [_Converter(state, monitor, names) for monitor, names in recipes.items()]
    ids = [answer.verdict for converter in converters for answer in converter.answers]
    query = "SELECT id, cycle, result FROM history WHERE id IN (SELECT value FROM json_each(?))"
    found = connection.execute(query, (json.dumps(ids),)) if ids else ()
    verdicts = {verdict: (cycle, result) for verdict, cycle, result in found}
    for converter in converters:
        converter.write(connection, verdicts)
    state.write(connection)


class _Converter:
    """Converts the lessons of one monitor."""

    def __init__(self, state: State, monitor: str, recipes: list[str]) -> None:
        self._state, self._monitor, self._stored = state, monitor, StoredMonitor(state, monitor)
        self._given = 0
        self.answers: list[Answer] = []
        for recipe in recipes:
            self._convert(recipe)

    def write(self, connection: sqlite3.Connection, verdicts: dict[str, tuple[str, str]]) -> None:
        """`verdicts` has the cycle's id and the result of each verdict that the history still holds."""
        answers = []
        for answer in self.answers:
            if answer.verdict in verdicts and answer.verdict.rsplit("-", 2)[0] == self._monitor:
                cycle, result = verdicts[answer.verdict]
                answers.append(replace(answer, cycle=cycle, result=result))
            elif answer.is_kept:
                answers.append(answer)
        columns = ", ".join("?" * len(Answer.__struct_fields__))
        connection.executemany(f"INSERT OR IGNORE INTO answers VALUES ({columns})", map(astuple, answers))
        in_force = Counter[tuple[str, str]](
            (each.result, each.kind) for each in answers if each.replaced_by is None
        )
        if self._given and (record := _read(self._stored.record)):
            record.answers_given, record.answers = self._given, count_answers(record.answers, in_force)
            self._stored.record.put(record)

    def _convert(self, recipe: str) -> None:
        stored, owner = self._stored.recipe(recipe), f"recipe/{self._monitor}/{recipe}"
        record = _read(stored.record) or RecipeRecord(stored.versions_found(), rebuilt=True)
        counts = (_read(Slot(self._state, owner, "record", _Counts)) or _Counts()).lesson_counts
        groups = _take(Slot(self._state, owner, "answers", list[_Group])) or []
        in_force: dict[str, Answer] = {}
        for version in record.versions:
            baseline = _read(stored.baseline(version))
            lessons, taught, is_whole = self._take_lessons(recipe, version, baseline, counts.get(version, 0))
            self._answer(record, version, lessons, [g for g in groups if g.version == version], in_force)
            if lessons or record.answers_revision or not is_whole:
                record.with_lessons.append(version)
            data = model.encode(model.Lessons(tuple(taught), record.lessons_given)) if taught else b""
            has_faults = any(not each.is_good for each in taught)
            derived = DerivedLessons(data, record.answers_revision, "", len(lessons), has_faults)
            if is_whole and version in record.with_lessons:
                stored.lessons(version).put(derived)
            elif taught and version == record.versions[-1]:  # the monitor reports the damage
                stored.spare_lessons.put(derived)
        for group in (group for group in groups if not group.lessons):
            self._given += 1
            dismissal = Answer(self._monitor, recipe, "", "", "", "dismiss", teaches=False, via="group")
            for verdict in group.verdicts:
                in_force.setdefault(
                    verdict, replace(dismissal, verdict=verdict, number=self._given, size=len(group.verdicts))
                )
        self.answers += in_force.values()
        if record.with_lessons:
            stored.record.put(record)

    def _answer(
        self,
        record: RecipeRecord,
        version: int,
        lessons: list[_Lesson],
        groups: list[_Group],
        in_force: dict[str, Answer],
    ) -> None:
        """Changes the answers in force from those of the baseline before to those of this one."""
        inherited = {each.answer.verdict: each.answer for each in lessons if not each.request}
        gone = [old for old in in_force.values() if _differs(old, inherited.get(old.verdict))]
        new = [answer for answer in inherited.values() if _differs(answer, in_force.get(answer.verdict))]
        if gone or new:
            self._add([replace(answer, via="import") for answer in new], in_force, gone)
            record.imports[version] = self._given
        record.first_answers[version] = self._given + 1
        for _, command in groupby((each for each in lessons if each.request), lambda each: each.request):
            rows = {each.answer.verdict: each.answer for each in command}
            first, numbers = next(iter(rows.values())), {row.lesson for row in rows.values()}
            taught = {each.answer.verdict for each in lessons}
            for group in (group for group in groups if numbers.intersection(group.lessons)):
                rows |= {
                    v: replace(first, verdict=v, is_kept=False) for v in group.verdicts if v not in taught
                }
            self._add(list(rows.values()), in_force, [in_force[v] for v in rows if v in in_force])
            record.answers_revision += 1
        record.lessons_given = max(record.lessons_given, 0, *(each.answer.lesson or 0 for each in lessons))

    def _add(self, rows: list[Answer], in_force: dict[str, Answer], replaced: list[Answer]) -> None:
        self._given += 1
        self.answers += (replace(in_force.pop(old.verdict), replaced_by=self._given) for old in replaced)
        in_force |= {row.verdict: replace(row, number=self._given, size=len(rows)) for row in rows}

    def _take_lessons(
        self, recipe: str, version: int, baseline: Baseline | None, count: int
    ) -> tuple[list[_Lesson], list[model.AnsweredCycle], bool]:
        """Removes a baseline's lessons. Returns them, the detector's records, and whether all are intact."""

        def take(part: object, kind: type[V]) -> V | None:
            return _take(Slot(self._state, BASELINES, f"{self._monitor}/{version}.{part}/{recipe}", kind))

        def lesson(note: _Note, request: int, cycle: Recording) -> _Lesson:
            verdict = note.verdict or id_without_verdict(self._monitor, cycle)
            answer = Answer(
                self._monitor, recipe, verdict, note.cycle, "", note.kind, note.name, is_kept=True
            )
            answer = replace(answer, lesson=note.number, by=note.by, time=note.time, after=note.after)
            return _Lesson(answer, request)

        fitted = [baseline.cycles[at] for at in baseline.accepted] if baseline else []
        lessons = [lesson(_Note(n, "accept", cycle.id), 0, cycle) for n, cycle in enumerate(fitted, 1)]
        numbers, taught = take("lessons", list[int]) or [], []
        for stored in filter(None, [take(number, _StoredLesson) for number in numbers]):
            with suppress(ValueError):
                each = model.decode_as(model.AnsweredCycle, stored.taught)
                cycle = Recording.of(stored.note.cycle, Curves(each.cycle.values, each.cycle.duration))
                lessons.append(lesson(stored.note, stored.request, cycle))
                taught.append(replace(each, id=lessons[-1].answer.verdict))
        return lessons, taught, len(taught) == max(count, len(numbers))


def _differs(one: Answer, other: Answer | None) -> bool:
    return other is None or (one.kind, one.name, one.lesson) != (other.kind, other.name, other.lesson)


def _read(slot: Slot[V]) -> V | None:
    try:
        return slot.get()
    except Damaged:
        return None


def _take(slot: Slot[V]) -> V | None:
    value = _read(slot)
    slot.put(None)
    return value
