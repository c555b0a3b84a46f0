import argparse
import sys
from collections import deque
from collections.abc import Iterable

import msgspec

from epagent.cli.client import reading_state
from epagent.cli.common import add_config, add_json, config_of, require_monitor
from epagent.cli.failure import USAGE, Failure
from epagent.store import history
from epagent.web.spreadsheet import ACTION_COLUMNS, VERDICT_COLUMNS, csv_lines


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    add_config(parser)
    parser.add_argument("monitor", nargs="?", help="only this monitor, or MONITOR:MACHINE")
    parser.add_argument("--actions", action="store_true", help="operators' actions in place of verdicts")
    parser.add_argument("--last", type=int, metavar="N", help="only the latest N")
    add_json(parser, "each on a line, in place of CSV,")


def run(options: argparse.Namespace) -> None:
    config, monitor = config_of(options), options.monitor
    require_monitor(config, monitor)
    if options.last is not None and not 0 < options.last < 2**62:
        raise Failure("--last is a count of at least 1", USAGE)
    with reading_state(config) as connection:
        rows: Iterable[bytes] = history.all_verdicts(connection, monitor)
        if options.actions:
            rows = [
                row
                for row in history.actions(connection)
                if monitor in (None, msgspec.json.decode(row)["monitor"])
            ]
        if options.last:
            rows = deque(rows, options.last)
        if options.json:
            sys.stdout.buffer.writelines(row + b"\n" for row in rows)
        elif options.actions:
            sys.stdout.writelines(csv_lines(ACTION_COLUMNS, rows))
        else:
            sys.stdout.writelines(csv_lines(VERDICT_COLUMNS, rows, config.limit_names(monitor)))
