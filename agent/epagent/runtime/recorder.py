"""Puts the monitors' output in the outbox, the history and the log."""

import msgspec

from epagent.ingest.shaping import Shape
from epagent.plugin.outputs import AlarmChange, CycleVerdict
from epagent.runtime.baseline import Recording
from epagent.runtime.logs import Brake, log
from epagent.store.database import Database


class Recorder:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._encode = msgspec.json.Encoder().encode
        self._brake = Brake()
        self._unlogged: list[AlarmChange] = []

    def verdict(self, verdict: CycleVerdict, shape: Shape | None) -> None:
        payload = self._encode(verdict)
        curves = msgspec.msgpack.encode(Recording.of(verdict.cycle, shape)) if shape else None
        self._database.outbox.add(verdict.id, verdict.monitor, verdict.result, payload)
        self._database.history.add(
            verdict.monitor, verdict.id, verdict.cycle, verdict.result, (payload, curves)
        )
        if verdict.result == "invalid" and self._brake.allows(verdict.monitor):
            log.warning(
                "cycle not judged", monitor=verdict.monitor, cycle=verdict.cycle, reason=verdict.reason
            )

    def alarm(self, change: AlarmChange) -> None:
        self._database.outbox.add(change.id, change.monitor, change.event, self._encode(change))
        self._unlogged.append(change)

    @property
    def has_new_alarm(self) -> bool:
        return any(change.event == "raised" for change in self._unlogged)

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
