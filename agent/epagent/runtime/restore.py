"""Puts a backup's baselines in force."""

import sqlite3
from contextlib import closing

from msgspec import msgpack

from epagent.runtime.engine import Engine
from epagent.runtime.monitor import MonitorRecord
from epagent.store import backup
from epagent.store.folder import StateError, connect
from epagent.store.state import State


def restore(engine: Engine) -> str:
    """From the file that `epagent restore` has left in the state folder. Runs in the pipeline's thread."""
    folder, database = engine.folder, engine.database
    if not folder.restoring.exists():
        raise ValueError("use `epagent restore FILE` on the gateway")
    engine.commit()
    before = folder.path / "before-restore.db"
    try:
        backup.prepare(folder.restoring)
        backup.copy(database.connection, before)
        with closing(connect(folder.restoring, "ro")) as connection:
            stored = State(connection)
            names = [owner.partition("/")[2] for owner in stored.owners("monitor/")]
            records = {name: MonitorRecord.load(stored, name) for name in names}
        backup.merge(database.connection, folder.restoring)
    except (StateError, sqlite3.Error, OSError) as error:
        raise ValueError(f"nothing was restored: {error}") from None
    finally:
        folder.restoring.unlink(missing_ok=True)
    database.history.find_end(database.connection)
    for name, restored in records.items():
        # Counters and alarms go on from whichever has seen more of the machine.
        present = MonitorRecord.load(database.state, name)
        record = max(present, restored, key=lambda r: r.cycles - r.results["invalid"])
        record.unjudged, record.cutting = "", present.cutting
        database.state.put(f"monitor/{name}", "record", msgpack.encode(record))
    engine.pipeline.configure(engine.config, everything=True)
    return f"restored; the state from before is kept as {before}"
