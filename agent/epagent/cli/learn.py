import argparse
import sys
from pathlib import Path

import msgspec
from tqdm import tqdm

from epagent import Detector
from epagent.cli.client import report, send
from epagent.cli.common import add_config, add_json, config_of, printable, require_monitor
from epagent.cli.failure import USAGE, Failure
from epagent.cli.recordings import Complaints, Recordings, add_recordings
from epagent.cli.transfer import add_target
from epagent.commands.request import Reply, Request
from epagent.config.settings import MAX_LEARN, MonitorSettings
from epagent.ingest.reader import CycleReader
from epagent.monitor.baseline import calibrate
from epagent.monitor.pipeline import machine_monitor
from epagent.store.records import Design, Exported, Recording

Key = tuple[str, str]  # a monitor's full name, and a recipe


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    add_config(parser)
    add_recordings(parser)
    add_target(parser)
    parser.add_argument(
        "--cycles",
        type=int,
        default=MAX_LEARN,
        metavar="N",
        help=f"use only the first N (at most {MAX_LEARN})",
    )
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
    found = _collect(Recordings(config, options), options)
    if not found:
        raise Failure("the files hold no usable cycle")
    if options.output and len(found) > 1:
        raise Failure("the files hold several baselines; pick one with --monitor and --recipe", USAGE)
    for (monitor, recipe), cycles in found.items():
        settings = config.monitors[monitor.partition(":")[0]]
        exported, reply = Exported.of(Design.of(settings), cycles), _calibrated(monitor, settings, cycles)
        if options.output:
            options.output.write_bytes(msgspec.json.encode(exported))
        else:
            reply = send(
                config, Request("import", monitor, recipe or None, baseline=exported), also_when_stopped=True
            )
        report(reply, as_json=options.json)


def _collect(recordings: Recordings, options: argparse.Namespace) -> dict[Key, list[Recording]]:
    config, complaints = recordings.config, Complaints()
    reader = CycleReader(
        {name: source.keys for name, source in config.sources.items()}, config.monitors, complaints.add
    )
    found: dict[Key, list[Recording]] = {}
    surplus = 0
    for group, machine, cycle in reader.cycles(recordings.messages()):
        monitor = machine_monitor(group, machine)
        recipe = cycle.recipe or options.recipe or ""
        if options.monitor not in (None, group, monitor) or options.recipe not in (None, recipe):
            continue
        if cycle.curves is None:
            complaints.add(monitor, "invalid", f"cycle {cycle.id} is left out: {cycle.problem}")
        elif len(cycles := found.setdefault((monitor, recipe), [])) < options.cycles:
            cycles.append(Recording.of(cycle.id, cycle.curves))
        else:
            surplus += 1
    if surplus:
        print(
            f"epagent: learning from the first {options.cycles} cycles; {surplus} more are not used",
            file=sys.stderr,
        )
    if complaints.counts:
        print(f"epagent: {printable(complaints.summary())}", file=sys.stderr)
    return found


def _calibrated(monitor: str, settings: MonitorSettings, cycles: list[Recording]) -> Reply:
    """Also shows that the cycles make a baseline before anything is installed."""
    layout = "{desc} {percentage:3.0f}% |{bar}| {elapsed}"
    with tqdm(total=1.0, desc=f"learning {monitor}", bar_format=layout, leave=False, disable=None) as bar:
        try:
            baseline = calibrate(settings, cycles, "learned", lambda share: bar.update(share - bar.n))
        except ValueError as error:
            raise Failure(f"{monitor}: {error}") from None
    found = Detector.from_bytes(baseline.detector).report
    return {"ok": True, "message": f"{monitor}: {found.summary}", "warnings": found.warnings}
