"""`accept`, `reject`, `lessons` and `undo`, with the daemon running or not."""

import argparse

import msgspec

from epagent.cli.client import report, send
from epagent.cli.common import add_config, add_json, config_of, printable
from epagent.commands.request import Request
from epagent.config.settings import Config
from epagent.store.records import LessonNote


def add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    add_config(parser)
    parser.add_argument("monitor", nargs="?", help="a monitor, or MONITOR:MACHINE (default: the only one)")
    if command in ("accept", "reject"):
        default = " (default: the latest that alarmed)" if command == "accept" else ""
        parser.add_argument("cycle", nargs="*", help=f"cycles' or verdicts' ids{default}")
        parser.add_argument("--alarm", action="store_true", help="all cycles of the latest alarm")
        parser.add_argument("--recipe", help="with --alarm, only the cycles of this recipe")
        parser.add_argument(
            "--dry-run", action="store_true", help="only say how many recent cycles would turn"
        )
    else:
        parser.add_argument("--recipe", help="the recipe (default: that of the latest cycle)")
    if command == "reject":
        parser.add_argument("--name", help="the plant's word for the fault")
    if command == "undo":
        parser.add_argument("lesson", nargs="+", type=int, help="numbers from `epagent lessons`")
    add_json(parser, "the reply")


def run(options: argparse.Namespace) -> None:
    config = config_of(options)
    request = Request(
        **{k: v for k, v in vars(options).items() if k in Request.__struct_fields__ and v != []}
    )
    _allow_no_monitor(request, config)
    if isinstance(request.cycle, list) and len(request.cycle) == 1:
        # A daemon that has not been restarted since an upgrade takes no list.
        request.cycle = request.cycle[0]
    reply = send(config, request, also_when_stopped=True)
    report(reply, as_json=options.json)
    if request.command == "lessons" and not options.json:
        for note in msgspec.convert(reply["lessons"], list[LessonNote]):
            print(printable(_line(note)))


def _allow_no_monitor(request: Request, config: Config) -> None:
    """In `undo 3 4` and `reject 17`, the first word is no monitor."""
    first = request.monitor
    if first is None or first.partition(":")[0] in config.monitors:
        return
    if isinstance(request.lesson, list) and first.isdecimal():
        request.monitor, request.lesson = None, [int(first), *request.lesson]
    elif request.command in ("accept", "reject") and not request.alarm:
        cycles = request.cycle if isinstance(request.cycle, list) else []
        if first.isdecimal() or (request.command == "reject" and not cycles):
            request.monitor, request.cycle = None, [first, *cycles]


def _line(note: LessonNote) -> str:
    name = f" as {note.name!r}" if note.name else ""
    time = f" at {note.time}" if note.time else ""
    by = f" by {note.by}" if note.by else ""
    return f"{note.number:4}  {note.kind}ed cycle {note.cycle}{name}{time}{by}"
