"""Reads the lessons in force from the store, for the pages."""

import sqlite3

from epagent.store.keyvalue import Damaged, State
from epagent.store.records import LessonNote, StoredMonitor, StoredRecipe


def of_recipe(recipe: StoredRecipe) -> list[LessonNote] | None:
    """Returns the recipe's lessons, oldest first, or None if it has no intact baseline."""
    try:
        record = recipe.record.get()
        if not record or not record.versions:
            return None
        version = record.versions[-1]
        numbers = recipe.lesson_numbers(version).get() or ()
        lessons = [recipe.lesson(version, number).get() for number in numbers]
    except Damaged:  # the monitor reports it
        return None
    return [lesson.note for lesson in lessons if lesson]


def by_verdict(connection: sqlite3.Connection, monitor: str | None) -> dict[str, LessonNote]:
    """Returns lessons by their verdicts' ids: of one machine, of a monitor's machines, or of all monitors."""
    state, notes = State(connection), []
    for name in StoredMonitor.names(state):
        if monitor in (None, name, name.partition(":")[0]):
            stored = StoredMonitor(state, name)
            for recipe in stored.recipe_names.names():
                notes += of_recipe(stored.recipe(recipe)) or []
    return {note.verdict: note for note in notes if note.verdict}
