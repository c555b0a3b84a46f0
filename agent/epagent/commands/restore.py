"""Puts a backup's baselines in force."""

import sqlite3
from contextlib import closing
from urllib.parse import unquote

from epagent.commands.order import Order, title
from epagent.commands.request import Reply
from epagent.monitor.monitor import Monitor
from epagent.store import backup, records
from epagent.store.folder import StateError, connect, is_damage
from epagent.store.records import MonitorRecord, StoredMonitor
from epagent.store.state import State

_CATCH_UP_SECONDS = 10  # no cycle is judged meanwhile


def restore(order: Order) -> Reply:
    """From the file that `epagent restore` has left in the state folder."""
    folder, database = order.stored.folder, order.database
    if not folder.restoring.exists():
        raise ValueError("use `epagent restore FILE` on the gateway")
    before = folder.path / "before-restore.db"
    try:
        order.stored.commit()
        database.catch_up(_CATCH_UP_SECONDS)
        backup.prepare(folder.restoring)
        backup.copy(database.connection, before)
        with closing(connect(folder.restoring, "ro")) as connection:
            stored = State(connection)
            restored = {
                name: StoredMonitor(stored, name).record.get() for name in StoredMonitor.names(stored)
            }
        backup.merge(database.connection, folder.restoring)
    except (StateError, sqlite3.Error, OSError) as error:
        remedy = ""
        if is_damage(error):
            folder.suspect_damage()
            remedy = "; restart the daemon, which mends its state, and restore again"
        raise ValueError(f"nothing was restored: {error}{remedy}") from None
    finally:
        folder.restoring.unlink(missing_ok=True)
    database.history.look_again(database.connection)
    database.catch_up(_CATCH_UP_SECONDS)
    for name in {*restored, *StoredMonitor.names(database.state)}:
        slot = StoredMonitor(database.state, name).record
        slot.put(_going_on(slot.get() or MonitorRecord(), restored.get(name)))
    for monitor in order.pipeline.monitors.values():
        if monitor.alarm.active:
            _keep_in_sight(database.state, monitor)
    order.pipeline.configure(order.config, everything=True)
    warnings = [
        f"{title(monitor, recipe)}: {recipe.problem}"
        for monitor in order.pipeline.monitors.values()
        for recipe in monitor.recipes.values()
        if recipe.problem
    ]
    return {"message": f"restored; the state from before is kept as {before}", "warnings": warnings}


def _going_on(present: MonitorRecord, restored: MonitorRecord | None) -> MonitorRecord:
    """Counters go on from whichever has seen more of the machine. An alarm ends only with an event."""
    record = max(present, restored or present, key=lambda r: r.cycles - r.results["invalid"])
    if present.alarm.latest or present.alarm.shelved_until is not None:
        record.alarm = present.alarm
    record.unjudged, record.damage, record.cutting = "", "", present.cutting
    return record


def _keep_in_sight(state: State, monitor: Monitor) -> None:
    """A machine in alarm stays although the backup does not know it, and learns nothing unasked."""
    if machine := monitor.name.partition(":")[2]:
        records.machines(state, monitor.group).put(unquote(machine), b"")
    if cause := monitor.record.alarm.raised_by:
        StoredMonitor(state, monitor.name).recipe_names.put(cause.recipe, b"")
