"""Turns the sources' messages into verdicts. `run`, `replay` and `demo` all use it."""

import time
from collections.abc import Callable, Iterable
from functools import partial
from urllib.parse import quote

from epagent.config.settings import Config
from epagent.ingest.cycles.ids import read_id
from epagent.ingest.cycles.rows import Run
from epagent.ingest.formats.decoder import Ended, Interrupted
from epagent.ingest.intake import Intake, Refusal
from epagent.ingest.paths import look_up
from epagent.ingest.settings import Field
from epagent.ingest.values import to_label
from epagent.monitor.input_health import InputHealth
from epagent.monitor.monitor import Monitor
from epagent.monitor.services import Services
from epagent.monitor.status import describe
from epagent.monitor.verdicts import fails_a_limit
from epagent.plugin import Message, MonitorState
from epagent.plugin.outputs import CycleVerdict
from epagent.plugin.station.contract import Part, PartResult
from epagent.store import records
from epagent.wording import counted

_MOST_WAITING_COMMANDS = 200
_WORST_FIRST = ("alarm", "invalid", "learning", "ok")


def machine_monitor(group: str, machine: str) -> str:
    """The full name of a machine's monitor. It is quoted, so that it is safe in an MQTT topic."""
    return f"{group}:{quote(machine, safe='')}" if machine else group


class Pipeline:
    """Owns the monitors, and gives each the readings of its sources. Only one thread may use it."""

    def __init__(self, config: Config, services: Services) -> None:
        self._services, self._state = services, services.state
        self.monitors: dict[str, Monitor] = {}
        self.intakes: dict[str, Intake] = {}
        self.outages: dict[str, str] = {}  # by source; the text is empty until it has tried to connect
        self._unreadable: dict[str, str] = {}  # by source, why some of its input is out of reach
        self._groups: dict[str, dict[str, Monitor]] = {}
        self._changed: set[Monitor] = set()
        self._to_describe: set[Monitor] = set()
        self._used_intakes: set[str] = set()
        # Few of many monitors are busy at once, so each turn looks at these alone.
        self._in_a_cycle: set[Monitor] = set()
        self._calibrating: dict[Monitor, None] = {}  # in the order in which their jobs began
        self._waiting_commands: list[tuple[str, Callable[[], None]]] = []  # with their monitors' names
        self.input_health = InputHealth(self._state, self._groups)
        self.configure(config)

    def configure(self, config: Config, *, everything: bool = False) -> None:
        """Loads the monitors whose settings have changed from the state again. Call `save` first."""
        for group, members in list(self._groups.items()):
            if everything or config.monitors.get(group) != self.config.monitors[group]:
                for monitor in members.values():
                    self._unload(monitor)
                del self._groups[group]
        self.config: Config = config
        self.outages = {name: problem for name, problem in self.outages.items() if name in config.sources}
        for group, settings in config.monitors.items():
            if group not in self._groups:
                self._groups[group] = {}
                for machine in records.machines(self._state, group).names() if settings.machine else [""]:
                    self._load(group, machine)
        self.input_health.configure(config)
        self._unreadable = {name: why for name, why in self._unreadable.items() if name in config.sources}
        counts = {name: intake.readings for name, intake in self.intakes.items()}
        self.intakes = {}
        for name, source in config.sources.items():
            refuse = partial(self._services.refusals.add, f"sources.{name}")
            stored = self._streams(name).load
            self.intakes[name] = Intake(
                name,
                source.keys,
                config.monitors_of(name),
                refuse,
                stored,
                counts=self.input_health.counts[name],
                admits=self._admits,
                refused_for=partial(self.input_health.refused, name),
                waiting=partial(self.input_health.note_waiting, name),
                report_bug=partial(self._services.refusals.survive, f"sources.{name}"),
            )
            self.intakes[name].readings = counts.get(name, 0)

    def receive(self, source: str, messages: Iterable[Message]) -> None:
        self._take(source, self.intakes[source].read(messages))

    def receive_record(self, source: str, record: object) -> None:
        """Takes values that need no decoding, such as those read from a PLC."""
        self._take(source, self.intakes[source].read_record(record, source))

    def judge_part(self, source: str, part: Part) -> PartResult:
        """Gives a station's part one verdict from each monitor, at once and whatever is wrong with it.

        Returns the worst of the verdicts, and the highest of the scores.
        """
        refusals = self._services.refusals
        if part.skipped:
            detail = f"the counter skipped {counted(part.skipped, 'part')} before {part.record.trigger}"
            refusals.add(f"sources.{source}", "lost", f"{source}: {detail}", part.skipped)
        problem = part.problem or (
            "its deadline passed before it was judged" if time.monotonic() > part.due else ""
        )
        configured, verdicts = self.config.monitors_of(source), list[CycleVerdict]()

        def label(field: Field | None) -> str:
            return "" if field is None else to_label(look_up(part.values, field)) or ""

        monitors = [
            self.monitor(group, label(settings.machine))
            if label(settings.machine) or not settings.machine
            else None
            for group, settings in configured.items()
        ]
        counts = {monitor: monitor.record.cycles for monitor in monitors if monitor}
        refusals.latest = ""
        if not problem:
            self.receive_record(source, part.values)
        elif len(counts) < len(monitors):
            detail = f"a part came from an unknown machine: {problem}"
            refusals.add(f"sources.{source}", "missing_field", f"{source}: {detail}")
        for monitor, count in counts.items():
            self.touch(monitor)
            monitor.judge_waiting()
            if monitor.record.cycles == count:
                settings = monitor.settings
                why = problem or refusals.latest or "it has no readings for this monitor"
                monitor.judge_unusable(_id_of(part, settings.id_field), label(settings.recipe), why)
            assert monitor.record.last
            verdicts.append(monitor.record.last)
        if any(map(fails_a_limit, verdicts)):  # the monitors may know the part by different ids
            for monitor, verdict in zip(counts, verdicts, strict=True):
                if not fails_a_limit(verdict):
                    monitor.rule_out(verdict.cycle)
        results = [verdict.result for verdict in verdicts]
        if len(counts) < len(monitors):
            results.append("invalid")
        scores = [verdict.score for verdict in verdicts if verdict.score is not None]
        return PartResult(min(results, key=_WORST_FIRST.index), max(scores, default=None))

    def is_fitting(self, source: str) -> bool:
        """Whether a cycle from this source may have to wait for a baseline."""
        self.poll()
        return any(
            monitor.cycles_must_wait and source in monitor.settings.sources for monitor in self._calibrating
        )

    def _take(self, source: str, items: Iterable[tuple[str, Run | Ended | Interrupted]]) -> None:
        self._used_intakes.add(source)
        intake, survive = self.intakes[source], self._services.refusals.survive
        try:
            for group, item in items:
                if intake.counts.streaks and isinstance(item, Run):
                    self.input_health.taken(source, group, item.origin, intake.listening_to(item.origin))
                try:
                    self._route(group, item)
                except Exception as error:
                    survive(f"monitors.{group}", error)
        except Exception as error:
            survive(f"sources.{source}", error)

    def refuse(self, source: str, reason: str, detail: str, count: int) -> None:
        """Counts messages that a source received and did not deliver."""
        self._services.refusals.add(f"sources.{source}", reason, detail, count)
        if source in self.intakes:
            self._used_intakes.add(source)
            self.intakes[source].counts.refuse_unread(reason, count)
            # They have no origin, so they count against a monitor only if the source feeds no other.
            fed = list(self.config.monitors_of(source))
            if len(fed) == 1 and reason not in ("lost", "skipped", "repeated"):
                self.input_health.refused(source, Refusal(fed, reason, detail, times=count))

    def monitor(self, group: str, machine: str) -> Monitor | None:
        """A machine's monitor, which is added if it is new. None if `max_machines` is reached."""
        members = self._groups[group]
        if machine not in members:
            if len(members) >= self.config.monitors[group].max_machines:
                return None
            records.machines(self._state, group).put(machine, b"")
            self._load(group, machine)
        return members[machine]

    def forget(self, monitor: Monitor) -> None:
        members = self._groups[monitor.group]
        machine = next(machine for machine, member in members.items() if member is monitor)
        self._unload(members.pop(machine))
        records.machines(self._state, monitor.group).put(machine, None)
        monitor.erase()
        self.input_health.store_separately()

    def touch(self, monitor: Monitor) -> None:
        """Has the next `save` store this monitor."""
        self._changed.add(monitor)

    def set_outage(self, source: str, problem: str | None) -> None:
        if problem is None:
            self.outages.pop(source, None)
        else:
            self.outages[source] = problem
        for group in self.config.monitors_of(source):
            self._to_describe.update(self._groups[group].values())

    def set_unreadable(self, source: str, problem: str) -> None:
        self._unreadable[source] = problem and f"source {source}: {problem}"
        for group in self.config.monitors_of(source):
            self._to_describe.update(self._groups[group].values())

    def when_free(self, monitor: Monitor, command: Callable[[], None]) -> bool:
        """Has `poll` carry out a command once the monitor's job has ended. False if too many wait."""
        if len(self._waiting_commands) >= _MOST_WAITING_COMMANDS:
            return False
        self._waiting_commands.append((monitor.name, command))
        return True

    def poll(self) -> None:
        """Ends the jobs that have finished, and carries out the commands that waited for them."""
        self._end_jobs()
        while ready := next((each for each in self._waiting_commands if not self._has_job(each[0])), None):
            self._waiting_commands.remove(ready)
            ready[1]()
            self._end_jobs()

    def _has_job(self, name: str) -> bool:
        return name in self.monitors and self.monitors[name].job is not None

    def _end_jobs(self) -> None:
        """They run in turn, and each wakes this thread."""
        for changed in self._changed:
            self._note_if_busy(changed)
        while monitor := next(iter(self._calibrating), None):
            if monitor.job and not monitor.job.result.done():
                break
            del self._calibrating[monitor]
            self._changed.add(monitor)
            monitor.poll()
            self._note_if_busy(monitor)

    @property
    def pace(self) -> float:
        """The seconds after which `wait` should be called again."""
        return max(0.01, min([1.0, *(monitor.assembler.patience / 4 for monitor in self._in_a_cycle)]))

    def wait(self, seconds: float) -> None:
        """Lets time pass. It does not count against a cycle whose source is down."""
        for monitor in self._in_a_cycle:
            if self.outages.keys().isdisjoint(monitor.settings.sources):
                opened = monitor.assembler.open_cycles
                monitor.cut(monitor.assembler.wait, seconds)
                if monitor.assembler.open_cycles != opened:
                    self._changed.add(monitor)
        self.input_health.wait(seconds)
        for monitor in self.monitors.values():
            if monitor.pass_time(seconds):
                self._changed.add(monitor)  # stored once, so that a restart does not end it
            if monitor.record.alarm.shelved_until is not None and monitor.alarm.expire_shelf():
                self._changed.add(monitor)

    def finish(self) -> None:
        """Judges what is left when no more readings will come."""
        for monitor in self.monitors.values():
            monitor.judge(monitor.assembler.finish())

    def save(self) -> dict[str, MonitorState]:
        """Puts all changes in the state, and describes the monitors concerned."""
        for source in self._used_intakes & self.intakes.keys():
            self._streams(source).save(self.intakes[source].decoder.save())
        self.input_health.save(self._used_intakes, self._changed)
        while self.input_health.changed_monitors:
            self._to_describe.update(self._groups.get(self.input_health.changed_monitors.pop(), {}).values())
        for monitor in self._changed:
            monitor.save()
            self._note_if_busy(monitor)
        described = {
            monitor.name: describe(monitor, self._outages_of(monitor), self._input_problems_of(monitor))
            for monitor in self._changed | self._to_describe
        }
        self._used_intakes, self._changed, self._to_describe = set(), set(), set()
        return described

    def _note_if_busy(self, monitor: Monitor) -> None:
        if monitor.assembler.open_cycles:
            self._in_a_cycle.add(monitor)
        else:
            self._in_a_cycle.discard(monitor)
        if monitor.job:
            self._calibrating[monitor] = None

    def _streams(self, source: str) -> records.StoredStreams:
        return records.StoredStreams(self._state, source, self.config.sources[source].keys.format)

    def _outages_of(self, monitor: Monitor) -> list[str]:
        down = (source for source in monitor.settings.sources if source in self.outages)
        return [f"source {source} is down: {self.outages[source] or 'starting'}" for source in down]

    def _input_problems_of(self, monitor: Monitor) -> list[str]:
        unreadable = (self._unreadable.get(source, "") for source in monitor.settings.sources)
        return [*unreadable, *self.input_health.problems_of(monitor)]

    def _admits(self, group: str, run: Run) -> bool:
        if self.monitor(group, run.machine):
            return True
        most = self.config.monitors[group].max_machines
        detail = f"{run.origin}: no room for machine {run.machine!r}; max_machines is {most}"
        self._services.refusals.add(f"monitors.{group}", "too_many", detail, len(run.rows))
        return False

    def _route(self, group: str, item: Run | Ended | Interrupted) -> None:
        if isinstance(item, Run):
            monitor = self._groups[group][item.machine]
            self._changed.add(monitor)
            monitor.feed(item)
            self._note_if_busy(monitor)
        else:
            concerned = (
                self._groups[group].values()
                if isinstance(item, Interrupted)
                else [each for each in self._in_a_cycle if each.group == group]
            )
            for monitor in sorted(concerned, key=lambda each: each.name):
                self._changed.add(monitor)
                monitor.cut(monitor.assembler.notice, item)
                self._note_if_busy(monitor)

    def _load(self, group: str, machine: str) -> None:
        name = machine_monitor(group, machine)
        monitor = Monitor(name, group, self.config.monitors[group], self._services)
        monitor.on_failed_limit = partial(self._rule_out, group, machine)
        self.monitors[name] = self._groups[group][machine] = monitor
        self._changed.add(monitor)
        monitor.poll()
        self._note_if_busy(monitor)

    def _rule_out(self, group: str, machine: str, cycle_id: str) -> None:
        """A part that fails one monitor's limit is learned by no other monitor of the same source."""
        sources = set(self.config.monitors[group].sources)
        for other, members in self._groups.items():
            if other != group and sources.intersection(self.config.monitors[other].sources):
                for name, monitor in members.items():
                    if name == machine or not (name and machine):
                        self._changed.add(monitor)
                        monitor.rule_out(cycle_id)

    def _unload(self, monitor: Monitor) -> None:
        monitor.cancel_command("the monitor's settings were reloaded")
        del self.monitors[monitor.name]
        self._calibrating.pop(monitor, None)
        for monitors in (self._changed, self._to_describe, self._in_a_cycle):
            monitors.discard(monitor)


def _id_of(part: Part, field: Field | None) -> str:
    """The part's id, or empty to have one made up. A labelled part's values may hold the next part's id."""
    if field is None:
        return part.label
    return "" if part.label else read_id(look_up(part.values, field)) or ""
