"""`epagent init`: proposes a configuration for a sample, tries `learn` with it, and only then writes it."""

import argparse
import re
import shlex
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args, get_type_hints

from epagent.cli.common import printable, write_file
from epagent.cli.failure import USAGE, Failure
from epagent.cli.init.display import choose, show_findings
from epagent.cli.init.rehearsal import Rehearsal, checked_config, next_steps, rehearse
from epagent.cli.init.sample import hear, sample_of_files, sample_of_topics
from epagent.cli.init.template import BAUD, configuration, named_source, source_of_files, source_of_topics
from epagent.cli.recordings import files_in
from epagent.cli.unused_input import remark
from epagent.ingest import capacity
from epagent.ingest.format_settings import Format
from epagent.plugin import Message
from epagent.survey.proposal import Hints, Proposal, Undecided
from epagent.survey.search import survey

_SERVICE_STATE, _SERVICE_SPOOL = "/var/lib/epagent", "/var/spool/epagent"
_ODD_CYCLES = 0.05


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    parser.add_argument(
        "sample",
        nargs="*",
        type=Path,
        metavar="SAMPLE",
        help="a recording of good cycles, or a folder of them; without one it listens to --mqtt or --serial",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("epagent.toml"),
        metavar="FILE",
        help="the configuration to write; - prints it (default: epagent.toml)",
    )
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")
    parser.add_argument(
        "--topics", action="store_true", help="each line is a topic and a message, as from mosquitto_sub -v"
    )
    hints = parser.add_argument_group("what the recording does not show")
    hints.add_argument("--sensors", metavar="A,B", help="the fields or tags to watch")
    hints.add_argument(
        "--cycle", metavar="FIELD", help="a cycle's id, gate or sample number; or file, line or pause"
    )
    hints.add_argument("--samples", type=int, metavar="N", help="the number of samples in a cycle")
    hints.add_argument("--recipe", metavar="FIELD", help="a field whose values each get their own baseline")
    formats = [name for name in get_args(get_type_hints(Format)["format"]) if name != "binary"]
    hints.add_argument("--format", choices=formats, help="the format of the readings")
    source = parser.add_argument_group(
        "where live readings come from (default: files in a folder)", "For a PLC, see docs/station.md."
    )
    kinds = source.add_mutually_exclusive_group()
    kinds.add_argument("--watch", metavar="PATTERN", help="files, such as '/data/*.csv'")
    kinds.add_argument("--mqtt", metavar="TOPIC", help="a topic or a filter, such as 'press/#'")
    kinds.add_argument("--serial", metavar="PORT", help="a serial port")
    source.add_argument("--broker", metavar="HOST[:PORT]", help="for --mqtt (default: 127.0.0.1)")
    source.add_argument("--baud", type=int, metavar="N", help=f"for --serial (default: {BAUD})")
    listening = parser.add_argument_group("listening, where there is no SAMPLE")
    listening.add_argument(
        "--seconds", type=float, default=600, metavar="S", help="the longest time to listen (default: 600)"
    )
    listening.add_argument(
        "--save",
        type=Path,
        default=Path("epagent-sample.txt"),
        metavar="FILE",
        help="where to save what was received, for `learn` (default: epagent-sample.txt)",
    )


def run(options: argparse.Namespace) -> None:
    output, printing = options.output, options.output == Path("-")
    _check(options)
    topics = options.topics or bool(options.mqtt and not options.sample)
    recording = _recording(options)
    files = [file for path in recording for file in files_in(path)]
    sample = sample_of_topics(files) if topics else sample_of_files(files)
    proposal = _proposal(sample, str(recording[0]), options)

    for_service = output.absolute().is_relative_to("/etc")
    state, folder = (_SERVICE_STATE, _SERVICE_SPOOL) if for_service else ("state", "incoming")
    source = _live_source(options, files, sample, proposal, folder)

    def rehearsed(proposal: Proposal) -> Rehearsal:
        config = checked_config(configuration(source, proposal, state, len(proposal.cycles)), output)
        return rehearse(config, files, topics=topics)

    rehearsal = rehearsed(proposal)
    if not options.samples and (resampled := _resampled(proposal, rehearsal)):
        again = rehearsed(resampled)
        if 2 * again.invalid < rehearsal.invalid:
            proposal, rehearsal = resampled, again
    # Only `learn = ` differs from what was rehearsed, and the command does not read that.
    text = configuration(source, proposal, state, max(map(len, rehearsal.found.values())))
    checked_config(text, output)

    show_findings(proposal, rehearsal, sys.stderr if printing else sys.stdout)
    if printing:
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())
        return
    write_file(output, text.encode(), for_service=for_service)
    if source["type"] == "file" and not options.watch and not for_service:
        (output.parent / folder).mkdir(exist_ok=True)
    print()
    for line in next_steps(output, recording, rehearsal, topics=topics):
        print(printable(line))


def _check(options: argparse.Namespace) -> None:
    """Checks the flags before the user has waited for a sample."""
    if not (options.sample or options.mqtt or options.serial):
        raise Failure(
            "give a recording of good cycles, or --mqtt TOPIC or --serial PORT to listen\n"
            "For a PLC (Modbus, OPC UA or S7), start from the configuration in docs/station.md.",
            USAGE,
        )
    if options.topics and (options.serial or options.watch):
        raise Failure(
            "--topics is for a recording of MQTT, so it cannot be used with --serial or --watch", USAGE
        )
    if options.broker and not (options.mqtt or options.topics):
        raise Failure("--broker needs --mqtt or --topics", USAGE)
    if options.baud is not None and not options.serial:
        raise Failure("--baud needs --serial", USAGE)
    if options.samples is not None and not 0 < options.samples <= capacity.SAMPLES:
        raise Failure(f"--samples must be from 1 to {capacity.SAMPLES}", USAGE)
    if not options.seconds > 0:
        raise Failure("--seconds must be above 0", USAGE)
    if options.output != Path("-"):
        _check_writable(options.output, force=options.force)


def _check_writable(path: Path, *, force: bool) -> None:
    if path.exists() and not force:
        raise Failure(f"{path} exists already; --force replaces it", USAGE)
    if not path.absolute().parent.is_dir():
        raise Failure(f"{path}: the folder {path.parent} does not exist")


def _recording(options: argparse.Namespace) -> list[Path]:
    """The files to read. A pipe or a live source is saved first, since `learn` reads it again."""
    paths: list[Path] = options.sample
    if paths and not any(path == Path("-") or path.is_fifo() for path in paths):
        return paths
    if len(paths) > 1:
        raise Failure("a pipe must be the only SAMPLE", USAGE)
    _check_writable(options.save, force=options.force)
    if not paths and (source := named_source(options)):
        heard = hear(source, options.seconds)
    else:
        heard = sys.stdin.buffer.read() if paths[0] == Path("-") else paths[0].read_bytes()
    write_file(options.save, heard)
    again = f"{shlex.quote(str(options.save))}{' --topics' if options.mqtt and not paths else ''}"
    remark(f"saved the sample; to use it again, add {again}")
    return [options.save]


def _proposal(sample: list[Message], name: str, options: argparse.Namespace) -> Proposal:
    if not any(message.data.strip() for message in sample):
        raise Failure(printable(f"{name} is empty"))
    hints = Hints(
        format=options.format,
        sensors=_names(options.sensors or ""),
        cycle=options.cycle,
        samples=options.samples,
        recipe=options.recipe,
    )
    try:
        return survey(sample, hints)
    except Undecided as undecided:
        return choose(undecided, name)


def _resampled(proposal: Proposal, rehearsal: Rehearsal) -> Proposal | None:
    """Proposes resampling if many cycles after the sample have another length. Otherwise returns None."""
    beyond_sample = rehearsal.invalid - len(proposal.invalid)
    is_fixed = "resample" not in proposal.monitor and proposal.monitor["cycle"]["by"] in ("id", "message")
    if not is_fixed or beyond_sample <= max(2, _ODD_CYCLES * rehearsal.cycles):
        return None
    keys = {key: value for key, value in proposal.monitor.items() if key != "samples"}
    return replace(proposal, monitor=keys | {"resample": "index"})


def _names(listed: str) -> tuple[str, ...]:
    """Splits a list of names. A comma inside brackets is part of a name, as in Zone[1,2]."""
    names = (name.strip() for name in re.findall(r"(?:\[[^][]*\]|\([^()]*\)|[^,])+", listed))
    return tuple(dict.fromkeys(filter(None, names)))


def _live_source(
    options: argparse.Namespace, files: list[Path], sample: list[Message], proposal: Proposal, folder: str
) -> dict[str, Any]:
    if source := named_source(options):
        return source
    if options.topics:
        return source_of_topics(sample, options.broker)
    if not options.watch:
        return source_of_files(files, folder, whole=proposal.monitor["cycle"]["by"] == "message")
    # A pattern starts from the configuration's folder.
    is_beside = options.output != Path("-") and options.output.absolute().parent == Path.cwd()
    return {"type": "file", "path": options.watch if is_beside else str(Path(options.watch).absolute())}
