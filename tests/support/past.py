"""A history that is written straight into a state folder, with any times and results."""

import msgspec
import numpy as np

from epagent.clock import timestamp
from epagent.ingest.cycles.curves import Curves
from epagent.plugin.outputs import CycleVerdict
from epagent.store.database import Database
from epagent.store.folder import Folder
from epagent.store.records import Design, MonitorRecord, Recording, StoredMonitor

START = 1_800_000_000  # a step of each span begins here


class Past:
    def __init__(self, path, number=0):
        path.mkdir(exist_ok=True)
        self.folder, self.number, self.database = Folder(path), number, None
        self.reopen()

    def reopen(self):
        """As after a crash: nothing is tidied first."""
        self.close()
        self.database = Database(self.folder)
        self.connection = self.database.connection
        self.connection.execute("PRAGMA synchronous = OFF")

    def close(self):
        if self.database:
            self.database.close()

    def limit(self, size):
        self.database.history.upkeep.limit_bytes = size

    def design(self, *sensors, monitor="press"):
        design = Design(sensors, None, None, None, ((1.0, 0.0),) * len(sensors))
        StoredMonitor(self.database.state, monitor).record.put(MonitorRecord(design=design))

    def add(self, time=START, monitor="press", result="ok", score=0.5, cycle=None, values=None, **fields):
        self.number += 1
        name, cycle = f"{monitor}-{self.number}-0a1b2c3d", cycle or str(self.number)
        verdict = CycleVerdict(name, monitor, cycle, timestamp(time), result, score, "", **fields)
        recording = None if values is None else Recording.of(cycle, Curves(np.asarray(values, float)))
        self.database.history.add(verdict, msgspec.json.encode(verdict), recording)
        return verdict

    def commit(self):
        """As the daemon does."""
        self.database.commit()
        self.database.tidy()

    def settle(self):
        self.database.commit()
        self.database.history.upkeep.catch_up(self.connection)

    def one(self, query):
        return self.connection.execute(query).fetchall()[0][0]
