"""Reads the record of actions a page at a time."""

import sqlite3
from typing import NamedTuple

import msgspec

from epagent.store.records import Action


class ActionPage(NamedTuple):
    actions: dict[int, Action]  # by number, newest first
    older: int | None  # the next page's `before`


def action_page(connection: sqlite3.Connection, count: int, before: int | None) -> ActionPage:
    query = "SELECT number, action FROM actions WHERE number < ? ORDER BY number DESC LIMIT ?"
    rows = connection.execute(query, (2**63 - 1 if before is None else before, count + 1)).fetchall()
    actions = {number: msgspec.json.decode(action, type=Action) for number, action in rows[:count]}
    return ActionPage(actions, min(actions) if len(rows) > count else None)
