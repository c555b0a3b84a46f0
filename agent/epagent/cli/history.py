import argparse
import sqlite3
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import get_args

import msgspec

from epagent.cli.client import reading_state
from epagent.cli.common import add_config, add_json, config_of, printable, require_monitor
from epagent.cli.failure import USAGE, Failure
from epagent.plugin.outputs import Result
from epagent.store import history
from epagent.web.finding import Filters, Finder, unknown_names
from epagent.web.spreadsheet import ACTION_COLUMNS, BYTE_ORDER_MARK, VERDICT_COLUMNS, csv_lines


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    add_config(parser)
    parser.add_argument("monitor", nargs="?", help="only this monitor, or MONITOR:MACHINE")
    parser.add_argument("--actions", action="store_true", help="operators' actions in place of verdicts")
    parser.add_argument("--cycle", metavar="ID", help="only the part, or the verdict, with this id")
    parser.add_argument(
        "--since", type=_moment, metavar="TIME", help="as in 2026-03-01T06:00; local unless it has a zone"
    )
    parser.add_argument("--until", type=_moment, metavar="TIME", help="only before this time")
    parser.add_argument("--result", choices=get_args(Result), help="only verdicts with this result")
    parser.add_argument("--recipe", metavar="NAME", help="only cycles of this recipe")
    parser.add_argument(
        "--fault", metavar="NAME", help="only cycles that resembled this fault, or were taught as it"
    )
    parser.add_argument("--last", type=int, metavar="N", help="only the latest N")
    parser.add_argument(
        "--excel", action="store_true", help="start the CSV with the byte-order mark that Excel needs"
    )
    add_json(parser, "each on a line, in place of CSV,")


def run(options: argparse.Namespace) -> None:
    config, monitor = config_of(options), options.monitor
    require_monitor(config, monitor)
    if options.last is not None and not 0 < options.last < 2**62:
        raise Failure("--last is a count of at least 1", USAGE)
    if options.excel and options.json:
        raise Failure("--excel is for CSV, so it does not go with --json", USAGE)
    filters = _filters(options)
    with reading_state(config) as connection:
        for unknown in unknown_names(connection, config, filters or Filters(monitor)):
            print(f"epagent: {printable(unknown.problem)}", file=sys.stderr)
        rows: Iterable[bytes] = history.all_verdicts(connection, monitor)
        if filters:
            rows = _found(connection, filters, options.last)
        if options.actions:
            rows = [row for row in history.actions(connection) if monitor is None or _concerns(row, monitor)]
        if options.last:
            rows = deque(rows, options.last)
        if options.excel:
            sys.stdout.write(BYTE_ORDER_MARK)
        if options.json:
            sys.stdout.buffer.writelines(row + b"\n" for row in rows)
        elif options.actions:
            sys.stdout.writelines(csv_lines(ACTION_COLUMNS, rows))
        else:
            sys.stdout.writelines(csv_lines(VERDICT_COLUMNS, rows, config.limit_names(monitor)))


def _concerns(action: bytes, monitor: str) -> bool:
    """A command that named no monitor, or no machine, may have been for any."""
    named: str = msgspec.json.decode(action)["monitor"]
    return named in ("", monitor, monitor.partition(":")[0]) or named.startswith(f"{monitor}:")


def _moment(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text.strip()).astimezone()
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time; write it like 2026-03-01T06:00") from None


def _filters(options: argparse.Namespace) -> Filters | None:
    """None if there is none but the monitor."""
    given = {name: getattr(options, name) for name in Filters.__struct_fields__ if name != "monitor"}
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        if options.actions:
            raise Failure(f"--{name} picks verdicts, so it does not go with --actions", USAGE)
        if isinstance(value, str) and (not value.strip() or value.encode(errors="replace").decode() != value):
            raise Failure(f"--{name} is empty, or is not UTF-8", USAGE)
    if options.since and options.until and options.until < options.since:
        raise Failure("--until comes before --since", USAGE)
    return Filters(options.monitor, **given) if given else None


def _found(connection: sqlite3.Connection, filters: Filters, last: int | None) -> Iterator[bytes]:
    verdict = None
    for verdict in Finder(connection, filters).oldest_first(connection, last):
        yield msgspec.json.encode(verdict)
    if verdict is None:
        oldest = history.oldest(connection)
        reach = f"goes back to {oldest.time}" if oldest else "is empty"
        print(f"epagent: no cycle was found; the history {reach}", file=sys.stderr)
