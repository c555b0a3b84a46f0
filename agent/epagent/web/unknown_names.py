"""Finds the misspelt names in a set of filters, which would otherwise only give an empty list."""

import sqlite3
from collections.abc import Iterator

from epagent.config.settings import Config
from epagent.ingest.message import excerpt
from epagent.ingest.values import to_label
from epagent.store import history
from epagent.store.records import StoredMonitor
from epagent.store.state import State
from epagent.web import lessons
from epagent.web.finding import Filters
from epagent.web.parameters import BadParameter
from epagent.wording import nearest


def unknown_names(connection: sqlite3.Connection, config: Config, filters: Filters) -> Iterator[BadParameter]:
    """A name is known if it is in use, or if the history still has a cycle with it."""
    state, monitor = State(connection), filters.monitor
    stored = StoredMonitor.names(state)
    monitors = {*config.monitors, *stored}
    if (
        monitor
        and monitor not in monitors
        and not history.search(connection, history.Search(monitor), 1).found
    ):
        yield _unknown("monitor", monitor, monitors)
        return
    if filters.recipe:
        recipes = set(history.recipes(connection, monitor))
        for name in stored:
            if monitor in (None, name, name.partition(":")[0]):
                recipes.update(filter(None, StoredMonitor(state, name).recipe_names.names()))
        if (to_label(filters.recipe) or filters.recipe) not in recipes:
            yield _unknown("recipe", filters.recipe, recipes)
    if filters.fault:
        taught = (note.name for note in lessons.by_verdict(connection, monitor).values() if note.name)
        faults = {*history.faults(connection, monitor), *taught}
        if filters.fault.strip() not in faults:
            yield _unknown("fault", filters.fault, faults)


def _unknown(kind: str, name: str, known: set[str]) -> BadParameter:
    return BadParameter(kind, f"there is no {kind} {excerpt(name)}; {nearest(name, known)}")
