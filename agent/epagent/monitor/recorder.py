"""Puts the monitors' output in the outbox, the history and the log."""

import msgspec

from epagent.ingest.cycles.curves import Curves
from epagent.logs import Brake, log
from epagent.plugin.outputs import AlarmChange, CycleVerdict
from epagent.store.database import Database
from epagent.store.outbox import NOTICE
from epagent.store.records import Recording


class Recorder:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._encode = msgspec.json.Encoder().encode
        self._brake = Brake()
        self._unlogged: list[AlarmChange | CycleVerdict] = []

    def verdict(self, verdict: CycleVerdict, curves: Curves | None) -> None:
        payload = self._encode(verdict)
        outcome = NOTICE if verdict.notice else verdict.result
        self._database.outbox.add(verdict.id, verdict.monitor, outcome, payload)
        self._database.history.add(verdict, payload, Recording.of(verdict.cycle, curves) if curves else None)
        if verdict.notice:
            self._unlogged.append(verdict)
        if verdict.result == "invalid" and self._brake.allows(verdict.monitor):
            log.warning(
                "cycle not judged", monitor=verdict.monitor, cycle=verdict.cycle, reason=verdict.reason
            )

    def alarm(self, change: AlarmChange) -> None:
        self._database.outbox.add(change.id, change.monitor, change.event, self._encode(change))
        self._unlogged.append(change)

    def write_log(self) -> None:
        """To be called once the alarms and notices are stored and on their way."""
        for news in self._unlogged:
            if isinstance(news, CycleVerdict):
                recipe = {"recipe": news.recipe} if news.recipe else {}
                log.warning("notice", monitor=news.monitor, cycle=news.cycle, change=news.notice, **recipe)
            elif news.event == "raised":
                cause = news.verdict
                fault = {"fault": cause.fault} if cause.fault else {}
                log.warning(
                    "alarm raised", monitor=news.monitor, cycle=cause.cycle, reason=cause.reason, **fault
                )
            else:
                log.info(f"alarm {news.event}", monitor=news.monitor, by=news.by)
        self._unlogged.clear()
