"""Connects the pipeline to the state folder, for the daemon and for commands that run without one."""

import errno
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import attrgetter

import msgspec

from epagent.config.settings import Config
from epagent.ingest.cycles.curves import Curves
from epagent.logs import RateLimit, log
from epagent.monitor.pipeline import Pipeline
from epagent.monitor.refusals import Refusals
from epagent.monitor.repair import close_gaps, repair_after_damage
from epagent.monitor.services import Background, Services
from epagent.plugin import MonitorState
from epagent.plugin.outputs import AlarmChange, CycleVerdict
from epagent.store.database import Database
from epagent.store.folder import Folder
from epagent.store.outbox import NOTICE, Row
from epagent.store.records import Recording

# A change in one of these is committed at once, as operators watch them. Counts of readings can wait.
_URGENT_FIELDS = attrgetter("reasons", "ready", "alarm", "shelved_until", "learning", "notices", "lessons")
_CATCH_UP_AT_START, _CATCH_UP_AT_RELOAD = 60, 0.2  # seconds; systemd allows a start 300


class EventRecorder:
    """Puts verdicts and alarms into the outbox and the history, and logs them once they are stored."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._encode = msgspec.json.Encoder().encode
        self._rate_limit = RateLimit()
        self._unlogged: list[AlarmChange | CycleVerdict] = []

    def verdict(self, verdict: CycleVerdict, curves: Curves | None) -> None:
        payload = self._encode(verdict)
        outcome = NOTICE if verdict.notice else verdict.result
        self._database.outbox.add(verdict.id, verdict.monitor, outcome, payload)
        self._database.history.add(verdict, payload, Recording.of(verdict.cycle, curves) if curves else None)
        if verdict.notice:
            self._unlogged.append(verdict)
        if verdict.result == "invalid" and self._rate_limit.allows(verdict.monitor):
            log.warning(
                "cycle not judged", monitor=verdict.monitor, cycle=verdict.cycle, reason=verdict.reason
            )

    def alarm(self, change: AlarmChange) -> None:
        self._database.outbox.add(change.id, change.monitor, change.event, self._encode(change))
        self._unlogged.append(change)

    def write_log(self) -> None:
        """Logs the alarms and notices. Call it once they are stored and have been handed to the sinks."""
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


@dataclass
class News:
    """The events and monitor states that were committed since the last `pop_news`."""

    events: list[Row] = field(default_factory=list)
    states: dict[str, MonitorState] = field(default_factory=dict)
    events_dropped: bool = False  # then `events` may hold some that the outbox does not


class StoredPipeline:
    """A pipeline with its database. A commit stores all of its changes in one transaction."""

    def __init__(self, config: Config, folder: Folder, refusals: Refusals, background: Background) -> None:
        """Locks the folder. The caller must unlock it."""
        self.folder, self._refusals, self._news = folder, refusals, News()
        folder.lock()
        _require_writable(folder)
        self.database = Database(folder)
        self._catch_up(config, _CATCH_UP_AT_START)
        if damage := folder.damage():
            repair_after_damage(self.database, config, damage, refusals)
            self.database.commit()
            folder.forget_damage()
        self.newest_unusual_event = self.database.outbox.newest  # any but an `ok` or `learning` verdict
        self._apply_agent_settings(config)
        close_gaps(self.database.state, config)
        self.recorder = EventRecorder(self.database)
        state, history = self.database.state, self.database.history
        services = Services(
            state,
            self.recorder,
            refusals,
            background,
            history.add_trend_event,
            folder.database,
            history.answers,
        )
        self.pipeline = Pipeline(config, services)

    def configure(self, config: Config) -> None:
        """Applies a new configuration. Call it just after a commit."""
        self._catch_up(config, _CATCH_UP_AT_RELOAD)
        if config.monitors.keys() - self.pipeline.config.monitors.keys():
            close_gaps(self.database.state, config)
        self.pipeline.configure(config)
        self._apply_agent_settings(config)

    def limit_history(self, megabytes: float) -> None:
        self.database.history.upkeep.limit_bytes = int(megabytes * 1e6)

    def stage(self) -> None:
        """Makes the pipeline's changes part of the next commit."""
        self._news.states |= self.pipeline.save()

    def has_news(self, shown: Mapping[str, MonitorState]) -> bool:
        """Whether a commit would let out an event, or change how a monitor is shown."""
        if self.database.outbox.pending:
            return True
        self.stage()
        return any(
            name not in shown or _URGENT_FIELDS(state) != _URGENT_FIELDS(shown[name])
            for name, state in self._news.states.items()
        )

    def commit(self) -> None:
        """Stores all changes. If it raises, they stay pending, and it can be called again."""
        database, outbox = self.database, self.database.outbox
        self.stage()
        if not database.changed:
            return
        events = outbox.pending
        database.commit()
        self._news.events += events
        unusual = (row[0] for row in reversed(events) if row[3] not in ("ok", "learning"))
        self.newest_unusual_event = next(unusual, self.newest_unusual_event)
        if outbox.dropped_now:
            self._news.events_dropped = True
            self._refusals.add("outbox", "outbox_full", f"outbox_limit is {outbox.limit}", outbox.dropped_now)
            for sink, count in outbox.lost_now.items():
                self._refusals.add(f"sinks.{sink}", "outbox_full", f"outbox_limit is {outbox.limit}", count)

    def pop_news(self) -> News:
        news, self._news = self._news, News()
        return news

    def _apply_agent_settings(self, config: Config) -> None:
        self.database.outbox.limit = config.agent.outbox_limit
        self.database.outbox.set_sinks(config.sinks)

    def _catch_up(self, config: Config, seconds: float) -> None:
        """Updates the history's index and trends. They need the old settings, so this goes first."""
        self.limit_history(config.agent.history_mb)
        self.database.catch_up(seconds)


def _require_writable(folder: Folder) -> None:
    for path in (folder.path, folder.database):
        if path.exists() and not os.access(path, os.R_OK | os.W_OK):
            code = errno.EROFS if os.statvfs(path).f_flag & os.ST_RDONLY else errno.EACCES
            raise OSError(code, os.strerror(code), str(path))
