"""Reads the record of actions a page at a time."""

import sqlite3
from typing import NamedTuple

from epagent.store.history.rows import action_of
from epagent.store.records import Action


class ActionPage(NamedTuple):
    actions: dict[int, Action]  # by number, newest first
    older: int | None  # the next page's `before`


def action_page(connection: sqlite3.Connection, count: int, before: int | None) -> ActionPage:
    """A damaged one is left out."""
    query = "SELECT number, CAST(action AS BLOB) FROM actions WHERE number < ? ORDER BY number DESC LIMIT ?"
    rows = connection.execute(query, (2**63 - 1 if before is None else before, count + 1)).fetchall()
    actions = {number: action for number, stored in rows[:count] if (action := action_of(stored))}
    return ActionPage(actions, rows[count - 1][0] if len(rows) > count else None)
