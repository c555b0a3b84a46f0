import argparse
import csv
import sys
from collections.abc import Iterable

import msgspec

from epagent.cli.client import reading_state
from epagent.cli.common import add_config, add_json, config_of
from epagent.cli.failure import USAGE, Failure
from epagent.runtime.config import nearest
from epagent.store import history

_VERDICT_COLUMNS = ("time", "monitor", "cycle", "recipe", "result", "score", "reason", "id")
_ACTION_COLUMNS = ("time", "origin", "command", "monitor", "ok", "message")


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    add_config(parser)
    parser.add_argument("monitor", nargs="?", help="only this monitor, or MONITOR:MACHINE")
    parser.add_argument("--actions", action="store_true", help="operators' actions in place of verdicts")
    parser.add_argument("--last", type=int, metavar="N", help="only the latest N")
    add_json(parser, "each on a line, in place of CSV,")


def as_text(cell: object) -> object:
    """A leading apostrophe keeps a spreadsheet from taking text for a formula."""
    if not isinstance(cell, str):
        return cell
    text = " ".join(cell.split())  # a line break or tab could begin a new cell
    # Where the semicolon is the delimiter, what follows one begins a cell too.
    return ";".join(
        f"'{part}" if part.lstrip(' "').startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20")) else part
        for part in text.split(";")
    )


def run(options: argparse.Namespace) -> None:
    config, monitor = config_of(options), options.monitor
    if monitor and monitor.partition(":")[0] not in config.monitors:
        raise Failure(f"no monitor {monitor!r}; {nearest(monitor, config.monitors)}", USAGE)
    if options.last is not None and not 0 < options.last < 2**62:
        raise Failure("--last is a count of at least 1", USAGE)
    with reading_state(config) as connection:
        rows: Iterable[bytes] = history.verdicts(connection, monitor, options.last)
        if options.actions:
            rows = [
                row
                for row in history.actions(connection)
                if monitor in (None, msgspec.json.decode(row)["monitor"])
            ]
            rows = rows[-(options.last or len(rows)) :]
        if options.json:
            sys.stdout.buffer.writelines(row + b"\n" for row in rows)
            return
        columns, writer = _ACTION_COLUMNS if options.actions else _VERDICT_COLUMNS, csv.writer(sys.stdout)
        writer.writerow(columns)
        writer.writerows([as_text(record[c]) for c in columns] for record in map(msgspec.json.decode, rows))
