"""`epagent learn`, which makes a baseline from recorded cycles."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import msgspec
from tqdm import tqdm

from epagent.cli.client import report, send
from epagent.cli.common import add_config, add_json, config_of, require_monitor, write_file
from epagent.cli.failure import USAGE, Failure
from epagent.cli.operate import add_table_arguments
from epagent.cli.recordings import Recordings, add_recordings
from epagent.cli.unused_input import UnusedInput, remark
from epagent.clock import timestamp
from epagent.commands.replies import Reply
from epagent.commands.request import make_request
from epagent.config.settings import MAX_LEARN, Config, MonitorSettings
from epagent.core.detector import NAME_LENGTH
from epagent.core.lessons.teaching import MOST_FAULTS
from epagent.ingest.reader import CycleReader
from epagent.monitor.baseline import LeftOutResult, calibrate, leave_out_in_turn
from epagent.monitor.pipeline import machine_monitor
from epagent.monitor.verdicts import objections
from epagent.store.exported import Exported
from epagent.store.records import Design, LessonNote, Marked, Material, Recording
from epagent.wording import counted

Key = tuple[str, str]  # a monitor's full name, and a recipe


class Collected(NamedTuple):
    """The cycles that were found in the recordings."""

    found: dict[Key, list[Recording]]  # the first usable cycles of each baseline
    surplus: int  # how many more there are
    silence: str  # the likely cause, if nothing was found and nothing was refused


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    add_config(parser)
    add_recordings(parser)
    add_table_arguments(parser, "import")
    parser.add_argument(
        "--cycles",
        type=int,
        default=MAX_LEARN,
        metavar="N",
        help=f"use only the first N (at most {MAX_LEARN})",
    )
    parser.add_argument(
        "--bad",
        nargs="+",
        action="append",
        metavar="DATA",
        help="recordings of bad cycles, to teach as faults",
    )
    parser.add_argument("--name", action="append", help="the fault's name; give one for each --bad, or none")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="write the baseline for `import`, and install nothing",
    )
    add_json(parser, "a line for each baseline")


def run(options: argparse.Namespace) -> None:
    if not 0 < options.cycles <= MAX_LEARN:
        raise Failure(f"--cycles goes up to {MAX_LEARN}", USAGE)
    config = config_of(options)
    require_monitor(config, options.monitor)
    if options.name and len(options.name) != len(options.bad or ()):
        raise Failure("give one --name for each --bad, or none", USAGE)
    if any(len(name) > NAME_LENGTH for name in options.name or ()):
        raise Failure(f"--name takes up to {NAME_LENGTH} characters", USAGE)
    recordings = Recordings(config, options)
    found = _usable(recordings, options, options.cycles, "cycles", "the files hold no usable cycle")
    if options.output and len(found) > 1:
        raise Failure("the files hold several baselines; pick one with --monitor and --recipe", USAGE)
    faults = _faults(config, options, found)
    for (monitor, recipe), cycles in found.items():
        settings = config.monitors[monitor.partition(":")[0]]
        material = Material(cycles, faults.get((monitor, recipe), []))
        try:
            exported = Exported.of(Design.of(settings), material)
        except ValueError as error:
            raise Failure(f"{monitor}: {error}") from None
        reply, trial = calibrated(monitor, settings, material)
        if options.output:
            write_file(options.output, msgspec.json.encode(exported))
        else:
            request = make_request(
                "import", monitor=monitor, recipe=recipe or None, baseline=exported, keep_faults=True
            )
            reply = send(config, request)
        if trial and reply["ok"]:
            good, bad = trial
            reply["message"] += f" {_in_words(good, 'good', 'pass')} {_in_words(bad, 'bad', 'alarm')}"
            reply["left_out"] = {"good": good._asdict(), "bad": bad._asdict()}
        report(reply, as_json=options.json)


def _faults(
    config: Config, options: argparse.Namespace, good: dict[Key, list[Recording]]
) -> dict[Key, list[Marked]]:
    faults: dict[Key, list[Marked]] = {}
    for at, files in enumerate(options.bad or ()):
        recordings = Recordings(config, argparse.Namespace(**vars(options) | {"data": files}))
        nothing = f"--bad {' '.join(files)} holds no usable cycle"
        found = _usable(recordings, options, MOST_FAULTS // len(options.bad), "bad cycles", nothing, bad=True)
        for key, cycles in found.items():
            if key not in good:
                raise Failure(
                    f"there are bad cycles of {' recipe '.join(filter(None, key))}, but no good ones"
                )
            lessons, name = faults.setdefault(key, []), options.name[at] if options.name else None
            good_data = {cycle.data for cycle in good[key]}
            for cycle in cycles:
                if cycle.data in good_data:
                    raise Failure(f"the bad cycle {cycle.id} is among the good ones too")
                note = LessonNote(
                    len(lessons) + 1, "reject", cycle.id, name, by="learn --bad", time=timestamp()
                )
                lessons.append(Marked(note, cycle))
    return faults


def _usable(
    recordings: Recordings,
    options: argparse.Namespace,
    most: int,
    what: str,
    nothing: str,
    *,
    bad: bool = False,
) -> dict[Key, list[Recording]]:
    """Collects cycles, and tells the user of those that are not used. Fails with `nothing` if none is."""
    complaints = UnusedInput()
    found, surplus, silence = collect(recordings, options, most, complaints, bad=bad)
    complaints.release()
    if surplus:
        remark(f"learning from the first {most} {what}; {surplus} more are not used")
    if complaints.counts:
        remark(complaints.summary())
    if not found:
        raise Failure(complaints.blaming(nothing, silence))
    return found


def collect(
    recordings: Recordings,
    options: argparse.Namespace,
    most: int,
    complaints: UnusedInput,
    *,
    bad: bool = False,
) -> Collected:
    config = recordings.config
    reader = CycleReader(
        {name: source.keys for name, source in config.sources.items()}, config.monitors, complaints.add
    )
    found: dict[Key, list[Recording]] = {}
    surplus = others = 0
    for group, machine, cycle in reader.cycles(recordings.messages()):
        monitor = machine_monitor(group, machine)
        recipe = cycle.recipe or options.recipe or ""
        if options.monitor not in (None, group, monitor) or options.recipe not in (None, recipe):
            others += 1
            continue
        if cycle.curves is None:
            complaints.add(monitor, "invalid", f"cycle {cycle.id} is left out: {cycle.problem}")
        elif not bad and (objection := objections(cycle.findings_for(recipe))):
            complaints.add(monitor, "against_a_limit", f"cycle {cycle.id} is left out: {objection}")
        elif len(cycles := found.setdefault((monitor, recipe), [])) < most:
            cycles.append(Recording.of(cycle.id, cycle.curves))
        else:
            surplus += 1
    readings = sum(intake.readings for intake in reader.intakes.values())
    if others:
        silence = f"--monitor or --recipe matches none of {counted(others, 'cycle')}"
    elif readings:
        silence = f"no cycle begins and ends in {counted(readings, 'reading')}; try `epagent tap`"
    else:
        silence = "there are no readings"
    return Collected(found, surplus, silence)


def calibrated(
    monitor: str, settings: MonitorSettings, material: Material
) -> tuple[Reply, tuple[LeftOutResult, LeftOutResult] | None]:
    """Fits the baseline here, to be sure of it before it is installed, and tries it on left-out cycles."""
    trial = None
    try:
        with _progress(f"learning {monitor}") as progress:
            learned = calibrate(settings, material, "learned", progress=progress)
        if material.lessons:
            with _progress(f"trying {monitor}") as progress:
                trial = leave_out_in_turn(settings, material, learned.baseline, progress)
    except ValueError as error:
        raise Failure(f"{monitor}: {error}") from None
    found = learned.detector(settings).report
    warnings = [*found.warnings, *learned.warnings]
    return {"ok": True, "message": f"{monitor}: {found.summary}", "warnings": warnings}, trial


@contextmanager
def _progress(title: str) -> Iterator[Callable[[float], object]]:
    layout = "{desc} {percentage:3.0f}% |{bar}| {elapsed}"
    with tqdm(total=1.0, desc=title, bar_format=layout, leave=False, disable=None) as bar:
        yield lambda share: bar.update(share - bar.n)


def _in_words(tried: LeftOutResult, kind: str, verb: str) -> str:
    if not tried.folds:
        return f"The {kind} cycles are too few to test the baseline by leaving some out."
    way = "one by one" if tried.folds == tried.cycles else f"in {tried.folds} groups"
    return f"When left out of learning {way}, {tried.right} of {tried.cycles} {kind} cycles {verb}."
