"""Puts a backup's baselines in force."""

import sqlite3
from contextlib import closing

from epagent.commands.order import Order
from epagent.store import backup
from epagent.store.folder import StateError, connect
from epagent.store.records import MonitorRecord, StoredMonitor
from epagent.store.state import State


def restore(order: Order) -> str:
    """From the file that `epagent restore` has left in the state folder."""
    folder, database = order.stored.folder, order.database
    if not folder.restoring.exists():
        raise ValueError("use `epagent restore FILE` on the gateway")
    before = folder.path / "before-restore.db"
    try:
        order.stored.commit()
        backup.prepare(folder.restoring)
        backup.copy(database.connection, before)
        with closing(connect(folder.restoring, "ro")) as connection:
            stored = State(connection)
            records = {name: StoredMonitor(stored, name).record.get() for name in StoredMonitor.names(stored)}
        backup.merge(database.connection, folder.restoring)
    except (StateError, sqlite3.Error, OSError) as error:
        raise ValueError(f"nothing was restored: {error}") from None
    finally:
        folder.restoring.unlink(missing_ok=True)
    database.history.find_end(database.connection)
    for name, restored in records.items():
        # Counters and alarms go on from whichever has seen more of the machine.
        slot = StoredMonitor(database.state, name).record
        present = slot.get() or MonitorRecord()
        record = max(present, restored or present, key=lambda r: r.cycles - r.results["invalid"])
        record.unjudged, record.cutting = "", present.cutting
        slot.put(record)
    order.pipeline.configure(order.config, everything=True)
    return f"restored; the state from before is kept as {before}"
