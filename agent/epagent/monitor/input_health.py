"""Counts each source's readings across restarts, and finds the monitors whose input is refused or stuck."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from epagent.config.settings import Config
from epagent.ingest.account import RefusalStreak, SourceCounts
from epagent.ingest.formats.waiting import WaitingBytes
from epagent.ingest.intake import Refusal
from epagent.ingest.paths import from_origin, is_origin_field, topic_matches
from epagent.ingest.values import to_label
from epagent.monitor import refusals
from epagent.monitor.monitor import Monitor
from epagent.plugin.outputs import SourceAccount
from epagent.store import records
from epagent.store.keyvalue import State

Groups = Mapping[str, Mapping[str, Monitor]]  # by configured monitor and machine


@dataclass
class _Backlog:
    """The bytes of an unfinished reading in one stream, and how long the first of them has waited."""

    waiting: WaitingBytes
    taken: int  # the source's count when they came
    seconds: float = 0.0


class InputHealth:
    """Keeps each source's counts of readings, and each monitor's problems with its input.

    A row of its own would cost each commit a page of flash. So a source's counts are stored in the record of
    a monitor that is written anyway. At a start, the copy with the highest count is the latest.
    """

    def __init__(self, state: State, groups: Groups) -> None:
        self._stored, self._groups = records.source_counts(state), groups
        self.counts = self._stored.items()
        self.changed_monitors: set[str] = set()  # configured names; a problem has begun or ended
        self._saved: dict[str, int] = {}
        self._backlogs: dict[tuple[str, str], _Backlog] = {}  # by source and stream
        for name in records.StoredMonitor.names(state):
            record = records.StoredMonitor(state, name).record.get()
            for source, counts in record.source_books.items() if record else ():
                if counts.received > self.counts.setdefault(source, counts).received:
                    self.counts[source] = counts

    def configure(self, config: Config) -> None:
        for (source, stream), backlog in list(self._backlogs.items()):
            old, new = self._config.sources[source], config.sources.get(source)
            if new != old:  # the remedy may have been applied, which the next bytes will show
                self.changed_monitors.update(config.monitors_of(source))
                backlog.waiting, backlog.seconds = backlog.waiting._replace(problem=""), 0.0
            if not new or (new.settings, new.keys.format) != (old.settings, old.keys.format):
                del self._backlogs[source, stream]
        self._config: Config = config
        for source in config.sources:
            counts, fed = self.counts.setdefault(source, SourceCounts()), config.monitors_of(source)
            counts.streaks = {key: streak for key, streak in counts.streaks.items() if key[0] in fed}
        self.store_separately()

    def store_separately(self) -> None:
        """Stores the counts in their own rows. Call it when a monitor's record may have been erased."""
        for source, counts in self.counts.items():
            self._saved[source] = counts.received
            if counts.received and counts != self._stored.get(source):
                self._stored.put(source, counts)

    def save(self, sources: Iterable[str], changed: Iterable[Monitor]) -> None:
        """Call it before the changed monitors are saved, as it may put counts into their records."""
        for source in sources:
            counts = self.counts[source]
            if counts.received != self._saved[source]:
                self._saved[source] = counts.received
                if monitor := next((each for each in changed if source in each.settings.sources), None):
                    monitor.record.source_books[source] = counts
                else:
                    self._stored.put(source, counts)

    def accounts(self) -> dict[str, SourceAccount]:
        each_source = ((source, self.counts[source]) for source in self._config.sources)
        return {
            name: SourceAccount(counts.received, counts.taken, counts.refused.copy())
            for name, counts in each_source
        }

    def waiting_bytes(self) -> dict[str, int]:
        """By source, the bytes that have arrived and are not yet a whole reading. Empty where none wait."""
        sizes: dict[str, int] = {}
        for (source, _), backlog in self._backlogs.items():
            sizes[source] = sizes.get(source, 0) + backlog.waiting.size
        return sizes

    def note_waiting(self, source: str, stream: str, waiting: WaitingBytes | None) -> None:
        before = self._backlogs.pop((source, stream), None)
        if waiting:
            seconds = (
                before.seconds if before and waiting.problem and before.waiting.line == waiting.line else 0.0
            )
            self._backlogs[source, stream] = _Backlog(waiting, self.counts[source].taken, seconds)
        if before and before.seconds:
            self.changed_monitors.update(self._overdue(source, before))

    def refused(self, source: str, refusal: Refusal) -> None:
        weight = refusals.LINE if refusal.in_stream else refusals.MESSAGE
        if refusal.reason == "missing_field" and not refusal.is_for_them:
            weight = refusals.FOREIGN
        for group in refusal.monitors:
            machine = self._machine(group, refusal.origin)
            if machine and machine not in self._groups[group]:
                continue
            streak = self.counts[source].streaks.setdefault(
                (group, machine, refusal.is_for_them), RefusalStreak()
            )
            before, patience = streak.problem, self._config.monitors[group].stale_after
            refusals.extend_streak(streak, refusal.reason, refusal.detail, weight * refusal.times, patience)
            if streak.problem != before:
                self.changed_monitors.add(group)

    def taken(self, source: str, taker: str, origin: str, listeners: Iterable[str]) -> None:
        """Ends the run of refusals for the monitor that took a row.

        It also ends the runs of other monitors that listen there, unless the refused input was theirs.
        """
        for group, is_theirs in [(taker, True), *((group, False) for group in listeners)]:
            for machine in {"", self._machine(group, origin)}:
                streak = self.counts[source].streaks.pop((group, machine, is_theirs), None)
                if streak and streak.problem:
                    self.changed_monitors.add(group)

    def wait(self, seconds: float) -> None:
        for counts in self.counts.values():
            for streak in counts.streaks.values():
                streak.seconds += seconds
        for (source, _), backlog in self._backlogs.items():
            if backlog.waiting.problem:
                before = self._overdue(source, backlog)
                # One odd file is no problem while readings come from the others.
                is_stuck = backlog.taken == self.counts[source].taken
                backlog.seconds = backlog.seconds + seconds if is_stuck else 0.0
                self.changed_monitors.update(self._overdue(source, backlog) ^ before)

    def problems_of(self, monitor: Monitor) -> Iterator[str]:
        """For each of its sources, why the input keeps being refused or is never complete."""
        for source in monitor.settings.sources:
            for (group, machine, _), streak in self.counts[source].streaks.items():
                meant = group == monitor.group and (
                    not machine or self._groups[group].get(machine) is monitor
                )
                if meant and streak.problem:
                    yield streak.problem
                    break
        for (source, _), backlog in self._backlogs.items():
            if backlog.seconds and monitor.group in self._overdue(source, backlog):
                machine = self._machine(monitor.group, backlog.waiting.origin)
                if not machine or self._groups[monitor.group].get(machine) is monitor:
                    yield backlog.waiting.problem

    def _overdue(self, source: str, backlog: _Backlog) -> set[str]:
        """The configured monitors for which these bytes have waited too long."""
        return {
            group
            for group, settings in self._config.monitors_of(source).items()
            if backlog.seconds >= settings.stale_after
            and (settings.topic is None or topic_matches(settings.topic, backlog.waiting.origin))
        }

    def _machine(self, group: str, origin: str) -> str:
        """The machine that the topic or the file's name shows. Empty if it shows none."""
        field = self._config.monitors[group].machine
        if field is None or not origin or not is_origin_field(field):
            return ""
        return to_label(from_origin(origin, field)) or ""
