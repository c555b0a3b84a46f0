"""`epagent history`: prints the stored verdicts or actions, as CSV or JSON."""

import argparse
import sqlite3
import sys
from collections.abc import Iterator
from datetime import datetime
from typing import get_args

import msgspec

from epagent.cli.client import reading_state
from epagent.cli.common import add_config, add_json, config_of, printable, require_monitor
from epagent.cli.failure import USAGE, Failure
from epagent.plugin.outputs import CycleVerdict, Result
from epagent.store import history
from epagent.store.records import Action
from epagent.web.api.payloads import with_answers
from epagent.web.filters import Filters, searches, unknown_names
from epagent.web.spreadsheet import BYTE_ORDER_MARK, action_lines, verdict_lines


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
        "--fault", metavar="NAME", help="only cycles that resembled this fault, or were answered with it"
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
        raise Failure("--last must be at least 1", USAGE)
    if options.excel and options.json:
        raise Failure("--excel is for CSV, so it cannot be used with --json", USAGE)
    filters = _filters(options)
    with reading_state(config) as connection:
        for unknown in unknown_names(connection, config, filters):
            print(f"epagent: {printable(unknown.problem)}", file=sys.stderr)
        actions = _actions(connection, monitor, options.last) if options.actions else []
        verdicts = with_answers(connection, _verdicts(connection, filters, options.last))
        if options.excel:
            sys.stdout.write(BYTE_ORDER_MARK)
        if options.json:
            records = actions if options.actions else verdicts
            sys.stdout.buffer.writelines(msgspec.json.encode(record) + b"\n" for record in records)
        elif options.actions:
            sys.stdout.writelines(action_lines(actions))
        else:
            sys.stdout.writelines(verdict_lines(verdicts, config.limit_names(monitor)))


def _verdicts(connection: sqlite3.Connection, filters: Filters, last: int | None) -> Iterator[CycleVerdict]:
    verdict = None
    for verdict in history.oldest_first(connection, searches(connection, filters), last):
        yield verdict
    if verdict is None and filters != Filters(filters.monitor):
        oldest = history.oldest(connection)
        reach = f"goes back to {oldest.time}" if oldest else "is empty"
        print(f"epagent: no cycle was found; the history {reach}", file=sys.stderr)


def _actions(connection: sqlite3.Connection, monitor: str | None, last: int | None) -> list[Action]:
    newest_first = history.actions(connection).actions.values()
    return [action for action in newest_first if monitor is None or _concerns(action, monitor)][:last][::-1]


def _concerns(action: Action, monitor: str) -> bool:
    """A command that named no monitor, or no machine, may have been for any of them."""
    named = action.monitor
    return named in ("", monitor, monitor.partition(":")[0]) or named.startswith(f"{monitor}:")


def _moment(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text.strip()).astimezone()
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time; write it like 2026-03-01T06:00") from None


def _filters(options: argparse.Namespace) -> Filters:
    given = {name: getattr(options, name) for name in Filters.__struct_fields__ if name != "monitor"}
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        if options.actions:
            raise Failure(f"--{name} selects verdicts, so it cannot be used with --actions", USAGE)
        if isinstance(value, str) and (not value.strip() or value.encode(errors="replace").decode() != value):
            raise Failure(f"--{name} is empty, or is not UTF-8", USAGE)
    if options.since and options.until and options.until < options.since:
        raise Failure("--until comes before --since", USAGE)
    return Filters(options.monitor, **given)
