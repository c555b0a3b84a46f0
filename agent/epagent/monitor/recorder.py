"""Puts the monitors' output in the outbox, the history and the log."""

import msgspec

from epagent.ingest.cycles.curves import Curves
from epagent.logs import Brake, log
from epagent.plugin.outputs import AlarmChange, CycleVerdict
from epagent.store.database import Database
from epagent.store.records import Recording


class Recorder:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._encode = msgspec.json.Encoder().encode
        self._brake = Brake()
        self._unlogged: list[AlarmChange] = []

    def verdict(self, verdict: CycleVerdict, curves: Curves | None) -> None:
        payload = self._encode(verdict)
        self._database.outbox.add(verdict.id, verdict.monitor, verdict.result, payload)
        self._database.history.add(verdict, payload, Recording.of(verdict.cycle, curves) if curves else None)
        if verdict.result == "invalid" and self._brake.allows(verdict.monitor):
            log.warning(
                "cycle not judged", monitor=verdict.monitor, cycle=verdict.cycle, reason=verdict.reason
            )

    def alarm(self, change: AlarmChange) -> None:
        self._database.outbox.add(change.id, change.monitor, change.event, self._encode(change))
        self._unlogged.append(change)

    def write_log(self) -> None:
        """To be called once the alarms are stored and on their way."""
        for change in self._unlogged:
            if change.event == "raised":
                log.warning(
                    "alarm raised",
                    monitor=change.monitor,
                    cycle=change.verdict.cycle,
                    reason=change.verdict.reason,
                )
            else:
                log.info(f"alarm {change.event}", monitor=change.monitor, by=change.by)
        self._unlogged.clear()
