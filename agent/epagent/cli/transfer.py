"""`epagent export` and `epagent import`, which write a baseline to a file and install one from a file."""

import argparse
from pathlib import Path

import msgspec

from epagent.cli.client import report, send
from epagent.cli.common import add_config, add_json, config_of, write_file
from epagent.cli.failure import Failure
from epagent.cli.operate import add_table_arguments, fields_in
from epagent.commands.request import make_request
from epagent.ingest.formats.framing import decode_file
from epagent.store.exported import MAX_FILE_BYTES, Exported


def add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    add_config(parser)
    parser.add_argument("file", type=Path, metavar="FILE", help="the baseline, as JSON")
    add_table_arguments(parser, command)
    add_json(parser, "the reply")


def read_baseline(path: Path) -> Exported:
    with path.open("rb") as file:
        is_too_large = path.stat().st_size > MAX_FILE_BYTES  # a pipe has no size, and shows it when read
        if is_too_large or len(data := file.read(MAX_FILE_BYTES + 1)) > MAX_FILE_BYTES:
            raise Failure(f"{path} is larger than {MAX_FILE_BYTES >> 30} GiB, the limit for a baseline")
    try:
        return msgspec.json.decode(decode_file(data), type=Exported)
    except (msgspec.DecodeError, RecursionError) as error:
        raise Failure(f"{path} is not a baseline from `epagent export`: {error}") from None


def run(options: argparse.Namespace) -> None:
    baseline = read_baseline(options.file) if options.command == "import" else None
    request = make_request(options.command, baseline=baseline, **fields_in(options))
    reply = send(config_of(options), request)
    if "baseline" in reply:
        write_file(options.file, msgspec.json.encode(reply.pop("baseline")))
    report(reply, as_json=options.json)
