"""Collects from recorded files the cycles that `learn` uses, and tells of each that it leaves out."""

import argparse
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from epagent.cli.labels import Labels
from epagent.cli.recordings import Recordings
from epagent.cli.unused_input import UnusedInput
from epagent.config.settings import Config
from epagent.ingest.cycles.assembly import Assembler
from epagent.ingest.cycles.curves import Cycle
from epagent.ingest.message import Message
from epagent.ingest.reader import CycleReader, Found
from epagent.monitor.pipeline import machine_monitor
from epagent.monitor.verdicts import objections
from epagent.store.records import Recording
from epagent.wording import counted

MOST_BAD = 500  # cycles of one baseline

Key = tuple[str, str]  # a monitor's full name, and a recipe


class Collected(NamedTuple):
    """The cycles that were found in the recordings."""

    found: dict[Key, list[Recording]]  # the first usable cycles of each baseline
    surplus: int  # how many more there are
    silence: str  # the likely cause, if nothing was found and nothing was refused
    bad: dict[Key, list[tuple[Recording, str | None]]]  # those that are labelled bad, with their names


def collect(
    recordings: Recordings,
    options: argparse.Namespace,
    most: int,
    complaints: UnusedInput,
    labels: Labels | None = None,
    *,
    are_bad: bool = False,
) -> Collected:
    config, batches = recordings.config, recordings.messages()
    reader = CycleReader(
        {name: each.keys for name, each in config.sources.items()}, config.monitors, complaints.add
    )
    label_reader = _LabelReader(config, options.label) if labels else None
    found: dict[Key, list[Recording]] = {}
    bad: dict[Key, list[tuple[Recording, str | None]]] = {}
    over_limit, counts = _PartsOverLimit(config, found, complaints), Counter[str]()
    for group, machine, cycle in reader.cycles(label_reader.reading(batches) if label_reader else batches):
        key = monitor, recipe = machine_monitor(group, machine), cycle.recipe or options.recipe or ""
        objection = "" if are_bad else objections(cycle.findings_for(recipe))
        if objection:
            over_limit.add(group, cycle.id)
        if options.monitor not in (None, group, monitor) or options.recipe not in (None, recipe):
            counts["others"] += 1
            continue
        if cycle.curves is None:
            complaints.add(monitor, "invalid", f"cycle {cycle.id} is left out: {cycle.problem}")
            continue
        result = (
            labels.read(label_reader.label_of(group, machine, cycle))
            if labels and label_reader
            else (True, None)
        )
        if result is None:
            complaints.add(
                monitor, "without_a_label", f"cycle {cycle.id} is left out: it has no single label"
            )
        elif not result[0] and len(bad.setdefault(key, [])) < MOST_BAD:
            bad[key].append((Recording.of(cycle.id, cycle.curves), result[1]))
        elif not result[0]:
            complaints.add(
                monitor, "too_many", f"cycle {cycle.id} is left out: {MOST_BAD} bad ones are taught"
            )
        elif objection := objection or over_limit.objection(group, cycle.id):
            complaints.add(monitor, "against_a_limit", f"cycle {cycle.id} is left out: {objection}")
        elif len(cycles := found.setdefault(key, [])) < most:
            cycles.append(Recording.of(cycle.id, cycle.curves))
        else:
            counts["surplus"] += 1
    readings = sum(intake.readings for intake in reader.intakes.values())
    if counts["others"]:
        silence = f"--monitor or --recipe matches none of {counted(counts['others'], 'cycle')}"
    elif readings:
        silence = f"no cycle begins and ends in {counted(readings, 'reading')}; try `epagent tap`"
    else:
        silence = "there are no readings"
    return Collected(
        {key: cycles for key, cycles in found.items() if cycles}, counts["surplus"], silence, bad
    )


class _PartsOverLimit:
    """Keeps a part that fails one monitor's limit from being learned by another monitor of its source."""

    def __init__(self, config: Config, found: dict[Key, list[Recording]], complaints: UnusedInput) -> None:
        self._monitors, self._found, self._complaints = config.monitors, found, complaints
        self._failed: dict[tuple[str, str], str] = {}  # by the other monitor and the part's id

    def add(self, group: str, part: str) -> None:
        sources = set(self._monitors[group].sources)
        others = {
            name for name, each in self._monitors.items() if name != group and sources & set(each.sources)
        }
        self._failed |= {(other, part): f"it fails a limit of {group}" for other in others}
        for (monitor, _), cycles in self._found.items():
            other = monitor.partition(":")[0]
            if other in others and (places := [at for at, cycle in enumerate(cycles) if cycle.id == part]):
                del cycles[places[-1]]
                why = self.objection(other, part)
                self._complaints.add(monitor, "against_a_limit", f"cycle {part} is left out: {why}")

    def objection(self, group: str, part: str) -> str:
        return self._failed.pop((group, part), "")


class _LabelReader:
    """Finds each cycle's label, by cutting the recording once more with the label in place of the recipe."""

    def __init__(self, config: Config, field: str) -> None:
        layouts = {}
        for name, each in config.monitors.items():
            hold = (
                each.hold if isinstance(each.hold, bool) else tuple(f for f in each.hold if f != each.recipe)
            )
            fields = {
                key: value for key, value in each.fields.items() if key != each.recipe or key in each.channels
            }
            layouts[name] = replace(each, recipe=field, hold=hold, fields=fields, limits=())
        formats = {name: source.keys for name, source in config.sources.items()}
        self._reader = CycleReader(formats, layouts, lambda *_: None)
        self._labels: dict[tuple[str, str, str, int], str] = {}

    def reading(self, batches: Iterable[tuple[str, list[Message]]]) -> Iterator[tuple[str, list[Message]]]:
        """Passes each batch on after it has read it, so that a cycle's label is known in time."""
        for source, messages in batches:
            for monitor, item in self._reader.intakes[source].read(messages):
                self._note(self._reader.route(monitor, item))
            yield source, messages
        self._note(self._reader.each(Assembler.finish))

    def label_of(self, group: str, machine: str, cycle: Cycle) -> str:
        return self._labels.pop(self._key(group, machine, cycle), "")

    def _note(self, found: Iterable[Found]) -> None:
        self._labels |= {self._key(*each): each[2].recipe for each in found}

    def _key(self, group: str, machine: str, cycle: Cycle) -> tuple[str, str, str, int]:
        return group, machine, cycle.id, hash(cycle.curves.values.tobytes()) if cycle.curves else 0
