import argparse
import json
import re
import socket
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import msgspec

from epagent.cli.common import printable
from epagent.cli.failure import USAGE, Failure
from epagent.cli.recordings import files_in, refuse_archive
from epagent.cli.writing import write_file
from epagent.core.checks.screening import ADVISED_CYCLES, MIN_CYCLES
from epagent.ingest import capacity
from epagent.ingest.reader import CycleReader
from epagent.ingest.settings import Format, Layout
from epagent.plugin import Message
from epagent.survey.guess import Survey, survey
from epagent.wording import counted

_SAMPLED_BYTES = 4 * 2**20
_SERVICE_STATE, _SERVICE_SPOOL = "/var/lib/epagent", "/var/spool/epagent"
_TEMPLATE = """\
# Written by `epagent init`. docs/configuration.md leads to every key.

[agent]
name = {name}
state_dir = {state}

# Where live readings come from. The other kinds are:
#   type = "file", path = "incoming/*.csv"
#   type = "mqtt", topic = "plant/press/force", host = "127.0.0.1"
#   type = "serial", port = "/dev/ttyUSB0", baud = 115200
[sources.machine]
{source}

[monitors.cycle]
sources = ["machine"]
{monitor}
learn = {learn}  # good cycles in the baseline; {advised} are advised
# sensitivity = 1.0  # above 1 catches more, and raises more false alarms

[sinks.log]
type = "jsonl"
path = {log}

# Verdicts and alarms for the rest of the plant, under epagent/<name>/:
# [sinks.plant]
# type = "mqtt"
# host = "127.0.0.1"

# The status page, at http://127.0.0.1:8080:
# [web]
# port = 8080
"""
_COMMENTS = {
    "sensors": "the readings that are judged",
    "samples": "in every cycle",
    "resample": "cycles vary in length, and are stretched to one",
    "cycle": "how one cycle is told from the next",
    "recipe": "each value gets a baseline of its own",
    "long": "each row holds one sensor",
    "columns": "the file has no header, so name its columns here and under `sensors`",
}


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    parser.add_argument(
        "sample",
        nargs="+",
        type=Path,
        metavar="SAMPLE",
        help="a recording of good cycles, or a folder of them",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("epagent.toml"),
        metavar="FILE",
        help="- prints it (default: epagent.toml)",
    )
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")
    parser.add_argument(
        "--samples", type=int, metavar="N", help="in a cycle, if the recording does not show it"
    )
    live = parser.add_argument_group(
        "where live readings come from (default: files in a folder)"
    ).add_mutually_exclusive_group()
    live.add_argument("--watch", metavar="PATTERN", help="files, such as '/data/*.csv'")
    live.add_argument("--mqtt", metavar="TOPIC", help="a topic on the local broker")
    live.add_argument("--serial", metavar="PORT", help="a serial port")


def run(options: argparse.Namespace) -> None:
    output, printing = options.output, options.output == Path("-")
    if output.exists() and not options.force and not printing:
        raise Failure(f"{output} exists already; --force replaces it", USAGE)
    files = _sampled([file for sample in options.sample for file in files_in(sample)])
    try:
        found = survey(files, options.samples)
        cycles = _settle_length(found, files, options.samples)
    except (ValueError, msgspec.ValidationError) as error:
        raise Failure(printable(f"{files[0][0]}: {error}")) from None

    for_service = output.absolute().is_relative_to("/etc")
    state, folder = (_SERVICE_STATE, _SERVICE_SPOOL) if for_service else ("state", "incoming")
    watch = options.watch
    if watch and (
        printing or output.absolute().parent != Path.cwd()
    ):  # it would start from the file's folder
        watch = str(Path(watch).absolute())
    source = {"type": "file", "path": watch or f"{folder}/*{Path(files[0][0]).suffix}"}
    if options.mqtt or options.serial:
        source = (
            {"type": "mqtt", "topic": options.mqtt}
            if options.mqtt
            else {"type": "serial", "port": options.serial, "baud": 115200}
        )
    unused = f"\n# Not used: {printable(', '.join(found.unused))[:500]}" if found.unused else ""
    text = _TEMPLATE.format(
        name=_toml(
            re.sub(r"[^\w-]", "", socket.gethostname().partition(".")[0]).lstrip("-")[:64] or "gateway"
        ),
        state=_toml(state),
        source=_lines(source | found.source),
        monitor=_lines(found.monitor) + unused,
        learn=min(max(cycles, MIN_CYCLES), ADVISED_CYCLES),
        advised=ADVISED_CYCLES,
        log=_toml(f"{state}/events.jsonl"),
    )
    if printing:
        sys.stdout.write(text)
        return
    write_file(output, text.encode(), for_service=for_service)
    if source["type"] == "file" and not options.watch and not for_service:
        (output.parent / folder).mkdir(exist_ok=True)
    length = f"{found.monitor['samples']} samples" if "samples" in found.monitor else "varying length"
    print(
        printable(
            f"Found {counted(cycles, 'cycle')} of {length}, with the sensors "
            f"{', '.join(found.monitor['sensors'])}."
        )
    )
    print(
        f"Wrote {output}. Read it, then learn the baseline: epagent learn -c {output} "
        f"{' '.join(map(str, options.sample[:3]))}"
    )


def _sampled(paths: list[Path]) -> list[tuple[str, bytes]]:
    """The beginning is enough. A JSON list cannot be cut, so a JSON file gets more room."""
    files: list[tuple[str, bytes]] = []
    room = _SAMPLED_BYTES * (2 if paths[0].suffix == ".json" else 1)
    for path in paths[: 2 * ADVISED_CYCLES]:
        with path.open("rb") as file:
            data = file.read(room)
        refuse_archive(str(path), data)
        if files and len(data) == room:
            break
        files.append((str(path), data))
        room -= len(data)
        if not room:
            break
    return files


def _settle_length(found: Survey, files: list[tuple[str, bytes]], samples: int | None) -> int:
    """Cuts the sample as the daemon would, to see whether cycles vary in length. Returns their number."""
    counting = found.monitor["cycle"] == {"by": "count"}
    keys = found.monitor | {"sources": ["s"]} | ({"samples": samples} if counting else {"resample": "index"})
    reader = CycleReader({"s": Format(**found.source)}, {"m": msgspec.convert(keys, Layout)}, lambda *_: None)
    cut = [
        cycle
        for *_, cycle in reader.cycles([("s", [Message(data, name, name, "end") for name, data in files])])
    ]
    lengths = Counter(len(cycle.curves.values) for cycle in cut if cycle.curves)
    if not lengths:
        raise ValueError(f"no whole cycle was found{f': {cut[0].problem}' if cut else ''}")
    usual, count = lengths.most_common(1)[0]
    # The first and the last cycle of a recording may be cut off.
    fixed = lengths.total() - count <= min(2, count / 4) and found.monitor["cycle"]["by"] not in (
        "gate",
        "gap",
    )
    found.monitor |= {"samples": usual} if fixed and usual <= capacity.SAMPLES else {"resample": "index"}
    return count if fixed else lengths.total()


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in value.items())} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _lines(keys: dict[str, Any]) -> str:
    return "\n".join(
        f"{key} = {_toml(value)}" + (f"  # {_COMMENTS[key]}" if key in _COMMENTS else "")
        for key, value in keys.items()
    )
